# SPDX-License-Identifier: GPL-3.0-or-later
"""Each estimator that works on a whole recording, by itself, against a known answer."""

import numpy as np
import pytest
from gnuradio.sparls.sync.clock_fit import fading_drift, timing_errors
from gnuradio.sparls.sync.follower import Follower, Outcome
from gnuradio.sparls.sync.line_fit import find_steps, parallel_lines, significant_steps
from gnuradio.sparls.sync.phase_fit import fit_phase, measure
from gnuradio.sparls.sync.settling import fit_transient
from gnuradio.sparls.sync.spectra import colour, flattened, in_band, stretch
from synthetic_captures import noise

RNG = np.random.default_rng


def test_parallel_lines_and_their_standard_error():
    rng, times, groups = RNG(0), np.arange(100.0), np.arange(100) // 50
    fits = [
        parallel_lines(
            times, 0.3 * times + 5 * groups + rng.standard_normal(100), np.ones(100), groups
        )
        for _ in range(200)
    ]
    slopes = [fit.slope for fit in fits]
    assert np.mean(slopes) == pytest.approx(0.3, abs=2e-3)
    assert np.mean([fit.error for fit in fits]) == pytest.approx(np.std(slopes), rel=0.2)
    assert significant_steps(np.array([0, 0.2, 5]), fits[0].doubts).tolist() == [0, 4.8]


def test_a_step_is_found_and_noise_has_none():
    times = np.arange(2000.0)
    values = 0.2 * times + 0.02 * RNG(1).standard_normal(2000)
    assert not len(find_steps(times, values, 0))
    assert find_steps(times, values + np.clip(times - 699.5, 0, 1), 0.7).tolist() == [700]


def followed(x, d, delay, count, size=1024):
    def reader(values):
        return lambda start, length: stretch(values.astype(np.complex64), start, length)

    follower = Follower(reader(x), reader(d), size, np.inf, 0.9)
    follower.seed(size, delay, 0.001)
    return [(follower.step(size * k), follower.delay) for k in range(2, count)], follower


def test_the_follower_jumps_at_a_slip_and_is_lost_in_noise():
    x = noise(RNG(2), 20_000)
    d = np.delete(np.roll(x, 50) + 0.5j * np.roll(x, 80), np.s_[4096:7096])
    d[6144:7168] = noise(RNG(3), 1024)
    steps, follower = followed(x, d * np.exp(2j * np.pi * 0.00102 * np.arange(len(d))), 50, 16)
    outcomes = [outcome.name for outcome, _ in steps[:6]]
    assert outcomes == ["LOCKED", "LOCKED", "JUMPED", "LOCKED", "LOST", "LOCKED"]
    assert [steps[1][1], follower.delay] == pytest.approx([50, -2950], abs=0.1)
    assert follower.frequency == pytest.approx(0.00102, abs=5e-6)


def test_the_follower_holds_through_a_fade():
    x, turn = noise(RNG(4), 16_384), np.linspace(0, np.pi / 2, 16_384)
    d = np.cos(turn) * np.roll(x, 50) + np.sin(turn) * np.roll(x, 80)
    steps = followed(x, d * np.exp(2j * np.pi * 0.001 * np.arange(len(d))), 50, 16)[0]
    assert steps == [(Outcome.LOCKED, pytest.approx(50, abs=0.3))] * 14


@pytest.mark.parametrize(("offset", "wander", "models"), [(0, 0, 1), (1e-4, 0, 2), (1e-4, 0.3, 3)])
def test_the_phase_gets_the_simplest_model_that_fits(offset, wander, models):
    times = 64 * np.arange(1000.0)
    cycles = 0.2 + offset * times + wander * np.sin(times / 3000)
    sums = 64 * np.exp(2j * np.pi * cycles) + np.sqrt(64 * 0.01) * noise(RNG(5), 1000)
    found = fit_phase([measure(times, sums, np.full(1000, 64.0), 0.01)], 0.01, 64_000)
    assert len(found) == models
    assert np.abs(found[-1][0].at(times) - cycles).max() < 0.01


def test_timing_errors_of_tones():
    n, lines = np.arange(512), np.array([[-0.2], [0.05], [0.3]])
    tones = np.exp(2j * np.pi * lines * n)
    late = 2j * (tones * np.exp(-2j * np.pi * lines * 0.02)).sum(axis=0)
    slope = (tones * -2j * np.pi * lines).sum(axis=0)
    assert timing_errors(late[None], tones.sum(axis=0)[None], slope[None])[0] == pytest.approx(
        [0.02], rel=0.01
    )


@pytest.mark.parametrize("drift", [0, 2e-5])
def test_drift_is_told_from_close_paths_that_fade(drift):
    rng, times, grid = RNG(6), np.linspace(0, 50_000, 24), np.fft.fftfreq(64)
    responses = sum(
        noise(rng, 24)[:, None] * np.exp(-2j * np.pi * np.outer(delay + drift * times, grid))
        for delay in (10, 10.7, 30)
    )
    responses += 0.01 * noise(rng, 24 * 64).reshape(24, 64)
    assert fading_drift(responses, times, 64e-4, 4e-5, 0.0) == pytest.approx(
        drift, abs=2e-7 * bool(drift)
    )


def test_a_decay_is_fitted_and_noise_has_none():
    n = np.arange(20_000)
    decay = 30j * np.exp(-n / 500)
    values = noise(RNG(7), len(n)) + 5
    assert fit_transient(n, values) is None
    values[3000] = 1e20
    found = fit_transient(n, values + decay)
    assert np.abs(found.curve(n) - decay)[100:].max() < 0.4
    assert found.duration == pytest.approx(500 * np.log(30), rel=0.2)


def test_traffic_outside_the_band_of_x_is_neither_counted_nor_kept():
    x, white = (noise(np.random.default_rng(k), 1 << 15, band) for k, band in enumerate((0.1, 1)))
    beside = 10 * x[::-1] * np.exp(2j * np.arange(len(x)))
    assert in_band(np.array([white + beside, x]), x) == pytest.approx([1, 10], rel=0.1)
    kept = flattened(x + beside, colour(x))
    assert abs(np.corrcoef(kept, x)[0, 1]) > 0.95
