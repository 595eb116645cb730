# SPDX-License-Identifier: GPL-3.0-or-later
"""A mistake gets one message that names it, and leaves the filter as it was."""

import contextlib
import copy
import signal

import numpy as np
import pytest
from filters.streams import KINDS, build, scene
from gnuradio.sparls.filters import ALGORITHMS
from gnuradio.sparls.kernels.jit import _interruptible

ONES = np.ones(8, np.float32)
NEVER = [np.nan, np.inf, -1, "0.5", 1j, True, [0.5]]
OUT_OF_RANGE = {
    "forgetting": [0, 1.5],
    "gamma": [],
    "noise_var": [0],
    "alpha": [0],
    "iterations": [0, 1.5],
    "step": [0],
}
MISTAKES = {
    "same length, got 8 and 7": lambda f: f.process(ONES, ONES[1:]),
    "x is complex but the filter is real": lambda f: f.process(ONES * 1j, ONES),
    "d is complex but the filter is real": lambda f: f.process(ONES, ONES * 1j),
    "x must have the shape": lambda f: f.process([ONES, ONES], ONES),
    "d must be one stream": lambda f: f.process(ONES, [ONES]),
    "one stream, of shape": lambda f: f.process(1.0, 1.0),
    "x must be an array of numbers": lambda f: f.process(["a"] * 8, ONES),
    "d must be an array of numbers": lambda f: f.process(ONES, None),
    "out must be": lambda f: f.process(ONES, ONES, out=np.empty(8)),
    "as long as d": lambda f: f.process(ONES, ONES, out=np.empty(7, np.float32)),
    "stops must ascend": lambda f: f.trace(ONES, ONES, ONES.copy(), [3, 3]),
    "to 8 at most": lambda f: f.trace(ONES, ONES, ONES.copy(), [9]),
    "taps must have the shape": lambda f: setattr(f, "taps", ONES),
    "taps must be finite": lambda f: setattr(f, "taps", np.full(24, np.nan)),
    "taps is complex": lambda f: setattr(f, "taps", np.full(24, 1j)),
    "no live parameter 'num_taps'": lambda f: f.configure(num_taps=3),
}
every_filter = pytest.mark.parametrize("name", KINDS)


@pytest.fixture
def running(name):
    """A real filter in mid-stream, which must afterwards go on as if nothing had happened."""
    x, d, _ = scene(600, dtype=np.float32)
    f = build(name, dtype=np.float32)
    f.process(x[:300], d[:300])
    untouched = copy.deepcopy(f)
    yield f
    assert f.parameters == untouched.parameters
    np.testing.assert_array_equal(f.process(x[300:], d[300:]), untouched.process(x[300:], d[300:]))


@every_filter
def test_a_refused_call_changes_nothing(running):
    for message, mistake in MISTAKES.items():
        with pytest.raises(ValueError, match=message):
            mistake(running)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_parameter_out_of_range_is_refused_and_takes_no_other_with_it(name, running):
    others = {"forgetting": 0.5} if "forgetting" in running.parameters else {}
    for parameter in running.parameters.keys() & OUT_OF_RANGE.keys():
        for value in NEVER + OUT_OF_RANGE[parameter] + [2] * (name == "nlms"):
            with pytest.raises(ValueError, match=f"{parameter} must be .*, got "):
                build(name, **{parameter: value})
            with pytest.raises(ValueError, match=f"{parameter} must be .*, got "):
                running.configure(**others | {parameter: value})


@every_filter
@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("num_taps", [0, -1, 2.5, "8", None, np.nan]),
        ("num_inputs", [0, 65, 1.5, "2"]),
        ("dtype", [np.complex128, np.int16, "sample"]),
    ],
)
def test_a_filter_of_no_possible_shape_is_refused(name, argument, values):
    arguments = {"num_taps": 8, **build(name).parameters}
    for value in values:
        with pytest.raises(ValueError, match=f"{argument} must be .*, got "):
            KINDS[name](**arguments | {argument: value})


@every_filter
@pytest.mark.parametrize(
    ("x", "message"),
    [(ONES, r"shape \(2, n\)"), (np.ones((8, 2)), r"shape \(2, n\)"), ([ONES, ONES[1:]], "rows")],
)
def test_several_inputs_need_one_row_each(name, x, message):
    with pytest.raises(ValueError, match=message):
        build(name, num_inputs=2).process(x, ONES)


def test_an_unknown_algorithm_is_answered_with_the_known_ones():
    with pytest.raises(ValueError, match="choose from auto, sparls, rls, nlms, lms"):
        build("kalman")


@pytest.mark.parametrize(
    ("name", "value"), [("gamma", 3), ("step", 0.1), ("adapt", "no"), ("forgeting", 1)]
)
def test_an_assignment_that_would_do_nothing_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        setattr(build("auto"), name, value)


def test_ctrl_c_ends_a_compilation_even_if_numba_swallows_it():
    def interrupted():
        with _interruptible(), contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interrupted()
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
