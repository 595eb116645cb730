# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for delay and carrier offset, against known answers and its false-alarm rate."""

import numpy as np
import pytest
from gnuradio.sparls.sync.ambiguity import Ambiguity
from gnuradio.sparls.sync.search import carrier_offset, search
from scipy.signal import lfilter, max_len_seq


def noise(rng, count, band=1.0):
    values = rng.standard_normal(count) + 1j * rng.standard_normal(count)
    values = np.fft.ifft(np.fft.fft(values) * (np.abs(np.fft.fftfreq(count)) <= band / 2))
    return values / values.std()


def turned(values, offset):
    return values * np.exp(2j * np.pi * offset * np.arange(len(values)))


KINDS = {
    "white": noise,
    "narrow": lambda rng, count: noise(rng, count, 0.1),
    "coloured": lambda rng, count: lfilter([1], [1, -0.95], noise(rng, count)),
    "bursty": lambda rng, count: noise(rng, count) * np.repeat(rng.random(count // 100) ** 6, 100),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("delay", "offset"), [(700, 0.05), (-1200, -0.013), (0, 0)])
def test_finds_the_delay_and_the_offset(kind, delay, offset):
    rng = np.random.default_rng(1)
    x = KINDS[kind](rng, 12_000)
    d = turned(np.roll(x, delay) + 0.4j * np.roll(x, delay + 40), offset)
    found = search(x, d + 0.3 * d.std() * noise(rng, len(x)) + 2, (-2000, 2000))
    assert abs(found.delay - delay) <= (kind == "narrow")
    assert found.offset == pytest.approx(offset, abs=5e-6)
    assert delay + 40 in found.paths()


@pytest.mark.parametrize("kind", KINDS)
def test_keeps_to_its_false_alarm_rate(kind):
    rng = np.random.default_rng(2)
    pairs = ((KINDS[kind](rng, 1000), KINDS[kind](rng, 1000)) for _ in range(100))
    assert sum(search(x, d, (-50, 50), false_alarm=0.05) is not None for x, d in pairs) <= 9


def test_scores_of_noise_are_exponential():
    rng = np.random.default_rng(3)
    scores = Ambiguity(noise(rng, 200), noise(rng, 50_000), 0, 49_000).profile(0.01)
    assert scores.mean() == pytest.approx(1, abs=0.05)
    assert np.mean(scores > 4) == pytest.approx(np.exp(-4), rel=0.2)


def test_of_a_looped_codes_equal_peaks_the_nearest_wins():
    x = np.tile(2.0 * max_len_seq(9)[0] - 1, 20) + 0j
    found = search(x, turned(np.roll(x, 100), 0.02), (-2000, 2000), near=1000)
    assert (found.delay, found.offset) == (100 + 2 * 511, pytest.approx(0.02, abs=1e-6))


def test_a_chirp_is_not_given_an_offset_for_a_delay():
    x = np.exp(1j * np.pi * 0.8 * (np.arange(4000) - 2000) ** 2 / 4000)
    found = search(x, np.pad(x, (900, 500)))
    assert (found.delay, found.offset) == (900, pytest.approx(0, abs=1e-5))


def test_finds_a_short_word_in_traffic():
    rng = np.random.default_rng(4)
    traffic = noise(rng, 10_000)
    found = search(traffic[4000:4064], turned(traffic, 0.03) + 0.1 * noise(rng, 10_000))
    assert (found.delay, found.offset) == (4000, pytest.approx(0.03, abs=1e-3))


@pytest.mark.parametrize("taps", [1, 64, 2048])
def test_offset_through_a_dense_channel_on_the_second_input(taps):
    rng = np.random.default_rng(5)
    x = np.array([noise(rng, 4095 + taps) for _ in range(2)])
    d = turned(np.convolve(x[1], noise(rng, taps + 1)[:taps], "valid"), -0.02)
    assert carrier_offset(x, d) == pytest.approx(-0.02, abs=4e-5)
    assert carrier_offset(x[0], d) is None


@pytest.mark.parametrize("d", [np.zeros(500), np.ones(500), np.full(500, np.nan), np.ones(0)])
def test_nothing_is_found_in_no_signal(d):
    assert search(noise(np.random.default_rng(6), 500), d) is None
