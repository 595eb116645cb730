# SPDX-License-Identifier: GPL-3.0-or-later
"""Each estimator of analysis/, against a batch solver or a closed form."""

import numpy as np
import pytest
from gnuradio.sparls.analysis import fading, statistics
from gnuradio.sparls.analysis.band import Band
from gnuradio.sparls.analysis.distortion import distortion_share
from gnuradio.sparls.analysis.least_squares import Excerpts, convolve, fit
from gnuradio.sparls.analysis.offsets import fit_offsets
from gnuradio.sparls.analysis.paths import find_paths
from gnuradio.sparls.analysis.window import choose_window
from hypothesis import given
from hypothesis import strategies as st
from synthetic_captures import noise

RNG = np.random.default_rng
LAGS = range(-100, 400)
X = noise(RNG(0), 32_768).astype(np.complex64)
TIMES = np.arange(len(X))


def excerpts(d, x=X, rows=8):
    """x and d, which are periodic, cut into rows."""
    size = len(d) // rows
    places = np.arange(0, len(d), size)[:, None] + np.arange(-LAGS[-1], size - LAGS[0])
    d = (d + 0.01 * noise(RNG(1), len(d))).astype(np.complex64).reshape(rows, size)
    return Excerpts(x.take(places, mode="wrap"), d, np.ones(d.shape, bool), LAGS)


def jakes(doppler, count, seed):
    rng = RNG(seed)
    shifts = doppler * np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    return (
        np.exp(2j * np.pi * (np.outer(np.arange(count), shifts) + rng.random(64))).sum(axis=1) / 8
    )


@given(st.integers(1, 700), st.integers(0, 9000))
def test_convolve_is_numpys(taps, more):
    x, h = X[: taps + more], X[-taps:]
    assert np.allclose(convolve(x, h), np.convolve(x, h, "valid"), atol=1e-3)


@pytest.mark.parametrize("band", [1, 0.3])
def test_the_fit_leaves_what_lstsq_leaves(band):
    x = noise(RNG(2), 2048, band).astype(np.complex64)
    data = excerpts(np.roll(x, 3) + (0.3 - 0.2j) * np.roll(x, -5), x, 2)
    columns = np.transpose([np.roll(x, lag) for lag in range(-8, 24)]).astype(complex)
    best = data.d.ravel() - columns @ np.linalg.lstsq(columns, data.d.ravel(), rcond=None)[0]
    found = fit(data, range(-8, 24))
    assert np.var(found.residual) == pytest.approx(np.var(best), rel=0.03)
    assert found.noise_var == pytest.approx(1e-4, rel=0.1)


