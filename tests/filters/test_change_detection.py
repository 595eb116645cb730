# SPDX-License-Identifier: GPL-3.0-or-later
"""Each change detector, on an output that is given rather than learned."""

import numpy as np
import pytest
from filters.streams import source, white
from gnuradio.sparls.filters import change_detection as changes
from gnuradio.sparls.filters.base import record
from gnuradio.sparls.filters.change_detection import DROP_MEMORY, DROP_TAPS, KEEP, WINDOW
from gnuradio.sparls.kernels.delay_line import DelayLine, fill_delay_line
from numba import njit

BEFORE, AFTER, MEMORY = 100, 100, 8  # in windows
X, NOISE = white((2, (BEFORE + AFTER) * WINDOW), 0)


@njit
def judge(scalars, line, at, d, y):
    return [changes.verdict(scalars[0], line, at - n, d[n], y[n]) for n in range(len(d))]


def first_verdict(x, d, y, least_squares=True, drops_harmful_taps=False):
    """The first verdict that is not KEEP, and how many windows after the change it comes."""
    scalars, line = record(**changes.FIELDS), DelayLine(1, 1, changes.HISTORY, np.dtype("c8"))
    changes.tune(scalars, 16, 1 - 1 / (MEMORY * WINDOW), least_squares=least_squares)
    scalars["drops_harmful_taps"] = drops_harmful_taps
    x, d, y = np.array([x, d, y], np.complex64)
    fill_delay_line(line.arrays, line.newest - 1, x[None], d, 0, len(d))
    verdicts = judge(scalars, line.arrays, line.newest - 1, d, y)
    found = np.flatnonzero(verdicts)
    return (verdicts[found[0]], (found[0] + 1) // WINDOW - BEFORE) if len(found) else KEEP


def then(gain):
    return np.repeat([1, gain], [BEFORE * WINDOW, AFTER * WINDOW])


@pytest.mark.parametrize("noise", [1e-3, 1, 30])
def test_nothing_fires_on_steady_signals_at_any_snr(noise):
    assert first_verdict(X, X + noise * NOISE, X, drops_harmful_taps=True) == KEEP


def test_nothing_fires_in_a_pause_a_fade_or_a_change_of_channel():
    assert first_verdict(X * then(1e-4), X * then(1e-4) + 1e-3 * NOISE, X * then(1e-4)) == KEEP
    assert first_verdict(X, X * then(0.03), X) == KEEP
    assert first_verdict(X, X * then(1j), X) == KEEP


def test_a_fall_of_d_alone_drops_the_taps_after_two_windows():
    assert first_verdict(X, X * then(1e-3), X) == (DROP_TAPS, 2)


def test_wrong_taps_after_a_fall_cost_lms_only_its_memory():
    signals = X * then(1e-3), X * then(1e-3j), X * then(1e-3)
    assert first_verdict(*signals) == (DROP_TAPS, 2)
    assert first_verdict(*signals, least_squares=False) == (DROP_MEMORY, 2)


def test_harmful_taps_go_with_no_step_only_on_request():
    assert first_verdict(X, X, X * then(10), False, drops_harmful_taps=True) == (DROP_TAPS, 2)
    assert first_verdict(X, X, X * then(10), False) == KEEP


def test_a_fall_of_both_drops_the_memory_once_it_has_run_out():
    assert first_verdict(*[X * then(1e-3)] * 3) == (DROP_MEMORY, MEMORY)


def test_a_rise_of_d_drops_the_taps_at_once():
    assert first_verdict(X, X * then(1e3), X) == (DROP_TAPS, 1)


def test_a_fall_of_x_alone_may_be_double_talk_for_two_memories():
    d = np.where(then(0), X, NOISE)
    assert first_verdict(X * then(1e-3), d, X * then(1e-3)) == (DROP_TAPS, 2 * MEMORY + 1)


def test_the_end_of_a_tone_drops_the_taps_only_if_they_do_not_fit():
    x = np.where(then(0), source("tone", len(X), 0), X)
    assert first_verdict(x, x + 0.01 * NOISE, x) == KEEP
    assert first_verdict(x, x + 0.01 * NOISE * then(50), x) == (DROP_TAPS, 1)
