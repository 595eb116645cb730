# SPDX-License-Identifier: GPL-3.0-or-later
"""What AutoSparls measures of its signals: a leap of the error, its colour, a steady input."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls.filters.auto import change
from gnuradio.sparls.filters.auto.reference import Reference, colour
from gnuradio.sparls.kernels.vectors import TILE
from scipy import signal


def alarms(levels):
    """The tiles at which noise of these powers raises one."""
    detector = change.new_change()
    detector = detector._replace(windows=detector.windows.view(np.recarray))
    energies = levels * np.random.default_rng(0).gamma(TILE, size=len(levels))
    return np.flatnonzero([change.detected.py_func(detector, e, 1.0, TILE, 1.0) for e in energies])


def test_steady_noise_raises_no_alarm():
    assert len(alarms(np.ones(4000))) == 0


@pytest.mark.parametrize(("rise", "samples"), [(10, 32), (2, 1024), (1.25, 16_384)])
def test_a_smaller_rise_takes_longer_to_notice(rise, samples):
    (found,) = alarms(np.repeat([1, rise], [2048, 768]))
    assert 0 <= found - 2048 < samples / TILE


@pytest.mark.parametrize(("x_pole", "noise_pole"), [(0.8, 0), (0.8, 0.8), (0.8, -0.8)])
def test_the_colour_is_the_noises_density_in_the_band_of_x(x_pole, noise_pole):
    rng = np.random.default_rng(0)
    x, noise = (cases.autoregressive(rng, 50_000, pole) for pole in (x_pole, noise_pole))
    expected = (1 + x_pole * noise_pole) / (1 - x_pole * noise_pole)
    assert colour(x[None], noise) == pytest.approx(expected, rel=0.1)


def test_a_radios_spectrum_is_steady_and_a_sweeps_is_not():
    radio, time = cases.shaped_qpsk(np.random.default_rng(0), 16_384), np.arange(16_384)
    for x, is_steady in ((radio, True), (signal.chirp(time, 0.01, len(time), 0.4), False)):
        reference = Reference(64)
        for stretch in np.split(x, 8):
            reference.measure(stretch[None])
        assert reference.shows_paths(len(x)) == is_steady
