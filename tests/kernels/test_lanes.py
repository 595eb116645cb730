# SPDX-License-Identifier: GPL-3.0-or-later
"""The vector type and the delay line, against NumPy."""

import numpy as np
import pytest
from filters.streams import DTYPES, white
from gnuradio.sparls.kernels import lanes
from gnuradio.sparls.kernels.delay_line import LOST_D, LOST_X, TAINTED, DelayLine, fill_delay_line
from gnuradio.sparls.kernels.lanes import conj, get, join, load, planes, power, put, split
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal


@njit(error_model="numpy")
def every_operation(source, target, width, scalar):
    a, b, c = load(source, 1), load(source, 19), load(source, 38)  # none on a register's boundary
    put(target, 0 * width, a + b - c)
    put(target, 1 * width, a * conj(b))
    put(target, 2 * width, lanes.muladd(a, scalar, c))
    put(target, 3 * width, 2.0 - a / power(b))
    put(target, 4 * width, lanes.root(power(a)))
    put(target, 5 * width, lanes.larger(power(a), power(b)))
    put(target, 6 * width, lanes.first(a, 1) + lanes.first(b, width + 5) + lanes.zeros(source))
    put(target, 7 * width, lanes.total(a))
    put(target, 7 * width + 1, lanes.largest(power(b)))
    put(target, 7 * width + 2, get(source, 7))


@pytest.mark.parametrize("dtype", [np.complex64, np.float32, np.complex128])
def test_lanes_do_what_numpy_does(dtype):
    width = lanes.DOUBLES if dtype == np.complex128 else lanes.SINGLES
    values, source, target = white(64, 0, dtype), planes(64, dtype), planes(8 * 16, dtype)
    split(values, source)
    target[...] = 9
    untouched = join(target)[7 * width + 3 :]
    every_operation(source, target, width, values[0])
    a, b, c = (values[i : i + width] for i in (1, 19, 38))
    expected = [
        a + b - c,
        a * b.conj(),
        a * values[0] + c,
        2 - a / abs(b) ** 2,
        abs(a),
        np.maximum(abs(a), abs(b)) ** 2,
        a * (np.arange(width) < 1) + b,
        [a.sum(), abs(b).max() ** 2, values[7]],
        untouched,
    ]
    assert_allclose(join(target), np.concatenate(expected), rtol=30 * np.finfo(dtype).eps)


@given(st.integers(0, 3000), st.sampled_from([*DTYPES, np.complex128, np.float64]))
def test_planes_are_zeroed_padded_and_aligned(length, dtype):
    made = planes(length, dtype)
    assert join(made).dtype == dtype
    assert made.shape[-1] >= lanes.padded(length) >= length
    assert not made.any()
    assert all(row.ctypes.data % 64 == 0 for row in np.atleast_2d(made))


@given(
    num_taps=st.sampled_from([1, 17, 9000]),
    num_inputs=st.integers(1, 3),
    dtype=st.sampled_from(DTYPES),
    cuts=st.lists(st.integers(0, 20_000), max_size=5),
    bad_x=st.lists(st.integers(0, 19_999), max_size=3),
    bad_d=st.lists(st.integers(0, 19_999), max_size=3),
)
def test_the_delay_line_holds_the_clean_past(num_taps, num_inputs, dtype, cuts, bad_x, bad_d):
    x, d = white((num_inputs, 20_000), 0, dtype), white(20_000, 1, dtype)
    x[-1, bad_x], d[bad_d] = np.nan, np.inf
    marks = np.zeros(len(d), np.uint8)
    marks[bad_x] |= LOST_X
    marks[bad_d] |= LOST_D
    for n in bad_x:
        marks[n : n + num_taps] |= TAINTED
    clean = [np.nan_to_num(values, posinf=0) for values in (x, d, marks)]

    line, start, lost = DelayLine(num_taps, num_inputs, num_taps, np.dtype(dtype)), 0, 0
    for cut in sorted([*cuts, len(d)]):
        while start < cut:
            stop = min(cut, start + line.make_room())
            lost += fill_delay_line(line.arrays, line.newest - 1, x, d, start, stop)
            line.newest -= stop - start
            count, start = min(stop, stop - start + num_taps), stop
            for held, values in zip(line.recall(line.newest, count), clean, strict=True):
                assert_array_equal(held, values[..., stop - count : stop])
    assert lost == len({*bad_x, *bad_d})
