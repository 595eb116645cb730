# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls's kernels against its twin and a batch solver, and its parts under any chunking."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import AutoSparls, JakesChannel
from gnuradio.sparls.filters.auto.models import DAMPING
from gnuradio.sparls.filters.auto.twin import track_paths
from gnuradio.sparls.kernels.lanes import join, split
from scipy.linalg import toeplitz


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("count", [1, 5, 11])
def test_the_kalman_kernel_matches_its_twin(count, moving):
    """Within one block of 16 samples nothing steers the tracker, so its state can be set."""
    rng = np.random.default_rng(count)
    x, d = (cases.white(rng, 15).astype(np.complex64) for _ in range(2))
    f = AutoSparls(count)
    f.taps = cases.white(rng, count)
    gains, rates = f.taps.astype(complex), rng.uniform(0, 0.1, count) * moving
    root = cases.white(rng, 4 * count**2).reshape(2 * count, -1)
    root[count:] *= 0.1 * moving
    p, kalman = root @ root.conj().T, f._state.kalman
    blocks = (p[:count, :count], p[count:, :count], p[:count, count:], p[count:, count:])
    for target, block in zip((kalman.gg, kalman.sg, kalman.gs, kalman.ss), blocks, strict=True):
        split(np.pad(block.T, ((0, 0), (0, kalman.row - count))).ravel(), target)
    kalman.keep[:count], kalman.pull[:count] = 1 - 2 * DAMPING * rates, rates**2
    kalman.drive[:count] = 4 * DAMPING * rates**3 * 0.3
    f._state.scalars["measure_var"], f._state.scalars["moving"] = 0.01, moving

    u = toeplitz(x, np.zeros(count))
    error, last = track_paths(u, d.astype(complex), gains, p, rates, 0.3, 0.01)
    assert f.process(x, d) == pytest.approx(error, abs=1e-5)
    assert join(kalman.g[..., :count]) == pytest.approx(last, abs=1e-9)


@pytest.mark.parametrize("source", [cases.white, cases.autoregressive])
@pytest.mark.parametrize(("num_taps", "num_paths"), [(100, 5), (100, 100), (200, 200)])
def test_a_still_channel_is_estimated_as_well_as_by_batch_least_squares(
    source, num_taps, num_paths
):
    rng = np.random.default_rng(0)
    case = cases.observe(rng, source(rng, 8000), cases.sparse_taps(rng, num_taps, num_paths))
    f, delays = AutoSparls(num_taps), np.flatnonzero(case.taps)
    f.process(case.x, case.d)
    columns = toeplitz(case.x, np.zeros(num_taps))
    batch = np.linalg.lstsq(columns[:, delays], case.d, rcond=None)[0] - case.taps[delays]
    assert cases.ratio_db(columns @ (f.taps - case.taps), columns[:, delays] @ batch) < 3


@pytest.mark.parametrize("track_frequency", [False, True])
@pytest.mark.parametrize("num_taps", [70, 170])
def test_no_change_of_method_depends_on_the_chunking(num_taps, track_frequency):
    """The channel stands still until the tracker settles, fades, turns dense, and jumps."""
    rng = np.random.default_rng(0)
    x = cases.white(rng, 24_000).astype(np.complex64)
    stages = [(4, 0), (4, 2e-3), (num_taps, 0), (num_taps, 0)]
    outputs = [JakesChannel(num_taps, *s, 1e-3, seed=k).process(x) for k, s in enumerate(stages)]
    d = np.choose(np.searchsorted([10_000, 13_000, 20_000], np.arange(len(x))), outputs)
    d = d * np.exp(0.02j * track_frequency * np.arange(len(d)))
    whole, pieces = (AutoSparls(num_taps, track_frequency=track_frequency) for _ in range(2))
    cuts = np.sort(rng.integers(len(x), size=300))
    errors = [
        pieces.process(*part) for part in zip(np.split(x, cuts), np.split(d, cuts), strict=True)
    ]
    error = whole.process(x, d)
    assert np.array_equal(np.concatenate(errors), error)
    assert np.array_equal(pieces.taps, whole.taps)
    for end in (10_000, 13_000, 20_000, 24_000):
        assert cases.power(error[end - 500 : end]) < 3e-3
