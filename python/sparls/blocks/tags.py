# SPDX-License-Identifier: GPL-3.0-or-later
"""Stream tags: those that command the estimator, and those with which a radio hints."""

from typing import Any

import pmt

from ..sounding import Sounder

# A longer leap of rx_time, in seconds, is a clock being set, and no overflow.
LONGEST_GAP = 1.0
_RX_TIME = pmt.intern("rx_time")


class TagRouter:
    """Pass each tag once to every output, and pick out those that command the filter."""

    def __init__(self, block: Any, decimation: int, **keys: Any) -> None:
        self._gateway = block.gateway
        self._decimation = decimation
        self._commands: dict[str, str] = {}
        for command, key in keys.items():
            name = pmt.symbol_to_string(key) if isinstance(key, pmt.pmt_base) else key
            if name is not None and not isinstance(name, str):
                raise ValueError(f"{command}_tag must be a tag's key, as a string, got {key!r}")
            if name:
                self._commands[command] = name

    def route(self, num_inputs: int, num_outputs: int, n: int) -> list[tuple[int, dict[str, bool]]]:
        """Forward the tags of the next ``n`` samples. Return (position, changes), in order.

        Where inputs have the same key at the same sample, the last input's tags stand for all.
        """
        gateway = self._gateway
        tags: list[tuple[int, str, Any]] = []
        seen: set[tuple[int, str]] = set()
        for port in reversed(range(num_inputs)):
            if found := gateway.get_tags_in_window(port, 0, n):
                first = gateway.nitems_read(port)
                found = [(tag.offset - first, str(tag.key), tag) for tag in found]
                tags += [entry for entry in found if entry[:2] not in seen]
                seen.update(entry[:2] for entry in found)
        commands = []
        for position, key, tag in sorted(tags, key=lambda entry: entry[0]):
            for port in range(num_outputs):
                offset = gateway.nitems_written(port) + position // self._decimation
                gateway.add_item_tag(port, offset, tag.key, tag.value, tag.srcid)
            commands += [
                (position, {command: command == "reset" or _is_on(tag.value)})
                for command, name in self._commands.items()
                if name == key
            ]
        return commands


def _is_on(value: Any) -> bool:
    """Every value but False and 0 switches on."""
    if pmt.is_number(value):
        return bool(pmt.to_python(value))
    return not pmt.is_false(value)


class RadioTags:
    """Passes the tags of d to the sounder's output, and reads overflows and retunes from them.

    UHD's source sends ``rx_time``, ``rx_rate`` and ``rx_freq`` at its start, after an overflow and
    after a retune. The samples lost are the time that has passed, less the samples that came.
    """

    def __init__(self, block: Any) -> None:
        self._gateway = block.gateway
        self._tags: list[Any] = []
        self._time: tuple[int, float, int] | None = None  # the last rx_time, and its sample
        self._frequency: float | None = None
        self._rate = 0.0
        self._x_is_timed = False  # then x may have lost samples too, and a gap in d proves little

    def hints(self, n: int) -> list[tuple[int, Any]]:
        """Look at the next ``n`` samples of d. Return (position, tag) for each hint, in order."""
        tags = self._gateway.get_tags_in_window(1, 0, n)
        self._tags = sorted(tags, key=lambda tag: tag.offset)
        first = self._gateway.nitems_read(1) if tags else 0
        return [(tag.offset - first, tag) for tag in self._tags if str(tag.key).startswith("rx_")]

    def act(self, tag: Any, sounder: Sounder) -> None:
        """Give the sounder a hint. One that it has had already, or cannot read, does nothing."""
        try:
            key, value = str(tag.key), pmt.to_python(tag.value)
            if key == "rx_time":
                self._stamp(int(value[0]), float(value[1]), tag.offset, sounder)
            elif key == "rx_rate":
                self._rate = float(value)
            elif key == "rx_freq":
                before, self._frequency = self._frequency, float(value)
                if before not in (None, self._frequency):
                    sounder.retuned()
        except (TypeError, ValueError, LookupError, OverflowError):
            pass

    def _stamp(self, seconds: int, fraction: float, sample: int, sounder: Sounder) -> None:
        before, self._time = self._time, (seconds, fraction, sample)
        if before and not self._x_is_timed:
            lost = (seconds - before[0] + fraction - before[1]) * self._rate - (sample - before[2])
            if 0.5 < lost < LONGEST_GAP * self._rate:
                sounder.skip(round(lost))

    def finish(self, x_count: int, d_count: int, num_outputs: int) -> None:
        """Say how many samples of each input the call has used."""
        gateway = self._gateway
        if not self._x_is_timed:
            self._x_is_timed = bool(gateway.get_tags_in_window(0, 0, x_count, _RX_TIME))
        for tag in self._tags if num_outputs else ():
            if (position := tag.offset - gateway.nitems_read(1)) < d_count:
                offset = gateway.nitems_written(0) + position
                gateway.add_item_tag(0, offset, tag.key, tag.value, tag.srcid)