def test_each_row_gets_its_own_response():
    found = fit(excerpts(np.roll(X, 2) * 1j ** (TIMES // 4096)), range(4), each_row=True)
    assert found.h[:, 2] == pytest.approx(1j ** np.arange(8), abs=1e-3)


@pytest.mark.parametrize(
    ("far", "reach"),
    [
        (0 * X, 16),
        (0.003 * np.roll(X, 300), 301),
        (0.01 * np.roll(X, 300) * np.exp(2j * np.pi * TIMES / 16_384), 301),  # its mean is zero
        (0.01 * np.roll(X, 300) * np.exp(2j * np.pi * TIMES / 2048), 301),  # also in each excerpt
    ],
)
def test_the_window_takes_in_a_weak_path_and_no_noise(far, reach):
    lags = choose_window(excerpts(X + far)).lags
    assert lags.start == -16
    assert reach <= lags.stop <= reach + 12


@pytest.mark.parametrize(
    ("d", "fades"),
    [
        ((X + 0.5 * np.roll(X, 9)) * np.where(TIMES < 16_384, 1, 0.5j), False),  # a step of gain
        (X + 0.5 * np.roll(X, 9) * jakes(2e-4, len(X), 0), True),
        (X * jakes(2e-4, len(X), 1), True),
        (X * (3 + jakes(2e-4, len(X), 1)), True),  # beside a line of sight
        (X + 2 * X[::-1], False),  # a second talker
    ],
)
def test_fading_is_a_change_of_shape_or_a_deep_one_of_level(d, fades):
    data = excerpts(d)
    assert fading.is_fading(data, fit(data, range(-16, 16)), np.array([0, 9])) == fades


def test_the_pulse_pair_estimate_finds_the_centre_of_the_doppler_spectrum():
    d = (X * jakes(1e-4, len(X), 2) + np.roll(X, 9) * jakes(1e-4, len(X), 3)) * np.exp(
        0.001j * TIMES
    )
    found = fading.doppler(excerpts(d), np.array([0, 9]))
    assert found.centre == pytest.approx(0.001 / (2 * np.pi), abs=3e-5)
    assert found.spread == pytest.approx(1e-4 / np.sqrt(2), rel=0.5)


def taps_of(delays, gains, share):
    grid = np.fft.fftfreq(512)
    band = Band.of(1.0 * (np.abs(grid) <= share / 2))
    lines = gains @ np.exp(-2j * np.pi * np.outer(delays, grid))
    return np.fft.ifft(lines * np.clip((0.5 - np.abs(grid)) * 8, 0, 1) ** 2)[:, :128], band


def test_paths_between_samples_and_a_cluster_that_merges():
    gains = noise(RNG(3), 160).reshape(40, 4) * [1, 1, 0.3, 0.1]
    rows, band = taps_of([30.2, 30.9, 50.37, 53.5], gains, 0.4)
    paths = find_paths(rows, band, 1e-8)
    assert band.resolution == pytest.approx(2.5, rel=0.02)
    assert paths.delays == pytest.approx([30.55, 50.37, 53.5], abs=0.2)
    assert paths.delays[1:] == pytest.approx([50.37, 53.5], abs=0.01)
    assert (rows @ paths.pulses)[:, 1:] == pytest.approx(gains[:, 2:], abs=0.01)


def test_noise_is_no_path():
    band = Band.of(np.ones(512))
    rows = [np.eye(1, 256, 20) + 0.01 * noise(RNG(seed), 256) for seed in range(20)]
    assert {tuple(find_paths(row, band, 1e-4).delays) for row in rows} == {(20,)}


def test_statistics_of_the_jakes_spectrum():
    gains = np.transpose([jakes(0.02, 4000, seed) for seed in range(4)])
    turned = gains * np.exp(2j * np.pi * 0.1 * np.arange(4000))[:, None]
    found = statistics.doppler_moments(turned + 0.05 * noise(RNG(4), 4000)[:, None], hop=10)
    assert np.mean(found, axis=0) == pytest.approx([0.01, 0.002 / np.sqrt(2)], rel=0.1)
    # J0(2 pi f t) is one half at 2 pi f t = 1.521.
    assert statistics.coherence_time(gains, 10) == pytest.approx(
        1.521 / (2 * np.pi * 0.002), rel=0.1
    )
    assert statistics.coherence_time(np.ones((100, 1)), 10) is None


@pytest.mark.parametrize("factor", [1, 10])
def test_the_rice_factor(factor):
    assert statistics.rice_factor(np.sqrt(factor) + X) == pytest.approx(factor, rel=0.1)


def test_two_equal_paths_decorrelate_as_a_cosine():
    delays, powers = np.array([5.0, 25.0]), np.ones(2)
    assert statistics.coherence_bandwidth(delays, powers) == pytest.approx(1 / 60, rel=1e-3)
    assert statistics.moments(delays, powers) == (15, 10)
    assert statistics.coherence_bandwidth(delays, np.array([1, 0.1])) is None


@pytest.mark.parametrize(("term", "share"), [(0 * X, 0), (X.conj(), 0.5), (X * abs(X) ** 2, 2 / 3)])
def test_the_share_of_distortion_in_the_residual(term, share):
    data = excerpts(X + 0.01 * term)
    assert distortion_share(data, fit(data, range(4))) == pytest.approx(share, abs=0.03)


def test_each_bursts_offset_is_found_through_its_multipath():
    offsets = np.linspace(-1, 1, 8) * 1e-3
    turns = np.exp(2j * np.pi * np.repeat(offsets, 4096) * TIMES)
    data = excerpts((X + 0.8j * np.roll(X, 7)) * turns)
    found, _, fitted = fit_offsets(data, offsets + 0.3 / 4096)
    assert found == pytest.approx(offsets, abs=1e-7)  # the Cramer-Rao bound is 1.2e-8
    assert fitted.noise_var == pytest.approx(1e-4, rel=0.1)
