id: sparls_estimator
label: SPARLS Estimator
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
-   id: algorithm
    label: Algorithm
    dtype: enum
    options: [auto, sparls, rls, nlms, lms, custom]
    option_labels: [AutoSparls, SPARLS, RLS, NLMS, LMS, Custom]
    option_attributes:
        name: [AutoSparls, Sparls, Rls, Nlms, Lms, Filter]
-   id: expression
    label: Filter
    dtype: raw
    default: None
    hide: ${ 'none' if str(algorithm) == 'custom' else 'all' }
-   id: num_taps
    label: Taps
    dtype: int
    default: '100'
    hide: ${ 'all' if str(algorithm) == 'custom' and not taps_stream else 'none' }
-   id: num_inputs
    label: References
    dtype: int
    default: '1'
    hide: part
-   id: auto_forgetting
    label: Forgetting
    dtype: raw
    default: None
    hide: ${ 'part' if str(algorithm) == 'auto' else 'all' }
-   id: track_frequency
    label: Track Frequency
    dtype: bool
    default: 'False'
    hide: ${ 'all' if str(algorithm) != 'auto' or str(type) == 'float' else 'none' if track_frequency else 'part' }
-   id: distortion
    label: Distortion
    dtype: bool
    default: 'False'
    hide: ${ 'all' if str(algorithm) != 'auto' else 'none' if distortion else 'part' }
-   id: forgetting
    label: Forgetting
    dtype: real
    default: '0.999'
    hide: ${ 'none' if str(algorithm) in ('sparls', 'rls') else 'all' }
-   id: gamma
    label: Gamma
    dtype: real
    default: '1000'
    hide: ${ 'none' if str(algorithm) == 'sparls' else 'all' }
-   id: noise_var
    label: Noise Variance
    dtype: real
    default: '1e-3'
    hide: ${ 'none' if str(algorithm) == 'sparls' else 'all' }
-   id: alpha
    label: Alpha
    dtype: raw
    default: None
    hide: ${ 'part' if str(algorithm) == 'sparls' else 'all' }
-   id: iterations
    label: Iterations
    dtype: int
    default: '1'
    hide: ${ 'part' if str(algorithm) == 'sparls' else 'all' }
-   id: nlms_step
    label: Step
    dtype: real
    default: '0.5'
    hide: ${ 'none' if str(algorithm) == 'nlms' else 'all' }
-   id: lms_step
    label: Step
    dtype: real
    default: '0.001'
    hide: ${ 'none' if str(algorithm) == 'lms' else 'all' }
-   id: taps_interval
    label: Taps Interval
    category: Outputs
    dtype: int
    default: '1024'
    hide: part
-   id: decimation
    label: Decimation
    category: Outputs
    dtype: int
    default: '1'
    hide: ${ 'part' if decimation == 1 else 'none' }
-   id: taps_stream
    label: Taps Stream
    category: Outputs
    dtype: bool
    default: 'False'
    hide: part
-   id: adapt
    label: Adapt
    category: Control
    dtype: bool
    default: 'True'
    hide: ${ 'part' if adapt else 'none' }
-   id: reset
    label: Reset
    category: Control
    dtype: bool
    default: 'False'
    hide: part
-   id: initial_taps
    label: Initial Taps
    category: Control
    dtype: raw
    default: None
    hide: part
-   id: reset_tag
    label: Reset Tag
    category: Control
    dtype: string
    default: ''
    hide: ${ 'none' if reset_tag else 'part' }
-   id: hold_tag
    label: Hold Tag
    category: Control
    dtype: string
    default: ''
    hide: ${ 'none' if hold_tag else 'part' }
-   id: adapt_tag
    label: Adapt Tag
    category: Control
    dtype: string
    default: ''
    hide: ${ 'none' if adapt_tag else 'part' }

inputs:
-   label: x
    domain: stream
    dtype: ${ type }
    multiplicity: ${ num_inputs }
-   label: d
    domain: stream
    dtype: ${ type }
-   id: control
    domain: message
    optional: true

# GNU Radio connects outputs from the first on, so the taps stream needs the two before it.
outputs:
-   label: error
    domain: stream
    dtype: ${ type }
    optional: ${ not taps_stream }
-   label: output
    domain: stream
    dtype: ${ type }
    optional: ${ not taps_stream }
-   label: vector
    domain: stream
    dtype: ${ type }
    vlen: ${ num_taps * num_inputs }
    optional: true
    hide: ${ not taps_stream }
-   id: taps
    domain: message
    optional: true

