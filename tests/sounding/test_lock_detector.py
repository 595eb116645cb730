# SPDX-License-Identifier: GPL-3.0-or-later
"""The lock detector's two tests, on errors that are made by hand."""

import numpy as np
import pytest
from blocks.flowgraphs import noise
from gnuradio.sparls.sounding.lock_detector import FRAME, HOLD, LockDetector

N = 16 * FRAME


def feed(detector, turn, signal, missed=0.0, reference=1):
    """d is a signal plus unit noise. The error has that noise, and ``missed`` times the signal."""
    y, v = signal * noise(N, 2 * turn), noise(N, 2 * turn + 1)
    streams = reference * noise(N), y + v, (v + missed * y).astype(np.complex64)
    locked = detector.observe(streams, turn * N, np.arange(FRAME, N + 1, FRAME))
    return locked, detector.judge()


def test_an_output_that_is_unrelated_to_d_never_locks():
    detector, rng = LockDetector(), np.random.default_rng(0)
    for turn in range(300):
        d, output = noise(N, turn), 10 ** rng.uniform(-3, 0) * noise(N, 1000 + turn)
        detector.observe((d, d, d - output), turn * N, np.zeros(0, int))
        assert detector.judge() is False


def test_a_signal_15_db_below_the_noise_locks_and_stays_so():
    detector = LockDetector()
    assert all(feed(detector, turn, 10 ** (-15 / 20))[1] for turn in range(50))


def test_a_leap_of_the_error_unlocks_at_its_own_frame_and_for_the_hold():
    detector = LockDetector()
    feed(detector, 0, 30)
    locked, well = feed(detector, 1, 30, missed=np.arange(N) // FRAME == 5)
    assert np.flatnonzero(~locked).tolist() == list(range(5, 5 + HOLD // FRAME))
    assert (well, detector.alarm) == (False, None)
    feed(detector, 2, 30, missed=np.arange(N) >= 3 * FRAME)
    assert detector.alarm == 2 * N + 3 * FRAME


def test_a_silent_reference_is_no_evidence():
    detector = LockDetector()
    feed(detector, 0, 30)
    assert feed(detector, 1, 0, reference=0)[1] is None and detector.confirmed


@pytest.mark.parametrize("cause", ["interference", "slip"])
def test_only_an_alarm_that_leaves_the_explained_power_is_excused(cause):
    detector = LockDetector()
    feed(detector, 0, 30)
    y, other = 30 * noise(N, 7), 30 * noise(N, 8)
    d = y + other if cause == "interference" else other
    detector.observe((noise(N), d, d - y), N, np.zeros(0, int))
    assert detector.alarm == N
    assert detector.excuse() == (detector.alarm is None) == (cause == "interference")
