id: sparls_aligner
label: Delay Aligner
category: '[SPARLS]'
flags: [python]

parameters:
-   id: type
    label: Type
    dtype: enum
    options: [complex, float]
    option_labels: [Complex, Float]
    option_attributes:
        numpy: [complex64, float32]
    hide: part
-   id: num_taps
    label: Estimator's Taps
    dtype: int
    default: '100'
-   id: max_delay
    label: Max Delay
    dtype: int
    default: '16384'

inputs:
-   label: x
    domain: stream
    dtype: ${ type }
-   label: d
    domain: stream
    dtype: ${ type }

outputs:
-   label: x
    domain: stream
    dtype: ${ type }
-   label: d
    domain: stream
    dtype: ${ type }

asserts:
- ${ 1 <= num_taps <= 2**21 }
- ${ 1 <= max_delay <= 2**21 }

templates:
    imports: from gnuradio import sparls
    make: sparls.aligner(${num_taps}, ${max_delay}, dtype='${type.numpy}')

documentation: |-
    Finds the bulk delay between the reference x and the received d, and holds back whichever is ahead, so that the paths fall inside the estimator that follows. A carrier frequency offset (CFO) of up to 5% of the sample rate does not hide the delay; it stays in d, for the estimator's Track Frequency.

    The streams pass unchanged until they are seen to match. The block goes on watching, and moves again if a radio loses samples. Each move is logged and tagged bulk_delay: give that key to the estimator's Reset Tag.

    It moves by whole samples. For a sample clock that drifts, use the Channel Sounder.

    Estimator's Taps: the length of the estimator that follows.
    Max Delay: the longest delay searched, either way, in samples.

file_format: 1
