# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for paths, on snapshots that are made by their definition."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import JakesChannel
from gnuradio.sparls.filters.auto import delays, snapshots
from gnuradio.sparls.filters.auto.constants import FALSE_ALARM
from gnuradio.sparls.filters.auto.evidence import Evidence, evidence
from gnuradio.sparls.filters.auto.reference import Autocorrelation
from gnuradio.sparls.filters.auto.selection import diffuse_profile
from scipy.linalg import toeplitz

TAPS, COUNT, SAMPLES, NOISE_VAR = 128, 16, 512, 1e-2


def observed(rng, responses, bandwidth=1.0):
    """A snapshot of each response, by a filter with no taps: R h, and noise of covariance R / w."""
    spectrum = np.abs(np.fft.fftfreq(1024)) <= bandwidth / 2
    source = Autocorrelation(spectrum[None, None] * 1.0, TAPS)
    r = source.among(np.arange(TAPS))
    noise = cases.white(rng, COUNT * TAPS).reshape(COUNT, TAPS) @ np.linalg.cholesky(r).T
    bank = snapshots.new_snapshots(TAPS, 1, 512, np.dtype(np.complex64))
    bank.scalars["filled"], bank.slots[:COUNT] = COUNT, (SAMPLES,) * 3 + (SAMPLES * NOISE_VAR, 1)
    bank.correlations[:COUNT] = SAMPLES * responses @ r.T + np.sqrt(SAMPLES * NOISE_VAR) * noise
    return Evidence(bank, source, 1, 1)


def fading_paths(rng, positions):
    pulses = [JakesChannel(TAPS, 1, 0, 0, 0, delays=[delay]).taps for delay in positions]
    return cases.white(rng, COUNT * len(pulses)).reshape(COUNT, -1) @ pulses / len(pulses) ** 0.5


def search(data, start=(), is_crowded=False):
    start = np.array(start, float)
    return delays.Pursuit(data, 4.0, is_crowded).run(start, 0 * start)


@pytest.mark.parametrize("count", [1, 4, 64])
def test_noise_passes_a_level_within_chernoffs_bound(count):
    powers = np.random.default_rng(0).gamma(count, size=400_000)
    assert np.exp(-5) / 20 < np.mean(evidence(powers, count, 1) > 5) < np.exp(-5)


@pytest.mark.parametrize("bandwidth", [1, 0.3])
def test_searches_in_noise_keep_to_the_false_alarm_rate(bandwidth):
    rng, nothing = np.random.default_rng(0), np.zeros((COUNT, TAPS))
    alarms = [len(search(observed(rng, nothing, bandwidth)).origins) for _ in range(150)]
    assert np.mean(alarms) <= FALSE_ALARM


@pytest.mark.parametrize("seed", range(4))
def test_delays_are_found_well_within_the_resolution(seed):
    rng, truth = np.random.default_rng(seed), [20.3, 21.4, 47.75, 90.5]
    found = search(observed(rng, fading_paths(rng, truth), bandwidth=0.6))
    assert np.sort(found.fit.positions) == pytest.approx(truth, abs=0.02)


def test_a_path_on_a_sample_stays_there():
    rng = np.random.default_rng(0)
    found = search(observed(rng, fading_paths(rng, [20, 31, 64.5]), bandwidth=0.6))
    assert np.sort(found.fit.positions)[:2].tolist() == [20, 31]


def test_a_path_that_no_longer_shows_is_dropped():
    rng = np.random.default_rng(0)
    found = search(observed(rng, fading_paths(rng, [20, 70])), start=[20, 45, 70])
    assert found.origins.tolist() == [0, 2]


def test_a_diffuse_tail_is_noticed_and_only_the_peak_above_it_is_a_path():
    rng = np.random.default_rng(0)
    path = fading_paths(rng, [20])
    tail = 0.03 * cases.white(rng, COUNT * TAPS).reshape(COUNT, TAPS) * (np.arange(TAPS) > 64)
    clean, mixed = observed(rng, path), observed(rng, path + tail)
    assert diffuse_profile(clean, search(clean).leftover) is None
    found = search(mixed, is_crowded=True)
    assert found.fit.positions.tolist() == [20]
    assert diffuse_profile(mixed, found.leftover).sum() == pytest.approx(63 * 0.03**2, rel=0.3)


def test_the_autocorrelation_multiplies_as_its_toeplitz_matrix():
    pole, rng = 0.8 * np.exp(0.7j), np.random.default_rng(0)
    spectrum = np.abs(1 - pole * np.exp(-2j * np.pi * np.fft.fftfreq(1024))) ** -2.0
    source, taps = Autocorrelation(spectrum[None, None], 40), cases.white(rng, 40)
    expected = toeplitz(pole ** np.arange(40)) @ taps
    assert source.times(taps[None])[0] == pytest.approx(expected, abs=1e-3)
    assert source.resolution == pytest.approx((1 + 0.8**2) / (1 - 0.8**2), rel=1e-2)
