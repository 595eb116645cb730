# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's filter: its minimum, its gain over RLS, and its automatic step."""

import pickle
import tracemalloc

import numpy as np
import pytest
from filters.streams import (
    DTYPES,
    NOISE_VAR,
    above_noise_db,
    build,
    channel,
    db,
    nmse_db,
    received,
    scene,
    source,
    white,
)
from gnuradio.sparls import Rls, Sparls
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

COLOURS = ("white", "ar1", "band", "tone", "dc")


class Lasso:
    """The cost ``|b - A h|^2 / 2 + penalty |h|_1`` of a whole stream, and a batch solver."""

    def __init__(self, x, d, num_taps, forgetting, gamma):
        weights = np.sqrt(forgetting) ** np.arange(len(d))[::-1]
        blocks = [toeplitz(row, np.zeros(num_taps)) for row in np.atleast_2d(x).astype(complex)]
        self.a, self.b = weights[:, None] * np.hstack(blocks), weights * d
        self.penalty = gamma * NOISE_VAR

    def cost(self, taps):
        taps = taps.ravel().astype(complex)
        return np.linalg.norm(self.b - self.a @ taps) ** 2 / 2 + self.penalty * np.abs(taps).sum()

    def solve(self):
        """By ADMM, which shares no step with EM. The duality gap certifies the answer."""
        gram, target = self.a.conj().T @ self.a, self.a.conj().T @ self.b
        rho = np.trace(gram).real / len(gram) / 10
        inverse = np.linalg.inv(gram + rho * np.eye(len(gram)))
        taps = dual = np.zeros(len(gram), complex)
        for _ in range(1500):
            loose = inverse @ (target + rho * (taps - dual)) + dual
            taps = np.exp(1j * np.angle(loose)) * np.maximum(np.abs(loose) - self.penalty / rho, 0)
            dual = loose - taps
        residual = self.b - self.a @ taps
        residual *= min(1, self.penalty / np.abs(self.a.conj().T @ residual).max())
        bound = np.vdot(residual, self.b).real - np.linalg.norm(residual) ** 2 / 2
        assert self.cost(taps) - bound < 1e-6 * bound
        return taps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("automatic", [False, True])
@pytest.mark.parametrize(("colour", "num_inputs"), [("white", 1), ("ar1", 1), ("white", 2)])
def test_many_iterations_reach_the_batch_minimum(colour, num_inputs, automatic, dtype):
    x = np.array([source(colour, 300, seed, dtype) for seed in range(num_inputs)])
    d = received(x, channel((num_inputs, 21), 4, 0, dtype))
    problem = Lasso(x, d, 21, 0.98, gamma=200)
    best = problem.solve()
    assert 4 <= np.count_nonzero(best) < best.size  # the penalty matters, and so do the data

    largest = np.linalg.norm(problem.a, 2) ** 2
    alpha = None if automatic else (NOISE_VAR / largest / 2) ** 0.5
    f = build("sparls", 21, dtype, num_inputs=num_inputs, forgetting=0.98, gamma=200, alpha=alpha)
    f.process(x[:, :-1], d[:-1])
    f.iterations = 20_000
    f.process(x[:, -1:], d[-1:])
    np.testing.assert_allclose(f.taps.ravel(), best, atol=1e-4)
    np.testing.assert_array_equal(f.support, np.flatnonzero(best))


@pytest.mark.parametrize("num_inputs", [1, 2])
def test_restarted_in_mid_stream_it_minimises_the_cost_of_the_samples_since(num_inputs):
    x, d, taps = scene(400, 21, num_inputs=num_inputs)
    f = build("sparls", 21, num_inputs=num_inputs, forgetting=0.98, gamma=200)
    f.process(x[..., :280], -d[:280])
    f.taps = np.roll(taps, 1)
    f.process(x[..., 280:-1], d[280:-1])
    f.iterations = 20_000
    f.process(x[..., -1:], d[-1:])
    problem = Lasso(x, d, 21, 0.98, gamma=200)
    problem.a, problem.b = problem.a[280:], problem.b[280:]
    np.testing.assert_allclose(f.taps.ravel(), problem.solve(), atol=1e-4)


