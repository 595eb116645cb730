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
    options: ['1', '2']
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
- ${ sps in (1, 2) }
- ${ 1 <= num_taps <= 512 * sps }
- ${ len(training_sequence) >= 8 }
- ${ len(training_start_tag) > 0 }
- ${ taps_interval >= 0 }

templates:
    imports: |-
        from gnuradio import digital
        from gnuradio import sparls
    make: sparls.equalizer(${num_taps}, ${sps}, ${constellation}, ${adapt_after_training}, ${training_sequence}, ${training_start_tag}, ${taps_interval})

documentation: |-
    Takes the place of the Linear Equalizer where the channel has a few paths spread over many symbols. It estimates the channel, and derives a decision-feedback equaliser from it. One value comes out for each symbol, with the training sequence at its tag. The output is zero before the first tag.

    Taps Each Side: how many samples a path may lie before or after the tag.
    Constellation: a Constellation Object, or a list of points.
    Adapt After Training: follow the channel on the decisions. The carrier's phase is followed either way.
    Training Sequence: the symbols that each tag announces, at the constellation's scale. 64 random symbols suit a sparse channel; at least 8 are needed.
    Training Start Tag: the key of that tag, such as the Correlation Estimator's corr_est.
    Taps Interval: symbols between messages with the channel estimate (0 for none).

file_format: 1
