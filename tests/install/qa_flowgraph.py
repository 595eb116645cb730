# SPDX-License-Identifier: GPL-3.0-or-later
"""What ``ctest`` runs. It needs only GNU Radio, NumPy and Numba."""

import numpy as np
from gnuradio import analog, blocks, filter, gr, gr_unittest, sparls


class qa_flowgraph(gr_unittest.TestCase):
    def test_estimator_finds_the_taps_of_a_stock_filter(self):
        taps = [0, 0.8j, 0, 0, -0.3 + 0.2j, 0, 0, 0]
        head = blocks.head(gr.sizeof_gr_complex, 5000)
        estimator = sparls.estimator(sparls.Nlms(len(taps), step=0.5))
        flowgraph = gr.top_block()
        flowgraph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), head, (estimator, 0))
        flowgraph.connect(head, filter.fir_filter_ccc(1, taps), (estimator, 1))
        flowgraph.connect(estimator, blocks.null_sink(gr.sizeof_gr_complex))
        flowgraph.run()
        np.testing.assert_allclose(estimator.taps(), taps, atol=1e-3)


if __name__ == "__main__":
    gr_unittest.run(qa_flowgraph)
