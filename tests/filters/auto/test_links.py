# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls on the standard links, against the true paths and RLS that is given them."""

import numpy as np
import pytest
from gnuradio.sparls import AutoSparls
from gnuradio.sparls.channels import LINKS, draw_link
from link_scores import best_rls_db, path_errors


@pytest.mark.parametrize("name", LINKS)
def test_it_finds_the_paths_and_keeps_up_with_the_oracle(name):
    link = LINKS[name]
    run, f = draw_link(name, 30, 7, min(link.num_samples, 300_000)), AutoSparls(link.num_taps)
    lead = best_rls_db(run) - run.score_db(f.process(run.x, run.d))
    assert lead > (3 if link.doppler else -8)
    misses, false_paths = path_errors(link, run.delays, f.paths)
    assert misses.max() < 0.1
    assert false_paths == 0
    assert len(f.paths) <= len(run.delays) + 3


@pytest.mark.parametrize("name", ["hilly terrain", "LTE EVA 70 Hz"])
def test_the_taps_make_the_output_and_stay_small_outside_the_band(name):
    run, f = draw_link(name, 30, 0, 101_000), AutoSparls(LINKS[name].num_taps)
    f.process(run.x[:100_000], run.d[:100_000])
    taps, f.adapt = f.taps, False
    output = run.d[100_000:] - f.process(run.x[100_000:], run.d[100_000:])
    assert output == pytest.approx(np.convolve(run.x, taps)[100_000:101_000], abs=1e-4)
    assert np.abs(np.fft.fft(taps, 1024)).max() < 4
