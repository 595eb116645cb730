id: sparls_channel_viewer
label: QT GUI Channel Viewer
category: '[SPARLS]'
flags: [python, need_qt_gui]

parameters:
-   id: title
    label: Title
    dtype: string
    default: ''
    hide: ${ 'none' if title else 'part' }
-   id: sample_rate
    label: Sample Rate
    dtype: raw
    default: samp_rate
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   id: taps
    domain: message
-   id: truth
    domain: message
    optional: true

asserts:
- ${ sample_rate is None or sample_rate > 0 }

templates:
    imports: from gnuradio import sparls
    make: |-
        sparls.channel_viewer(${sample_rate}, title=${title})
        ${gui_hint() % ('self.%s.widget' % id)}
    callbacks:
    - "try_configure({'sample_rate': ${sample_rate}})"

documentation: |-
    Draws the messages of any taps port: the power delay profile with its paths marked, that profile over time, and the frequency response. A line above them gives the lock, the residual, the carrier frequency offset (CFO) and the clock drift.

    truth: optional. The taps port of a simulated channel, drawn in grey at the same offset as the estimate. Give both blocks the same Taps Interval.

    Sample Rate: for axes in µs and Hz. With None they are in samples and cycles a sample.

    The frequency response means nothing where the reference has no power. The mouse wheel zooms. The block drops frames before it slows the flowgraph.

file_format: 1
