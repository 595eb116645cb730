title: gr-sparls
version: "0.1.0"
brief: Sparse, self-tuning adaptive filters for channel sounding, cancellation and equalisation
tags:
  - adaptive filter
  - channel estimation
  - channel sounding
  - echo cancellation
  - equalizer
  - rls
author:
  - The gr-sparls project
copyright_owner:
  - The gr-sparls project
license: GPL-3.0-or-later
gr_supported_version:
  - "3.10"
dependencies:
  - numpy
  - numba
  - scipy
  - pyqtgraph
repo: ""
website: ""
description: |-
  A radio channel is long but has few paths. gr-sparls finds those paths and tracks them, with
  nothing to tune but the filter's length. Its blocks sound a channel between two free-running
  radios and draw its impulse response, cancel echo and self-interference, and equalise.
  The command `sparls estimate` turns two recordings into a channel report.
file_format: 1
