id: sparls_equalizer
label: Sparse Equalizer
category: '[SPARLS]'
flags: [python]

parameters:
-   id: num_taps
    label: Taps Each Side
    dtype: int
    default: '48'
-   id: sps
    label: Samples per Symbol
    dtype: int
    default: '1'
-   id: constellation
    label: Constellation
    dtype: raw
    default: digital.constellation_qpsk()
    hide: part
-   id: adapt_after_training
    label: Adapt After Training
    dtype: bool
    default: 'True'
    hide: part
-   id: training_sequence
    label: Training Sequence
    dtype: complex_vector
    default: '[]'
-   id: training_start_tag
    label: Training Start Tag
    dtype: string
    default: corr_est
    hide: part
-   id: taps_interval
    label: Taps Interval
    dtype: int
    default: '1024'
    hide: part

inputs:
-   domain: stream
    dtype: complex

outputs:
-   domain: stream
    dtype: complex
-   id: taps
    domain: message
    optional: true

asserts:
- ${ 1 <= sps <= 128 }
- ${ 1 <= num_taps <= 512 * sps }
- ${ not 0 < len(training_sequence) < 8 }
- ${ taps_interval >= 0 }

templates:
    imports: |-
        from gnuradio import digital
        from gnuradio import sparls
    make: sparls.equalizer(${num_taps}, ${sps}, ${constellation}, ${adapt_after_training}, ${training_sequence}, ${training_start_tag}, ${taps_interval})

documentation: |-
    Takes the place of the Linear Equalizer, with no step size to tune. It estimates the channel's impulse response, and derives a decision-feedback equaliser from it, so a few paths spread over many symbols need little training. It also removes the carrier offset (CFO). One value comes out for each symbol.

    Taps Each Side: how many samples a path may lie before or after the tag. The stock block's number of taps will do.
    Samples per Symbol: any whole number up to 128.
    Constellation: a Constellation Object, or a list of points. It stands where the stock block has its algorithm.
    Adapt After Training: follow the channel on the decisions. The carrier's phase is followed either way.
    Training Sequence: the symbols that each tag announces, at any scale: at least 8, and 64 random ones suit a sparse channel. They come out at their tag, and the output is zero before the first tag. Leave it empty for blind equalisation, which leaves the phase ambiguous: use differential coding or a sync word.
    Training Start Tag: the key of that tag, such as the Correlation Estimator's corr_est.
    Taps Interval: symbols between messages with the impulse response (0 for none).

file_format: 1
