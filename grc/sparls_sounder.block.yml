id: sparls_sounder
label: Channel Sounder
category: '[SPARLS]'
flags: [python]

parameters:
-   id: num_taps
    label: Taps
    dtype: int
    default: '64'
-   id: max_delay
    label: Max Delay
    dtype: int
    default: '16384'
-   id: distortion
    label: Distortion
    dtype: bool
    default: 'False'
    hide: ${ 'none' if distortion else 'part' }
-   id: taps_interval
    label: Taps Interval
    dtype: int
    default: '1024'
    hide: part

inputs:
-   label: x
    domain: stream
    dtype: complex
-   label: d
    domain: stream
    dtype: complex

outputs:
-   label: error
    domain: stream
    dtype: complex
    optional: true
-   id: taps
    domain: message
    optional: true

asserts:
- ${ 1 <= num_taps <= 262144 }
- ${ 1 <= max_delay <= 2**21 }
- ${ taps_interval >= 0 }

templates:
    imports: from gnuradio import sparls
    make: sparls.sounder(${num_taps}, ${max_delay}, taps_interval=${taps_interval}, distortion=${distortion})
    callbacks:
    - "try_configure({'taps_interval': ${taps_interval}})"

documentation: |-
    Measures the impulse response between two free-running radios. Connect the reference that is sent to x, the received stream to d, and taps to a QT GUI Channel Viewer or a Taps File Sink.

    It finds and follows a delay of either sign, a carrier frequency offset (CFO) of up to 5% of the sample rate, a clock drift of up to 100 ppm, the receiver's DC and steps of gain. It recovers from overflows, with or without rx_time tags. The reference may be a looped code, such as an m-sequence or Zadoff-Chu. Between drifting clocks it should fill at most 85% of the band.

    Taps: the length of the impulse response. Allow the delay spread in samples, and some 30 to spare.
    Max Delay: the longest delay, or overflow, that is searched either way, in samples.
    Distortion: also learn the transmitter's image and nonlinearity, so that they do not count as noise.
    Taps Interval: samples between messages (0 for none).

    error: d minus all that the block explains, sample for sample.
    taps: the estimator's message, with locked, delay (of tap 0, in samples), frequency_offset (cycles a sample) and clock_ppm. The taps are zero while locked is false.

file_format: 1
