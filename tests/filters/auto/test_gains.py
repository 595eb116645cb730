# SPDX-License-Identifier: GPL-3.0-or-later
"""The Kalman filter on the gains against its twin, and the choice of a fading model."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import AutoSparls, JakesChannel
from gnuradio.sparls.filters.auto import fading, handover, twin


@pytest.mark.parametrize(("model", "doubling"), [(0, 9), (1, 20), (17, 8), (31, 4), (31, 12)])
def test_the_table_holds_the_solution_of_the_fading_model(model, doubling):
    table = fading.table().reshape(fading.DOUBLINGS, 2, 3, 3, fading.MODELS)
    rate = fading.RATES[model]
    f, q = twin.fading_model(rate, 2 ** (doubling - 1))
    units = (rate or 1) ** np.arange(3)[:, None]
    assert table[doubling, 0, ..., model] / units * units.T == pytest.approx(
        f / units * units.T, abs=1e-6
    )
    assert table[doubling, 1, ..., model] / units / units.T == pytest.approx(
        q / units / units.T, rel=1e-4, abs=1e-12
    )


@pytest.mark.parametrize("dtype", [np.complex64, np.float32])
@pytest.mark.parametrize("doppler", [0, 5e-5])
def test_each_interval_agrees_with_the_twin(doppler, dtype):
    rng, at = np.random.default_rng(0), 16_384
    x = cases.autoregressive(rng, 32_000, 0.5)
    x = (x if dtype == np.complex64 else x.real).astype(dtype)
    d = JakesChannel(64, 3, doppler, 1e-3, 1, delays=[14.3, 16, 40.6]).process(x)
    d = (d if dtype == np.complex64 else d.real).astype(dtype)
    f = AutoSparls(64, dtype=dtype)
    f.process(x[:at], d[:at])
    for _ in range(3):
        t = f._state
        s, p = belief(t)
        paths, count = handover.belief_of(t.gains), t.gains.scalars["interval"][0]
        now, noise_var = slice(at, at + count), t.shared["noise_var"][0] * t.shared["colour"][0]
        pulses = handover.as_taps(paths.paths, paths.pulses, 64)
        regressors = np.transpose([np.convolve(x, pulse)[now] for pulse in pulses])

        errors, at = f.process(x[now], d[now]), at + count
        assert errors == pytest.approx(d[now] - twin.output(s, regressors), abs=1e-5)
        s, p = twin.update(s, p, regressors, errors, noise_var)
        ahead, paths = (count + t.gains.scalars["interval"][0]) / 2, t.gains.paths
        s, p = twin.advance(s, p, fading.RATES[paths["model"]], paths["power"], ahead)
        deviations = np.sqrt(p.diagonal().real) + 1e-30
        assert np.abs((belief(t)[0] - s).ravel() / deviations).max() < 0.01
        assert np.abs((belief(t)[1] - p) / deviations / deviations[:, None]).max() < 0.01


def belief(t):
    found = handover.belief_of(t.gains)
    return found.state, found.covariance.reshape(found.state.size, -1)


@pytest.mark.parametrize("doppler", [3e-5, 3e-4, 3e-3])
def test_the_chosen_rate_follows_the_doppler_shift(doppler):
    x, f = cases.white(np.random.default_rng(0), int(6 / doppler)), AutoSparls(32)
    f.process(x, JakesChannel(32, 4, doppler, 1e-3, seed=1).process(x))
    rates = fading.RATES[f._state.gains.paths["model"]]
    assert 2.5 < np.median(rates) / doppler < 10


def test_each_reflector_has_its_own_doppler_shift_and_power():
    rng, shifts, gains = np.random.default_rng(0), [2e-4, 0, -1e-4], [1, 0.5, 0.25]
    x, time = cases.white(rng, 60_000), np.arange(60_000)
    d = 0.03 * cases.white(rng, len(x))
    for delay, shift, gain in zip((3, 11, 25), shifts, gains, strict=True):
        d += gain * np.exp(2j * np.pi * shift * time) * np.roll(x, delay)
    f = AutoSparls(32)
    f.process(x, d)
    assert [path.delay for path in f.paths] == [3, 11, 25]
    assert [path.doppler for path in f.paths] == pytest.approx(shifts, abs=1e-5)
    assert [path.power for path in f.paths] == pytest.approx(np.square(gains), rel=0.05)
    now = gains * np.exp(2j * np.pi * np.array(shifts) * len(x))
    assert [path.gain for path in f.paths] == pytest.approx(now, abs=0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_given_taps_that_leave_no_error_at_all_are_kept():
    x, f = 1j ** np.random.default_rng(0).integers(4, size=2000), AutoSparls(4)
    f.taps = [0, 1, 0, 0]
    d = np.r_[0, x[:-1]] + 1e-8 * (np.arange(len(x)) > 8)
    assert np.abs(f.process(x, d)).max() < 1e-5
    assert f.taps == pytest.approx([0, 1, 0, 0], abs=1e-5)
