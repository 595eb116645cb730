id: sparls_taps_sink
label: Taps File Sink
category: '[SPARLS]'
flags: [python]

parameters:
-   id: path
    label: File
    dtype: file_save
    default: taps.npz
-   id: delay_samples
    label: Delay of Tap 0
    dtype: real
    default: '0'
    hide: part
-   id: sample_rate
    label: Sample Rate
    dtype: raw
    default: None
    hide: part

inputs:
-   id: taps
    domain: message

asserts:
- ${ len(path) > 0 }
- ${ sample_rate is None or sample_rate > 0 }

templates:
    imports: from gnuradio import sparls
    make: sparls.taps_sink(${path}, delay_samples=${delay_samples}, sample_rate=${sample_rate})

documentation: |-
    Records taps messages in the taps.npz form that `sparls estimate` writes. numpy.load opens it, and the estimator's Initial Taps can name it.

    Memory stays bounded however long the run. The file is written when the flowgraph stops, so end the run with the window's close button, Enter or Ctrl-C: Companion's Kill button can leave it unwritten.

    Delay of Tap 0 (in samples) and Sample Rate (None if unknown) are stored with the taps.

file_format: 1
