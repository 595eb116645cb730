# SPDX-License-Identifier: GPL-3.0-or-later
"""What every filter does alike."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from filters.streams import (
    DTYPES,
    KINDS,
    above_noise_db,
    build,
    channel,
    db,
    nmse_db,
    received,
    scene,
    through,
    white,
)
from gnuradio import sparls
from gnuradio.sparls.filters import Filter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = [
    pytest.mark.parametrize("name", KINDS),
    pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*skipped NaN"),
]
both_types = pytest.mark.parametrize("dtype", DTYPES)


@both_types
@pytest.mark.parametrize("num_taps", [1, 2, 15, 16, 17, 70])
def test_it_learns_taps_that_convolve_x_into_d(name, num_taps, dtype):
    x, d, taps = scene(6000, num_taps, dtype)
    f = build(name, num_taps, dtype)
    error = f.process(x, d)
    assert isinstance(f, getattr(sparls, type(f).__name__, Filter))
    assert (error.dtype, f.taps.dtype, f.taps.shape) == (dtype, dtype, (num_taps,))
    slack = 10 if name == "nlms" and num_taps < 3 else 0  # it often divides by almost nothing
    assert above_noise_db(error[-1000:]) < 1.5 + slack
    assert nmse_db(f.taps, taps) < -30 + slack
    assert_array_equal(f.support, np.flatnonzero(f.taps))


@both_types
def test_the_error_is_a_priori(name, dtype):
    x, d, _ = scene(700, dtype=dtype)
    f = build(name, dtype=dtype)
    assert f.process(x[:500], d[:500])[0] == d[0]
    for n in range(500, 700):
        expected = d[n] - f.taps @ x[n : n - 24 : -1]
        assert abs(f.process(x[n : n + 1], d[n : n + 1])[0] - expected) < 1e-5


@given(
    dtype=st.sampled_from(DTYPES),
    num_inputs=st.integers(1, 2),
    num_paths=st.sampled_from([2, 20]),
    cuts=st.lists(st.integers(0, 9000), max_size=12),
    single=st.integers(0, 8900),
)
def test_chunking_changes_no_bit(name, dtype, num_inputs, num_paths, cuts, single):
    shape = {"num_inputs": num_inputs, "num_paths": num_paths}
    x, d, _ = scene(9000, 20, dtype, **shape)
    d[3000:] = scene(9000, 20, dtype, **shape | {"num_paths": 3})[1][3000:] * 1e-3
    x[..., 3000:] *= 1e-3
    x[..., 2000], d[5000] = np.nan, np.inf
    whole, cut = (build(name, 20, dtype, num_inputs=num_inputs) for _ in range(2))
    cuts = sorted([*cuts, *range(single, single + 20)])
    pieces = map(cut.process, np.split(x, cuts, axis=-1), np.split(d, cuts))
    assert np.concatenate(list(pieces)).tobytes() == whole.process(x, d).tobytes()
    assert cut.taps.tobytes() == whole.taps.tobytes()
    assert (cut.status(), cut.skipped) == (whole.status(), 2)


def test_any_array_of_numbers_will_do_and_none_is_changed(name):
    x, d = np.random.default_rng(0).integers(-1, 2, (2, 300))
    expected = build(name).process(x.astype(np.complex64), d.astype(np.complex64))
    frozen = np.array([x, d], np.complex64)
    frozen.flags.writeable = False
    strided = np.array([x, d], np.complex64).T.copy().T
    for pair in ((x, d), (list(x), tuple(d)), (x + 0j, d.astype(">f4")), frozen, strided):
        assert_array_equal(build(name).process(*pair), expected)
        assert_array_equal(pair, [x, d])
    assert build(name).process([], []).shape == (0,)


@pytest.mark.parametrize("target", ["new", "x", "d"])
def test_out_takes_the_error_and_may_be_an_input(name, target):
    x, d, _ = scene(9000)
    expected = build(name).process(x, d)
    out = {"new": np.empty_like(d), "x": x, "d": d}[target]
    assert build(name).process(x, d, out=out) is out
    assert_array_equal(out, expected)


def test_what_it_returns_are_copies(name):
    x, d, _ = scene(1000)
    f = build(name)
    f.process(x, d)
    before = copy.deepcopy((f.taps, f.support, f.parameters))
    f.taps[:], f.support[:] = 7, 0
    f.parameters.clear()
    np.testing.assert_equal((f.taps, f.support, f.parameters), before)


@both_types
@pytest.mark.parametrize("num_paths", [3, 24])
def test_held_taps_filter_but_do_not_move(name, num_paths, dtype):
    x, d, _ = scene(16_000, dtype=dtype, num_paths=num_paths)
    new_taps = channel(24, 3, 5, dtype)
    d[2000:] = received(x, new_taps)[2000:]
    f = build(name, dtype=dtype)
    f.process(x[:2000], d[:2000])
    f.adapt, held = False, f.taps
    error = f.process(x[2000:5000], d[2000:5000])
    assert_array_equal(f.taps, held)
    assert_allclose(error, (d - through(x, held))[2000:5000], atol=1e-5)
    f.adapt = True
    f.process(x[5000:], d[5000:])
    assert nmse_db(f.taps, new_taps) < -30


@pytest.mark.parametrize("level", [0, 1e-3, 1e3])
def test_bursts_add_up_whatever_it_is_held_through_between_them(name, level):
    x, _, taps = scene(60_000)
    held = np.arange(len(x)) % 5000 >= 300
    x[np.roll(held, 30) & np.roll(held, -60)] *= level
    d = received(x, taps)
    f = build(name)
    for start in range(0, len(x), 5000):
        for f.adapt, part in (
            (True, slice(start, start + 300)),
            (False, slice(start + 300, start + 5000)),
        ):
            f.process(x[part], d[part])
    assert nmse_db(f.taps, taps) < -30


@both_types
def test_reset_gives_a_new_filter_with_the_same_parameters(name, dtype):
    f, new = build(name, dtype=dtype), build(name, dtype=dtype)
    f.process(*scene(3000, dtype=dtype, num_paths=24, seed=1)[:2])
    f.reset()
    assert not f.taps.any()
    assert f.parameters == new.parameters
    x, d, _ = scene(1000, dtype=dtype)
    assert_array_equal(f.process(x, d), new.process(x, d))


@both_types
@pytest.mark.parametrize("num_paths", [3, 32])
@pytest.mark.parametrize("start", [0, 700])
def test_it_starts_from_given_taps(name, start, num_paths, dtype):
    x, d, taps = scene(4000, 32, dtype, num_paths=num_paths)
    f = build(name, 32, dtype)
    f.process(x[:start], -d[:start])
    f.taps = taps
    assert_array_equal(f.taps, taps)
    error = f.process(x[start:], d[start:])
    assert db(error[:150], d) < -20
    assert above_noise_db(error[-1000:]) < 1.5


def test_wrong_given_taps_are_unlearned(name):
    x, d, taps = scene(10_000)
    d[:10] *= 1e-9  # a quiet start is no sign of divergence
    f = build(name, **{"alpha": 7e-4} if name == "sparls" else {})
    f.taps = channel(24, 24, 9)
    f.process(x, d)
    assert nmse_db(f.taps, taps) < -30


@both_types
@pytest.mark.parametrize("num_inputs", [1, 2])
def test_trace_is_process_with_a_look_at_each_stop(name, num_inputs, dtype):
    x, d, _ = scene(9000, 10, dtype, num_inputs=num_inputs, num_paths=8)
    stops = [1, 2, 17, 500, 8192, 8999]
    traced, f = (build(name, 10, dtype, num_inputs=num_inputs) for _ in range(2))
    error = np.empty_like(d)
    taps, status = traced.trace(x, d, error, stops)
    for row, (start, stop) in enumerate(zip([0, *stops], [*stops, 9000], strict=True)):
        assert_array_equal(error[start:stop], f.process(x[..., start:stop], d[start:stop]))
        if row < len(stops):
            assert_allclose(taps[row], f.taps.ravel(), atol=1e-6)
            assert {key: values[row] for key, values in status.items()} == pytest.approx(f.status())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
@pytest.mark.parametrize(("num_paths", "dtype"), [(3, np.complex64), (24, np.float32)])
def test_a_copy_carries_on_bit_for_bit_and_by_itself(name, num_paths, dtype, clone):
    x, d, _ = scene(10_000, dtype=dtype, num_paths=num_paths)
    f = build(name, dtype=dtype)
    f.process(x[:777], d[:777])
    other = clone(f)
    assert_array_equal(other.process(x[777:], d[777:]), f.process(x[777:], d[777:]))
    assert repr(other) == repr(f)


def test_a_live_parameter_acts_like_one_given_at_the_start(name):
    x, d, _ = scene(1000)
    change = {"step": 0.02} if "lms" in name else {"forgetting": 0.97}
    by_attribute, by_call, given_first = build(name), build(name), build(name, **change)
    setattr(by_attribute, *next(iter(change.items())))
    by_call.configure(**change)
    expected = given_first.process(x, d)
    assert not np.array_equal(build(name).process(x, d), expected)
    assert_array_equal(by_attribute.process(x, d), expected)
    assert_array_equal(by_call.process(x, d), expected)


@both_types
@pytest.mark.parametrize("num_inputs", [2, 5])
def test_correlated_inputs_are_told_apart(name, num_inputs, dtype):
    x = white((num_inputs, 12_000), 0, dtype)
    x[1:] = 0.7 * x[0] + 0.51**0.5 * x[1:]
    taps = channel((num_inputs, 11), 6, 0, dtype)
    f = build(name, 11, dtype, num_inputs=num_inputs)
    f.process(x, received(x, taps))
    assert f.taps.shape == (num_inputs, 11)
    assert nmse_db(f.taps, taps) < -30
    assert set(np.flatnonzero(taps)) <= set(f.support)


def test_a_silent_input_does_not_hold_up_the_others(name):
    x, _, taps = scene(8000, 10, num_inputs=2, num_paths=8)
    x[0] = 0
    f = build(name, 10, num_inputs=2)
    f.taps = -taps
    f.process(x, received(x, taps))
    assert nmse_db(f.taps[1], taps[1]) < -28


def test_one_input_may_come_as_one_row(name):
    x, d, _ = scene(500)
    assert_array_equal(build(name, num_inputs=1).process(x[None], d), build(name).process(x, d))


@pytest.mark.parametrize("num_inputs", [1, 4])
def test_a_length_past_the_limit_is_refused_before_any_allocation(name, num_inputs):
    most = KINDS[name].max_taps // num_inputs
    assert most * num_inputs >= (65_536 if name == "auto" else 8192)
    parameters = build(name).parameters
    tracemalloc.start()
    for num_taps in (most + 1, 10**12):
        with pytest.raises(ValueError, match=f"num_taps must be .* to {most},"):
            KINDS[name](num_taps, num_inputs=num_inputs, **parameters)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


def test_the_longest_filter_runs(name):
    num_taps = KINDS[name].max_taps
    f = build(name, num_taps, np.float32)
    taps = np.zeros(num_taps, np.float32)
    taps[[2, -1]] = 1
    f.taps, f.adapt = taps, False
    x = white(20, 0, np.float32)
    assert_allclose(f.process(x, np.zeros(20)), -through(x, taps[:3]), atol=1e-6)
