id: sparls_jakes_channel
label: Sparse Jakes Channel
category: '[SPARLS]'
flags: [python]

parameters:
-   id: profile
    label: Profile
    dtype: enum
    default: random
    options: [random, custom, eva, etu, hilly, brazil, sfn, hf, water]
    option_labels:
    - Random paths
    - Given paths
    - LTE EVA 70 Hz (64 taps)
    - LTE ETU 300 Hz (192 taps)
    - hilly terrain (128 taps)
    - TV Brazil A (192 taps)
    - DVB-T SFN (1024 taps)
    - HF poor (64 taps)
    - shallow water (256 taps)
-   id: num_taps
    label: Taps
    dtype: int
    default: '100'
    hide: ${ 'none' if profile in ('random', 'custom') else 'all' }
-   id: num_paths
    label: Paths
    dtype: int
    default: '5'
    hide: ${ 'none' if profile == 'random' else 'all' }
-   id: delays
    label: Delays (samples)
    dtype: real_vector
    default: '[12, 20.4, 47.75]'
    hide: ${ 'none' if profile == 'custom' else 'all' }
-   id: powers_db
    label: Powers (dB)
    dtype: real_vector
    default: '[0, -6, -12]'
    hide: ${ 'none' if profile == 'custom' else 'all' }
-   id: doppler
    label: Doppler
    dtype: real
    default: '1e-4'
    hide: ${ 'none' if profile in ('random', 'custom') else 'all' }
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
- ${ profile != 'random' or 1 <= num_paths <= num_taps }
- ${ profile != 'custom' or len(delays) == len(powers_db) > 0 }
- ${ profile != 'custom' or 0 <= min(delays) <= max(delays) <= num_taps - 1 }
- ${ 0 <= doppler <= 0.5 }
- ${ noise_var >= 0 }
- ${ seed >= 0 }
- ${ taps_interval >= 0 }

templates:
    imports: from gnuradio import sparls
    make: |-
        % if profile == 'random':
        sparls.jakes_channel(${num_taps}, ${num_paths}, ${doppler}, ${noise_var}, ${seed}, ${taps_interval})
        % elif profile == 'custom':
        sparls.jakes_channel(${num_taps}, None, ${doppler}, ${noise_var}, ${seed}, ${taps_interval}, delays=${delays}, powers_db=${powers_db})
        % else:
        sparls.jakes_channel.from_link('${profile}', ${noise_var}, ${seed}, ${taps_interval})
        % endif
    callbacks:
    - "try_configure({'doppler': ${doppler}} if ${ profile in ('random', 'custom') } else {})"
    - "try_configure({'noise_var': ${noise_var}})"

documentation: |-
    A multipath fading channel. Each path is an independent Rayleigh process with the Jakes spectrum, and their total power is 1. White Gaussian noise is added.

    Profile: equal paths at random whole delays, a power delay profile of your own, or a standard link. A link sets the delays, powers and Doppler for its own sample rate: 15.36 MS/s (EVA), 30.72 (ETU), 4 (hilly terrain), 21.52 (Brazil A), 9.14 (DVB-T), 9.6 kS/s (HF) or 10 kS/s (water). Give the estimator the length in the link's name.
    Taps: the length of the impulse response.
    Delays: they may be fractional. Such a path spreads over 12 taps on each side, so keep it that far from both ends if it must be exact.
    Powers: the paths' relative mean powers.
    Doppler: the largest Doppler shift, in cycles a sample (hertz divided by the sample rate).
    Noise Variance: the power of the complex noise.
    Seed: fixes the delays, the fading and the noise.
    Taps Interval: samples between messages with the true taps and paths, in the estimator's form (0 for none).

file_format: 1
