# SPDX-License-Identifier: GPL-3.0-or-later
"""The warning of the aligner and the sounder that x is not in d."""

from typing import Any

# Samples with no match after which the user is told: a quick hint against a false alarm.
PATIENCE = 1 << 20


class NoMatchWarning:
    """Logs once: when the patience has run out, or at the end of a stream."""

    def __init__(self, logger: Any, max_delay: int) -> None:
        self._logger, self._max_delay, self._warned = logger, max_delay, False

    def check(self, count: int, matched: bool, *, ended: bool = False) -> None:
        """Say that ``count`` samples have passed, and whether they have ever matched."""
        due = count > (0 if ended else PATIENCE + 2 * self._max_delay)
        if due and not (matched or self._warned):
            self._warned = True
            self._logger.warn(
                f"x and d do not match in their first {count} samples: check that d holds "
                f"the reference at the same sample rate, or raise max_delay from {self._max_delay}"
            )
