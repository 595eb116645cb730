# SPDX-License-Identifier: GPL-3.0-or-later
"""The resampler and the mixer against the closed form of a tone."""

import numpy as np
from gnuradio.sparls.sync.oscillator import mix
from gnuradio.sparls.sync.resampler import resample
from hypothesis import given, settings
from hypothesis import strategies as st

quick = settings(max_examples=30, deadline=None, derandomize=True)


def tone(frequency, instants):
    return np.exp(2j * np.pi * frequency * instants)


@quick
@given(st.floats(-0.42, 0.42), st.floats(20, 30), st.floats(0.5, 1.01), st.booleans())
def test_resampling_a_tone(frequency, start, step, real):
    part = np.real if real else np.asarray
    got = resample(part(tone(frequency, np.arange(400))), start, step, 300)
    assert np.abs(got - part(tone(frequency, start + step * np.arange(300)))).max() < 10**-3.1


def test_decimation_removes_what_would_alias():
    n = np.arange(3000)
    got = resample(tone(0.1, n) + tone(0.3, n), 100, 3, 900)
    assert np.abs(got - tone(0.1, 100 + 3 * n[:900])).max() < 1e-3


def test_samples_outside_the_array_are_zero():
    expected = np.pad(np.ones(5), (100, 95))
    assert np.allclose(resample(np.ones(5), -100, 1, 200), expected, atol=1e-6)
    assert not resample(np.ones(5), -1000, 1, 10).any()


@quick
@given(st.floats(-0.5, 0.5), st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_mixing_moves_a_tone(frequency, phase, count):
    n = np.arange(count)
    expected = tone(0.1 + frequency, n) * tone(phase, 1)
    assert np.allclose(mix(tone(0.1, n), frequency, phase), expected, atol=1e-5)