asserts:
- ${ num_taps >= 1 }
- ${ 1 <= num_inputs <= 64 }
- ${ str(algorithm) != 'auto' or num_taps * num_inputs <= 262144 }
- ${ str(algorithm) != 'sparls' or num_taps * num_inputs <= 16384 }
- ${ str(algorithm) != 'rls' or num_taps * num_inputs <= 8192 }
- ${ num_taps * num_inputs <= 1048576 }
- ${ str(algorithm) != 'custom' or expression.num_inputs == num_inputs }
- ${ str(algorithm) != 'custom' or expression.dtype == type.numpy }
- ${ str(algorithm) != 'custom' or not taps_stream or expression.num_taps == num_taps }
- ${ taps_interval >= 0 }
- ${ decimation >= 1 }
- ${ str(algorithm) != 'auto' or auto_forgetting is None or 0 < auto_forgetting <= 1 }
- ${ str(algorithm) not in ('sparls', 'rls') or 0 < forgetting <= 1 }
- ${ str(algorithm) != 'sparls' or gamma >= 0 }
- ${ str(algorithm) != 'sparls' or noise_var > 0 }
- ${ str(algorithm) != 'sparls' or alpha is None or alpha > 0 }
- ${ str(algorithm) != 'sparls' or iterations >= 1 }
- ${ str(algorithm) != 'nlms' or 0 < nlms_step < 2 }
- ${ str(algorithm) != 'lms' or lms_step > 0 }

templates:
    imports: from gnuradio import sparls
    make: |-
        sparls.estimator(
        % if str(algorithm) == 'custom':
            ${expression},
        % else:
            sparls.${algorithm.name}(
                ${num_taps},
        % if str(algorithm) == 'auto':
                forgetting=${auto_forgetting},
                track_frequency=${track_frequency if str(type) == 'complex' else False},
                distortion=${distortion},
        % elif str(algorithm) == 'sparls':
                forgetting=${forgetting},
                gamma=${gamma},
                noise_var=${noise_var},
                alpha=${alpha},
                iterations=${iterations},
        % elif str(algorithm) == 'rls':
                forgetting=${forgetting},
        % else:
                step=${nlms_step if str(algorithm) == 'nlms' else lms_step},
        % endif
                num_inputs=${num_inputs},
                dtype='${type.numpy}'),
        % endif
            taps_interval=${taps_interval},
            decimation=${decimation},
            adapt=${adapt},
            initial_taps=${initial_taps},
            reset_tag=${reset_tag},
            hold_tag=${hold_tag},
            adapt_tag=${adapt_tag})
    callbacks:
    - |-
        try_configure({${ "'forgetting': %s" % auto_forgetting if str(algorithm) == 'auto' else '' }})
    - |-
        try_configure({${ "'track_frequency': %s" % track_frequency if (str(algorithm), str(type)) == ('auto', 'complex') else '' }})
    - |-
        try_configure({${ "'forgetting': %s" % forgetting if str(algorithm) in ('sparls', 'rls') else '' }})
    - |-
        try_configure({${ "'gamma': %s" % gamma if str(algorithm) == 'sparls' else '' }})
    - |-
        try_configure({${ "'noise_var': %s" % noise_var if str(algorithm) == 'sparls' else '' }})
    - |-
        try_configure({${ "'alpha': %s" % alpha if str(algorithm) == 'sparls' else '' }})
    - |-
        try_configure({${ "'iterations': %s" % iterations if str(algorithm) == 'sparls' else '' }})
    - |-
        try_configure({${ "'step': %s" % nlms_step if str(algorithm) == 'nlms' else '' }})
    - |-
        try_configure({${ "'step': %s" % lms_step if str(algorithm) == 'lms' else '' }})
    - "try_configure({'taps_interval': ${taps_interval}})"
    - "try_configure({'adapt': ${adapt}})"
    - "try_configure({'reset': ${reset}})"

documentation: |-
    An adaptive filter. It learns the impulse response from a known reference x to the received d, so that d ~ convolve(x, taps). Connect the two streams, and choose a length that covers the longest delay. AutoSparls finds the rest by itself. Between two free-running radios, use the Channel Sounder instead.

    Outputs, connected from the top down:
        error: d minus the filter's output, which is d with the reference cancelled.
        output: the filter's output.
        vector: the taps, one vector for each output item (turn on Taps Stream, and set a Decimation).
        taps: a message every Taps Interval samples (0 for none), with the taps, the paths and the residual power. Connect it to the QT GUI Channel Viewer.

    Filter: with the Custom algorithm, any filter as an expression, such as my_filters.SignLms(32). Define the class in a Python Module block, or bring it in with an Import block. Set Type and References to match it.
    References: more than 1 gives several x ports, whose channels are found jointly.
    Forgetting: the weight of the past, in (0, 1]. AutoSparls chooses it when it is None.
    Track Frequency: follow a carrier frequency offset (CFO) between the two radios.
    Distortion: also learn DC, the mixer's image and the amplifier's nonlinearity. The taps stay the linear part.
    Gamma, Noise Variance, Alpha, Iterations: the parameters of the SPARLS paper. An Alpha of None is always stable.
    Decimation: the outputs keep one item in this many. The filter still adapts on every sample.
    Adapt: False holds the taps.
    Reset: forgets everything each time it turns True. Tie it to a push button.
    Initial Taps: a vector, or a file name in quotes, such as "taps.npz".
    Reset, Hold and Adapt Tag: keys of stream tags that act at their exact sample.

    The control port takes a dict, or one pair, of: a live parameter of the algorithm, adapt, hold, reset, taps or taps_interval.

    The block warns once if a path lies just outside its taps, as behind the stock Channel Model, which advances the signal by three samples. A Delay Aligner cures that.

file_format: 1
