# SPDX-License-Identifier: GPL-3.0-or-later
"""A filter of your own. Try: sparls study --only grid --algorithms examples/sign_lms.py:SignLms"""

import numpy as np
from gnuradio import analog, blocks, filter, gr, sparls


class SignLms(sparls.Filter):
    """Sign-error LMS: only the error's phase counts, so an impulse in d does little harm."""

    step = 0.001  # a parameter, and its default

    def update(self, taps, window, error):
        return taps + self.step * error / (abs(error) or 1) * window.conj()


if __name__ == "__main__":
    x, estimator = blocks.head(gr.sizeof_gr_complex, 10_000), sparls.estimator(SignLms(4))
    flowgraph = gr.top_block()
    flowgraph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), x, (estimator, 0))
    flowgraph.connect(x, filter.fir_filter_ccc(1, [0, 0.8, 0, 0.3j]), (estimator, 1))
    flowgraph.run()
    print(np.round(estimator.taps(), 2))
