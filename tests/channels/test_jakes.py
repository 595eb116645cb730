# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.sparls.channels import JakesChannel
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats


def white(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(2 * count).astype(np.float32).view(np.complex64)


def gains_of(channel, count):
    return channel.process_with_gains(np.zeros(count))[1].astype(complex)


@pytest.mark.parametrize("doppler", [0.002, 0.02])
def test_every_path_has_the_bessel_autocorrelation(doppler):
    lags = np.arange(int(2 / doppler))
    expected = special.j0(2 * np.pi * doppler * lags)
    measured = []
    for gain in gains_of(JakesChannel(100, 20, doppler, 0, seed=1), int(400 / doppler)).T:
        products = signal.correlate(gain, gain)[len(gain) - 1 + lags]
        measured.append(20 * products / (len(gain) - lags))
    assert np.abs(np.array(measured) - expected).max() < 0.2
    assert np.abs(np.mean(measured, axis=0) - expected).max() < 0.03


def test_fading_gains_are_rayleigh_and_independent():
    gains = gains_of(JakesChannel(100, 5, 0.05, 0, seed=2), 400_000)[::8]
    rayleigh = stats.rayleigh(scale=np.sqrt(0.5 / 5))
    for gain in gains.T:
        assert stats.kstest(np.abs(gain), rayleigh.cdf).statistic < 0.015
    assert np.abs(np.corrcoef(gains.T) - np.eye(5)).max() < 0.05
    assert np.abs(np.corrcoef(np.abs(gains.T)) - np.eye(5)).max() < 0.05
    assert np.sum(np.abs(gains) ** 2, axis=1).mean() == pytest.approx(1, abs=0.02)


def test_static_gains_are_rayleigh_with_uniform_phase():
    taps = JakesChannel(4000, 4000, 0, 0, seed=3).taps
    assert stats.kstest(np.abs(taps), stats.rayleigh(scale=np.sqrt(0.5 / 4000)).cdf).pvalue > 0.01
    assert stats.kstest(np.angle(taps), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


@pytest.mark.parametrize(("num_taps", "num_paths"), [(1, 1), (16, 16), (131, 7)])
def test_a_static_channel_is_a_convolution(num_taps, num_paths):
    channel, x = JakesChannel(num_taps, num_paths, 0, 0, seed=4), white(70_000)
    taps = channel.taps
    assert np.array_equal(np.flatnonzero(taps), channel.delays)
    np.testing.assert_allclose(channel.process(x), np.convolve(x, taps)[: len(x)], atol=1e-5)
    np.testing.assert_allclose(channel.taps, taps, atol=1e-7)


def test_the_output_is_the_reported_gains_plus_the_noise():
    channel, x = JakesChannel(50, 4, 0.01, 0.25, seed=5), white(50_000)
    first = channel.taps[channel.delays]
    d, gains = channel.process_with_gains(x)
    delayed = np.stack([np.pad(x, (k, 0))[: len(x)] for k in channel.delays], axis=1)
    noise = d - (gains * delayed).sum(axis=1)
    np.testing.assert_allclose(gains[0], first, atol=1e-6)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.25, rel=0.02)
    assert abs(np.mean(noise**2)) < 0.01


@given(st.lists(st.integers(0, 70_000), max_size=6))
def test_chunking_changes_no_bit(cuts):
    x = white(70_000)
    whole, cut = (JakesChannel(33, 3, 0.003, 0.1, seed=6) for _ in range(2))
    pieces = [cut.process(piece) for piece in np.split(x, sorted(cuts))]
    assert np.array_equal(np.concatenate(pieces), whole.process(x))


def test_a_new_doppler_changes_the_speed_with_no_jump():
    channel = JakesChannel(20, 3, 0.001, 0, seed=7)
    slow = gains_of(channel, 20_000)
    channel.doppler = 0.004
    fast = gains_of(channel, 20_000)
    assert np.abs(fast[0] - slow[-1]).max() < 0.02
    ratio = np.diff(fast, axis=0).std() / np.diff(slow, axis=0).std()
    assert ratio == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_taps", 0),
        ("num_taps", 10**12),
        ("num_taps", 10.5),
        ("num_paths", 11),
        ("doppler", -0.1),
        ("doppler", 70),
        ("doppler", float("nan")),
        ("noise_var", -1),
        ("noise_var", "loud"),
        ("seed", -1),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    good = {"num_taps": 10, "num_paths": 2, "doppler": 0, "noise_var": 0, "seed": 0}
    with pytest.raises(ValueError, match=name):
        JakesChannel(**{**good, name: value})
