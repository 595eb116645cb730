# SPDX-License-Identifier: GPL-3.0-or-later
"""The one definition of the ``taps`` and ``control`` messages."""

import time
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pmt

from .. import checks
from . import wire

TAPS = pmt.intern("taps")
MAX_INTERVAL = 1 << 62
# Taps, and messages, that one call may publish or one recorder have waiting: memory against speed.
BACKLOG_TAPS = 1 << 20
BACKLOG_MESSAGES = 1 << 10
# Seconds to wait for a recorder that has fallen behind.
RECORDER_SECONDS = 0.001

# The blocks that publishers wait for, because a message queue has no back-pressure of its own.
recorders: "weakref.WeakSet[Any]" = weakref.WeakSet()


class Paths(NamedTuple):
    """The paths of several messages. Message j has the first ``counts[j]`` of row j."""

    counts: np.ndarray
    delays: np.ndarray  # float32, in samples from tap 0
    gains: np.ndarray  # of the taps' type


def paths_of(snapshots: Any, rows: Any = slice(None)) -> Paths | None:
    """The paths in some rows of a filter's snapshots, if it finds paths."""
    if snapshots.path_counts is None:
        return None
    return Paths(
        snapshots.path_counts[rows], snapshots.path_delays[rows], snapshots.path_gains[rows]
    )


def taps_messages(
    taps: np.ndarray, fields: Mapping[str, np.ndarray], paths: Paths | None = None
) -> list[Any]:
    """One ``cons(dict, vector)`` for each row of ``taps``, which is complex64 or float32.

    The dict has ``support``, the paths, and an entry for each of ``fields``: an array of counts,
    floats or booleans with a value for each row.
    """
    entries: dict[str, Any] = {**fields, "support": wire.non_zero(taps)}
    if paths is not None:
        entries["path_delays"] = wire.Ragged(paths.counts, np.asarray(paths.delays, np.float32))
        entries["path_gains"] = wire.Ragged(paths.counts, np.asarray(paths.gains, taps.dtype))
    return wire.build(taps, entries)


def read_taps_message(message: Any) -> tuple[np.ndarray, int | None]:
    """The taps, of shape (taps,) or (inputs, taps), and the offset if the message has one."""
    offset, num_inputs = read_count(message, "offset"), read_count(message, "num_inputs")
    taps = wire.to_array(pmt.cdr(message))
    return taps if num_inputs in (None, 1) else taps.reshape(num_inputs, -1), offset


def read_entry(message: Any, name: str) -> Any:
    """One entry of a ``taps`` message as a Python value, or None."""
    if not pmt.is_pdu(message):
        raise ValueError("expected a pair of a dict and a c32vector or f32vector")
    value = pmt.dict_ref(pmt.car(message), pmt.intern(name), pmt.PMT_NIL)
    if pmt.is_integer(value):  # the common cases, sooner
        return pmt.to_long(value)
    return None if pmt.is_null(value) else pmt.to_python(value)


def read_count(message: Any, name: str) -> int | None:
    """An entry that must be a whole number, or None."""
    return checks.optional(checks.whole(0, MAX_INTERVAL))(name, read_entry(message, name))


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
        return checks.whole(0, MAX_INTERVAL)("taps_interval", interval)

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

    def publish(
        self,
        stops: np.ndarray,
        taps: np.ndarray,
        fields: dict[str, np.ndarray],
        paths: Paths | None = None,
    ) -> None:
        """Send a row of ``taps`` for each of ``stops``. The caller then advances ``offset``."""
        if len(stops):
            send = self._gateway.message_port_pub
            for message in taps_messages(taps, {"offset": self.offset + stops, **fields}, paths):
                send(TAPS, message)
