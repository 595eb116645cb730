# SPDX-License-Identifier: GPL-3.0-or-later
"""The diffuse part of AutoSparls: channels in which every tap counts."""

from itertools import pairwise

import numpy as np
import pytest
from gnuradio.sparls import AutoSparls, JakesChannel, Rls
from hard_links import draw_hard_link
from scipy import signal

NOISE_VAR = 1e-3


def scene(num_taps, count, doppler=0.0, pole=0.0):
    x = np.random.default_rng(0).standard_normal(2 * count).view(complex) / np.sqrt(2)
    x = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], x)
    channel = JakesChannel(num_taps, num_taps, doppler, NOISE_VAR, seed=1)
    return x, channel.process(x), channel.taps


def test_its_taps_are_nearly_as_good_as_those_of_least_squares():
    x, d, taps = scene(80, 12_000)
    f = AutoSparls(80)
    f.process(x, d)
    assert np.sum(np.abs(f.taps - taps) ** 2) < 1.4 * NOISE_VAR * 80 / 12_000


@pytest.mark.parametrize("count", [3000, 3111])
def test_a_hold_within_a_block_freezes_the_taps(count):
    x, d, _ = scene(200, count + 1000)
    f = AutoSparls(200)
    f.process(x[:count], d[:count])
    f.adapt, taps = False, f.taps
    error = f.process(x[count:], d[count:])
    np.testing.assert_array_equal(f.taps, taps)
    np.testing.assert_allclose(error, (d - np.convolve(x, taps)[: len(d)])[count:], atol=1e-5)


def test_chunking_changes_no_bit_through_blocks_and_a_hold():
    x, d, _ = scene(80, 8000)

    def run(cuts):
        f, parts = AutoSparls(80), []
        for start, stop in pairwise(sorted({0, 6000, 6700, 8000, *cuts})):
            f.adapt = not 6000 <= start < 6700
            parts.append(f.process(x[start:stop], d[start:stop]))
        return np.concatenate(parts)

    np.testing.assert_array_equal(run([]), run(np.random.default_rng(0).integers(8000, size=200)))


def test_a_long_fading_channel_on_coloured_input_keeps_up_with_rls():
    x, d, _ = scene(200, 5000, doppler=1e-4, pole=0.9)
    filters = [AutoSparls(200), *(Rls(200, forgetting=1 - 1 / memory) for memory in (50, 100))]
    ours, *rls = (f.process(x, d)[2500:].var() for f in filters)
    assert 10 * np.log10(ours / min(rls)) < 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["diffuse tail", "unknown filter"])
def test_it_learns_bands_that_only_the_edges_of_ofdm_symbols_excite(name, seed):
    run = draw_hard_link(name, 30, seed, doppler=0)
    least_squares = -30 + 10 * np.log10(128 / (0.75 * len(run.d)))
    assert run.score_db(AutoSparls(128).process(run.x, run.d)) < least_squares + 9
