# SPDX-License-Identifier: GPL-3.0-or-later
"""The one definition of the ``taps`` and ``control`` messages.

Every call into the PMT bindings costs about a microsecond, and a vector costs far more. So taps
messages are laid out in PMT's wire format, many at a time, and each is made by a single call.
"""

import time
import weakref
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pmt

from .guard import whole_number
from .kernels import lay_out

TAPS = pmt.intern("taps")
OFFSET = pmt.intern("offset")
NUM_INPUTS = pmt.intern("num_inputs")
MAX_INTERVAL = 1 << 62
# Taps, and messages, that one call may publish or one recorder have waiting: memory against speed.
BACKLOG_TAPS = 1 << 20
BACKLOG_MESSAGES = 1 << 10
# Seconds to wait for a recorder that has fallen behind.
RECORDER_SECONDS = 0.001

# Type codes of the wire format, from pmt_serial_tags.h. Its numbers are big-endian.
_ENTRY, _PAIR, _SYMBOL, _END = b"\x09", b"\x07", b"\x02", b"\x06"
_INT64, _DOUBLE = b"\x0d", b"\x04"
_S32VECTOR, _F32VECTOR, _C32VECTOR = b"\x0a\x05", b"\x0a\x08", b"\x0a\x0a"
_VECTOR_HEADER_SIZE = 8  # the type, a 32-bit length, a count of padding bytes and one such byte
_PADDING = b"\x01\x00"

# The blocks that publishers wait for, because a message queue has no back-pressure of its own.
recorders: "weakref.WeakSet[Any]" = weakref.WeakSet()


def taps_messages(taps: np.ndarray, fields: Mapping[str, np.ndarray]) -> list[Any]:
    """One ``cons(dict, vector)`` for each row of ``taps``, which is complex64 or float32.

    The dict has ``support`` and an entry for each of ``fields``, an int64 or float64 array with a
    value for each row.
    """
    count, size = taps.shape
    heads = _head_template(tuple((name, v.dtype.kind) for name, v in fields.items())).repeat(count)
    for name, values in fields.items():
        heads[name] = values
    vector = _C32VECTOR if taps.dtype.kind == "c" else _F32VECTOR
    middle = np.frombuffer(bytearray(_END + vector + size.to_bytes(4, "big") + _PADDING), np.uint8)
    length_at = heads.itemsize - len(_PADDING) - 4
    rows = heads.view(np.uint8).reshape(count, heads.itemsize)
    wires = lay_out(rows, length_at, middle, np.ascontiguousarray(taps))
    return list(map(pmt.deserialize_str, wires))


@lru_cache
def _head_template(fields: tuple[tuple[str, str], ...]) -> np.ndarray:
    """A record of a message's bytes up to the support's indices, with a named slot a value."""
    slots = [(name, *((_INT64, ">i8") if k == "i" else (_DOUBLE, ">f8"))) for name, k in fields]
    data, offsets = _PAIR, []
    for name, code, number in [*slots, ("support", _S32VECTOR, ">u4")]:
        data += _ENTRY + _PAIR + _SYMBOL + len(name).to_bytes(2, "big") + name.encode() + code
        offsets.append((name, number, len(data)))
        data += bytes(np.dtype(number).itemsize)
    data += _PADDING
    layout, end = [], 0
    for name, number, offset in offsets:
        layout += [(f"before {name}", f"V{offset - end}"), (name, number)]
        end = offset + np.dtype(number).itemsize
    return np.frombuffer(data, [*layout, ("padding", f"V{len(_PADDING)}")])


def read_taps_message(message: Any) -> tuple[np.ndarray, int | None]:
    """The taps, of shape (taps,) or (inputs, taps), and the offset if the message has one."""
    vector = pmt.cdr(message) if pmt.is_pair(message) else message
    if not (pmt.is_pdu(message) and (pmt.is_c32vector(vector) or pmt.is_f32vector(vector))):
        raise ValueError("expected a pair of a dict and a c32vector or f32vector")
    dtype = ">c8" if pmt.is_c32vector(vector) else ">f4"
    taps = np.frombuffer(pmt.serialize_str(vector), dtype, offset=_VECTOR_HEADER_SIZE)
    offset, num_inputs = (_whole_entry(pmt.car(message), key) for key in (OFFSET, NUM_INPUTS))
    return taps if num_inputs in (None, 1) else taps.reshape(num_inputs, -1), offset


def _whole_entry(entries: Any, key: Any) -> Any:
    value = pmt.dict_ref(entries, key, pmt.PMT_NIL)
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_null(value):
        return None
    return whole_number(pmt.symbol_to_string(key), pmt.to_python(value), 0, MAX_INTERVAL)


def read_control(message: Any) -> dict[str, Any]:
    """The changes in a dict, or in one pair of a name and a value, as Qt's widgets send."""
    try:
        if pmt.is_pair(message) and pmt.is_symbol(pmt.car(message)):
            changes = {pmt.to_python(pmt.car(message)): pmt.to_python(pmt.cdr(message))}
        else:
            changes = {} if pmt.is_null(message) else pmt.to_python(message)
    except (ValueError, TypeError, RuntimeError):
        changes = None
    if not (isinstance(changes, dict) and all(isinstance(name, str) for name in changes)):
        raise ValueError(f"expected a dict of names and values, got {str(message)[:80]}")
    return changes


class TapsPort:
    """A block's ``taps`` output, and the count of samples that says when a message is due."""

    def __init__(self, block: Any, interval: int, size: int) -> None:
        self._gateway = block.gateway
        self._gateway.message_port_register_out(TAPS)
        self._backlog = min(BACKLOG_MESSAGES, max(1, BACKLOG_TAPS // size))
        self.interval = self.checked(interval)
        self.offset = 0
        self.heard = False

    @staticmethod
    def checked(interval: int) -> int:
        """Validate an interval. 0 turns the messages off."""
        return whole_number("taps_interval", interval, 0, MAX_INTERVAL)

    def room(self) -> int:
        """How many samples the block may take now: 0 while a recorder is catching up."""
        subscribers = self._gateway.message_subscribers(TAPS)
        self.heard = bool(self.interval) and not pmt.is_null(subscribers)
        if not self.heard:
            return MAX_INTERVAL
        for recorder in tuple(recorders):
            behind = recorder.running and recorder.nmsgs(TAPS) > self._backlog
            if behind and pmt.is_pair(pmt.assq(recorder.alias_pmt(), subscribers)):
                time.sleep(RECORDER_SECONDS)
                return 0
        return self._backlog * self.interval

    def stops(self, n: int) -> np.ndarray:
        """After how many of the next ``n`` samples each message is due."""
        if not self.heard:
            return np.zeros(0, np.int64)
        first = self.interval - self.offset % self.interval
        return np.arange(first, n + 1, self.interval, dtype=np.int64)

    def publish(self, stops: np.ndarray, taps: np.ndarray, fields: dict[str, np.ndarray]) -> None:
        """Send a row of ``taps`` for each of ``stops``. The caller then advances ``offset``."""
        if len(stops):
            send = self._gateway.message_port_pub
            for message in taps_messages(taps, {"offset": self.offset + stops, **fields}):
                send(TAPS, message)
