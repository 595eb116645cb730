# SPDX-License-Identifier: GPL-3.0-or-later
"""The slide between two responses of a fading channel, against the one that was put in."""

import numpy as np
import pytest
from blocks.flowgraphs import noise
from gnuradio.sparls.sync.autofocus import autofocus

F = np.fft.fftfreq(96)
DENSITY = (np.abs(F) < 0.3) * 1.0
DELAYS = np.array([20, 20.4, 21.7, 33.2, 58.9])  # the first three cannot be resolved


def response(slide, seed, noise_var):
    """With new gains on every path, and nothing of use outside the band."""
    lines = np.exp(-2j * np.pi * np.outer(F, DELAYS + slide)) @ noise(len(DELAYS), seed)
    return np.fft.ifft(lines + np.where(DENSITY, noise_var**0.5, 3) * noise(len(F), seed + 1000))


@pytest.mark.parametrize("noise_var", [1e-4, 1e-2])
def test_it_finds_the_slide_and_does_not_overstate_its_precision(noise_var):
    slides, scores = np.linspace(-2, 2, 30), []
    for seed, slide in enumerate(slides):
        pair = response(0, seed, noise_var), response(slide, seed + 100, noise_var)
        found = autofocus(*pair, DENSITY, 0, 3)
        assert found.value == pytest.approx(slide, abs=noise_var**0.5)
        scores.append((found.value - slide) ** 2 / found.variance)
    assert 0.05 < np.mean(scores) < 1


def test_it_is_exact_without_noise():
    found = autofocus(response(0, 0, 0), response(7.123, 1, 0), DENSITY, 7, 1)
    assert found.value == pytest.approx(7.123, abs=1e-4)


def test_silence_and_a_narrow_band_show_no_slide():
    taps = response(0, 0, 0)
    assert autofocus(taps, 0 * taps, DENSITY, 0, 1) is None
    assert autofocus(taps, taps, (np.abs(F) < 0.02) * 1.0, 0, 1) is None
