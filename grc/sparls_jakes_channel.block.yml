id: sparls_jakes_channel
label: Sparse Jakes Channel
category: '[SPARLS]'
flags: [python]

parameters:
-   id: num_taps
    label: Taps
    dtype: int
    default: '100'
-   id: num_paths
    label: Paths
    dtype: int
    default: '5'
-   id: doppler
    label: Doppler
    dtype: real
    default: '1e-4'
-   id: noise_var
    label: Noise Variance
    dtype: real
    default: '1e-3'
-   id: seed
    label: Seed
    dtype: int
    default: '0'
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
- ${ 1 <= num_paths <= num_taps }
- ${ 0 <= doppler <= 0.5 }
- ${ noise_var >= 0 }
- ${ seed >= 0 }
- ${ taps_interval >= 0 }

templates:
    imports: from gnuradio import sparls
    make: sparls.jakes_channel(${num_taps}, ${num_paths}, ${doppler}, ${noise_var}, ${seed}, ${taps_interval})
    callbacks:
    - "try_configure({'doppler': ${doppler}})"
    - "try_configure({'noise_var': ${noise_var}})"

documentation: |-
    A sparse fading channel. The paths lie at random delays below Taps. Each is an independent Rayleigh process with the Jakes spectrum, and their total power is 1. White Gaussian noise is added.

    Doppler: the largest Doppler shift, in cycles a sample (hertz divided by the sample rate).
    Noise Variance: the power of the complex noise.
    Seed: fixes the delays, the fading and the noise.
    Taps Interval: samples between messages with the true taps, in the estimator's form (0 for none).

file_format: 1
