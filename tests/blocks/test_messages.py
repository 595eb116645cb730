# SPDX-License-Identifier: GPL-3.0-or-later
"""The ``taps`` message, against the PMT library's own constructors."""

import numpy as np
import pmt
import pytest
from blocks.flowgraphs import noise
from gnuradio.sparls.blocks import wire
from gnuradio.sparls.blocks.messages import Paths, read_taps_message, taps_messages
from hypothesis import given
from hypothesis import strategies as st


@given(
    size=st.integers(1, 70),
    rows=st.integers(0, 4),
    offset=st.integers(0, 2**62),
    dtype=st.sampled_from([np.complex64, np.float32]),
    density=st.floats(0, 1),
)
def test_messages_are_what_the_pmt_library_would_build(size, rows, offset, dtype, density):
    taps = noise(rows * size, dtype=dtype).reshape(rows, size)
    taps *= np.random.default_rng(size).random(taps.shape) < density  # leaves some -0.0
    index = np.arange(rows)
    fields = {"offset": np.full(rows, offset), "power": index / 3, "locked": index % 2 == 1}
    gains = noise(rows * 3, 1, dtype).reshape(rows, 3)
    messages = taps_messages(taps, fields, Paths(index, abs(gains), gains))
    for row, message in zip(range(rows), messages, strict=True):
        entries = {
            "path_gains": gains[row, :row],
            "path_delays": abs(gains[row, :row]),
            "support": np.flatnonzero(taps[row]).astype(np.int32),
            "locked": row % 2 == 1,
            "power": row / 3,
            "offset": offset,
        }
        expected = pmt.cons(pmt.to_pmt(entries), pmt.to_pmt(taps[row]))
        assert pmt.is_pdu(message)
        assert pmt.equal(message, expected)
        read, at = read_taps_message(expected)
        assert (read.tolist(), at) == (taps[row].tolist(), offset)


@pytest.mark.parametrize("code", [wire._INT64, wire._UINT64], ids=["64-bit long", "32-bit long"])
def test_the_offset_does_not_wrap(code, monkeypatch):
    monkeypatch.setattr(wire, "COUNT", code)
    monkeypatch.setattr(wire, "_head", wire._head.__wrapped__)
    [message] = taps_messages(np.ones((1, 2), np.float32), {"offset": np.array([2**40 + 1])})
    offset = pmt.dict_ref(pmt.car(message), pmt.intern("offset"), pmt.PMT_NIL)
    assert pmt.is_uint64(offset) == (code == wire._UINT64)
    assert pmt.to_uint64(offset) == read_taps_message(message)[1] == 2**40 + 1


def test_complex_vectors_in_the_wire_format_of_gnu_radio_3_10_1(monkeypatch):
    """There each value is one 64-bit word, whose bytes are reversed as a whole."""
    taps = np.complex64([[1 + 2j, -3 + 0.5j]])
    old, vector = taps.view("<u8").astype(">u8").tobytes(), pmt.to_pmt(taps[0])
    monkeypatch.setattr(wire, "IMAGINARY_FIRST", True)
    monkeypatch.setattr(pmt, "deserialize_str", bytes)
    monkeypatch.setattr(pmt, "serialize_str", lambda _: bytes(8) + old)
    assert taps_messages(taps, {})[0].endswith(old)
    np.testing.assert_array_equal(wire.to_array(vector), taps[0])
