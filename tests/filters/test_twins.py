# SPDX-License-Identifier: GPL-3.0-or-later
"""Each kernel against its float64 twin, at lengths on both sides of a register's."""

import numpy as np
import pytest
from filters.streams import DTYPES, NOISE_VAR, received, scene
from gnuradio.sparls.filters import ALGORITHMS, Sparls, twins
from hypothesis import given
from hypothesis import strategies as st

SHAPES = [(1, 1), (1, 2), (1, 15), (1, 16), (1, 17), (1, 131), (2, 16), (3, 7)]


def settings(name, size):
    forgetting = 1 - 1 / (2 * size + 20)
    alpha = (NOISE_VAR * (1 - forgetting) / 4) ** 0.5
    return {
        "sparls": {"forgetting": forgetting, "gamma": 500, "noise_var": NOISE_VAR, "alpha": alpha},
        "rls": {"forgetting": forgetting},
        "nlms": {"step": 0.7},
        "lms": {"step": 0.2 / size},
    }[name]


def assert_agree(f, twin, x, d, **parameters):
    error, taps = twin(x, d, f.num_taps, **parameters)
    np.testing.assert_allclose(f.process(x, d), error, atol=1e-4, rtol=0)
    np.testing.assert_allclose(f.taps.ravel(), taps, atol=1e-4, rtol=0)
    return taps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("num_inputs", "num_taps"), SHAPES)
@pytest.mark.parametrize("name", ["sparls", "rls", "nlms", "lms"])
def test_the_kernel_agrees_with_its_twin(name, num_inputs, num_taps, dtype):
    x, _, taps = scene(600, num_taps, dtype, num_inputs=num_inputs, seed=num_taps)
    x[..., 0] = 1  # from a very weak first sample, Rls starts with P above its cap
    parameters = settings(name, taps.size)
    f = ALGORITHMS[name](num_taps, num_inputs=num_inputs, dtype=dtype, **parameters)
    found = assert_agree(f, getattr(twins, name), x, received(x, taps), **parameters)
    assert np.linalg.norm(found - taps.ravel()) < 0.7  # or both could be doing nothing


@given(
    num_taps=st.integers(1, 50),
    forgetting=st.sampled_from([0.5, 0.9, 0.99, 1.0]),
    gamma=st.sampled_from([0.0, 30.0, 300.0, 3000.0]),
    iterations=st.integers(1, 4),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 999),
)
def test_sparls_agrees_while_paths_come_and_go(
    num_taps, forgetting, gamma, iterations, dtype, seed
):
    parts = [scene(120, num_taps, dtype, seed=seed + i)[:2] for i in range(3)]
    x, d = np.concatenate(parts, axis=1)
    memory = 1 / max(1 - forgetting, 1 / len(x))
    alpha = (NOISE_VAR / (memory**0.5 + num_taps**0.5) ** 2 / 2) ** 0.5
    parameters = {"forgetting": forgetting, "gamma": gamma, "noise_var": NOISE_VAR}
    parameters |= {"alpha": alpha, "iterations": iterations}
    assert_agree(Sparls(num_taps, dtype=dtype, **parameters), twins.sparls, x, d, **parameters)


@pytest.mark.parametrize("name", ["sparls", "rls", "nlms", "lms"])
def test_rounding_errors_do_not_build_up(name):
    x, d, _ = scene(20_000, 5)
    parameters = settings(name, 5)
    assert_agree(ALGORITHMS[name](5, **parameters), getattr(twins, name), x, d, **parameters)