@pytest.mark.parametrize("colour", ["white", "ar1"])
def test_one_automatic_step_a_sample_stays_near_the_minimum(colour):
    x = source(colour, 3000, 1)
    d = received(x, channel(40, 4, 1))
    f = build("sparls", 40, forgetting=0.995, gamma=600)
    f.process(x, d)
    problem = Lasso(x, d, 40, 0.995, gamma=600)
    assert problem.cost(f.taps) < 1.005 * problem.cost(problem.solve())


def test_at_the_papers_setting_it_is_6_db_below_rls():
    misses = np.zeros(2)
    for seed in range(8):
        x, taps = white(1500, seed) / np.float32(10), channel(100, 5, seed)
        taps *= np.abs(white(100, [seed, 4]))  # Rayleigh magnitudes
        d = received(x, taps, seed, 1e-3)
        sparls = Sparls(100, forgetting=0.99, gamma=30, noise_var=1e-3, alpha=1e-3**0.5 / 2)
        for i, f in enumerate((sparls, Rls(100, forgetting=0.99))):
            found, _ = f.trace(x, d, np.empty_like(d), np.arange(750, 1501, 25))
            misses[i] += np.sum(np.abs(found - taps) ** 2)
    assert 10 * np.log10(misses[1] / misses[0]) >= 6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("level", [1e-11, 1e-4, 1, 1e4, 1e11])
@pytest.mark.parametrize("colour", COLOURS)
def test_the_automatic_step_is_stable_at_any_power_and_colour(colour, level, dtype):
    x = source(colour, 4000, 2, dtype)
    d = received(x, channel(50, 4, 2, dtype))
    f = build("sparls", 50, dtype, level=level)
    error = f.process(x * level, d * level) / level
    assert f.restarts == 0
    assert np.abs(error).max() < 2 * np.abs(d).max()
    assert above_noise_db(error[3000:]) < 1.5


@given(
    num_taps=st.integers(1, 70),
    colour=st.sampled_from(COLOURS),
    changes=st.lists(
        st.fixed_dictionaries(
            {
                "forgetting": st.sampled_from([0.8, 0.99, 0.9999, 1.0]),
                "gamma": st.sampled_from([0.0, 100.0, 1000.0]),
                "iterations": st.integers(1, 3),
            }
        ),
        min_size=2,
        max_size=4,
    ),
)
def test_the_automatic_step_stays_stable_while_parameters_change(num_taps, colour, changes):
    x = source(colour, 200 + 500 * len(changes), num_taps)
    d = received(x, channel(num_taps, 3, num_taps))
    f = build("sparls", num_taps)
    f.process(x[:200], d[:200])
    for i, change in enumerate(changes):
        f.configure(**change)
        part = slice(200 + 500 * i, 700 + 500 * i)
        assert np.abs(f.process(x[part], d[part])).max() < 3 * np.abs(d).max() + 0.3
    assert f.restarts == 0


def test_with_no_forgetting_it_goes_on_improving():
    x, d, taps = scene(300_000, 10)
    f = build("sparls", 10, forgetting=1)
    f.process(x, d)
    assert nmse_db(f.taps, taps) < db(NOISE_VAR**0.5) - 40


def test_the_columns_of_a_passing_swell_are_given_back():
    x, d, _ = scene(6000, 400)
    d[:1000] = white(1000, 9)
    f = build("sparls", 400, forgetting=0.997, gamma=1400)
    sizes = []
    for part in zip(x.reshape(-1, 500), d.reshape(-1, 500), strict=True):
        error = f.process(*part)
        sizes.append(len(pickle.dumps(f)))
    assert sizes[-1] < max(sizes) / 2
    assert above_noise_db(error) < 1


def test_work_and_memory_follow_the_paths_and_not_the_square_of_the_length():
    x, d, taps = scene(12_000, 2000, num_paths=4)
    build("sparls")
    tracemalloc.start()
    f = build("sparls", 2000, gamma=20_000)
    f.process(x[:-1000], d[:-1000])
    before = f.multiplications
    f.process(x[-1000:], d[-1000:])
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    np.testing.assert_array_equal(f.support, np.flatnonzero(taps))
    assert 4 * 8 * 2000 < (f.multiplications - before) / 1000 < 8 * 8 * 2000
    assert memory < 2000**2 * 8 / 10
