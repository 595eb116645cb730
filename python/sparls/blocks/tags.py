# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator's handling of stream tags."""

from typing import Any

import pmt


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
