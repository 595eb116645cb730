# SPDX-License-Identifier: GPL-3.0-or-later
"""Says whether a filter explains d, from the powers of d and of the a-priori error.

Two tests run side by side. The quick one flags a frame whose error stands far above the usual, as
after a slip or a step of gain, or from which the signal has gone. The sensitive one sums the
log-likelihood ratio

    N ln(power of d / power of the error)

of "d is the filter's output plus noise" against "d is noise". The output was made without its own
sample of d, so for noise the sum passes t with a probability of at most exp(-t) (Wald's test).
"""

import math
from typing import Any

import numpy as np

from ..filters.base import record
from ..kernels.jit import kernel, step
from ..sync.ambiguity import threshold
from ..sync.power_meter import energy_of

FRAME = 256  # samples: a prompt alarm against the scatter of a power
HOLD = 4 * FRAME  # samples after an alarm until the estimate is trusted again
_ALARM = 4.0  # the rise of the error's power that raises one: small steps against bursty noise
_ALL_CLEAR = 1.6  # and the rise below which it ends: a full recovery against needless restarts
_STRONG = 8.0  # an SNR at which one frame shows that the signal has gone
_SAME = 0.15  # the change in the explained power that still counts as none
_RECENT = 16  # the frames with an alarm that it is measured on
_FLOOR = 1e-5  # an error this far below d raises none, however it rises
_LEVEL_MEMORY = 1 << 17  # samples in which the usual error may halve
_EVIDENCE = threshold(1e-9, 1)  # the sum that declares a lock
_WEAKEST = 2e-3  # the least SNR that holds a lock: weak signals against noticing a loss
_SILENT = 0.01  # a reference below this share of its usual power tells nothing
_SILENCE_MEMORY = (
    1 << 23
)  # samples in which that usual power halves, in case x was only turned down


class LockDetector:
    """Call `observe` on all samples, and `judge` now and then, at the end of a frame.

    Attributes
    ----------
    confirmed
        Whether the sensitive test holds.
    error_power, noise_ratio
        The error's power before the last good judgement, and its ratio to the output's.
    """

    def __init__(self) -> None:
        # Rows: the energy in this frame, that since the last judgement, the usual power, and the
        # running mean power of the frames that raised an alarm. Columns: x, d and the error.
        self._levels = np.zeros((4, 3))
        self._state = record(first_alarm=np.int64, last_alarm=np.int64, alarms=np.int64, wary=bool)
        self._errors = np.zeros(
            2
        )  # the highest frame since the last judgement, and the norm, if known
        self._count = self._judged = 0
        self.error_power, self.noise_ratio = 0.0, 1.0
        self.reset()
        nothing = np.zeros(0, np.complex64)
        self.observe((nothing,) * 3, 0, np.zeros(0, np.int64))

    def reset(self) -> None:
        """Start again, on a new estimate. There is no alarm until its error is known."""
        self._evidence, self.confirmed = 0.0, False
        self._state[0], self._errors[1] = (0, -HOLD, 0, False), 0

    def excuse(self) -> bool:
        """Whether the alarms were of interference: the filter explained as much as ever in them.

        If so, the lock holds, and their error becomes the norm.
        """
        (usual_x, usual_d, usual_error), (x, d, error) = self._levels[2:].tolist()
        count = FRAME * min(self._state["alarms"][0], _RECENT)
        if not (count and self._evidence):
            return False
        expected = (usual_d - usual_error) * x / usual_x
        if abs(d - error - expected) > _SAME * expected + 3 * (2 * expected * error / count) ** 0.5:
            return False
        self._state[0], self.confirmed = (0, -HOLD, 0, False), True
        self._errors[1] = max(self._errors[1], error)
        return True

    @property
    def alarm(self) -> int | None:
        """Where the present run of alarms began, or None."""
        first, last = self._state.item()[:2]
        return first if self._count - last < HOLD else None

    def observe(self, streams: tuple[np.ndarray, ...], start: int, stops: np.ndarray) -> np.ndarray:
        """Take x, d and the error from sample ``start`` on. Return the lock at each stop."""
        x, d, error = (stream.view(np.float32) for stream in streams)
        if not self._count:
            self._judged = start
        self._count, calm = start + len(streams[0]), np.empty(len(stops), bool)
        arguments = (self._state, self._levels, self._errors, x, d, error, start, stops, calm)
        watch_frames.known(None, *arguments)(*arguments)
        return calm & self.confirmed

    def judge(self) -> bool | None:
        """Whether the samples since the last call were undisturbed, and explained by the filter.

        None says that the reference was silent.
        """
        count, (_, sums, usual, _) = self._count - self._judged, self._levels
        x, d, error = (sums / count).tolist()
        sums[:], self._judged, self._state["wary"] = 0, self._count, self.alarm is not None
        peak, self._errors[0] = self._errors[0], 0
        if x <= _SILENT * usual[0]:
            usual[0] *= 0.5 ** (count / _SILENCE_MEMORY)
            return None
        error = max(error, _FLOOR * d)
        score = count * (math.log(d / error) - _WEAKEST) if d else -math.inf
        self._evidence = min(max(self._evidence + score, 0), 2 * _EVIDENCE)
        self.confirmed = self._evidence > (0 if self.confirmed else _EVIDENCE)
        if not self.confirmed or score <= 0 or self._state["last_alarm"][0] > self._count - count:
            return False
        self.error_power, self.noise_ratio = error, error / (d - error)
        # The highest of late, so that an error which comes and goes raises one alarm only.
        faded = self._errors[1] * 0.5 ** (count / _LEVEL_MEMORY) * d / max(usual[1], d)
        self._errors[1] = max(error, peak / 2, faded)
        usual[:], self._state["alarms"] = (x, d, error), 0
        return True


@step
def _is_disturbed(state: Any, levels: np.ndarray, norm: float) -> bool:
    """The quick test of a frame. After a leap, and until the next judgement, it takes less."""
    x, d, error = levels[0, 0] / FRAME, levels[0, 1] / FRAME, levels[0, 2] / FRAME
    usual_x, usual_d, usual_error = levels[2, 0], levels[2, 1], levels[2, 2]
    state.wary |= error > _ALARM * norm * max(d / usual_d, 1)
    expected = (usual_d - usual_error) * x / usual_x
    gone = expected > _STRONG * norm and error > d / 2
    return gone or (state.wary and error > _ALL_CLEAR * norm)


@kernel
def watch_frames(
    states: np.ndarray,
    levels: np.ndarray,
    errors: np.ndarray,
    x: np.ndarray,
    d: np.ndarray,
    error: np.ndarray,
    start: int,
    stops: np.ndarray,
    calm: np.ndarray,
) -> None:
    """Run the quick test, and say at each stop whether HOLD has passed since its last alarm."""
    state, at, stop = states[0], 0, 0
    while 2 * at < len(x):
        end = min(at + FRAME - (start + at) % FRAME, len(x) // 2)
        end = min(end, stops[stop]) if stop < len(stops) else end
        for k, stream in enumerate((x, d, error)):
            energy = energy_of(stream, 2 * at, 2 * end)
            levels[0, k] += energy
            levels[1, k] += energy
        at, now = end, start + end
        if now % FRAME == 0:
            errors[0] = max(errors[0], levels[0, 2] / FRAME)
            if errors[1] and _is_disturbed(state, levels, errors[1]):
                if now - state.last_alarm > HOLD:
                    state.first_alarm = now - FRAME
                state.last_alarm, state.alarms = now, state.alarms + 1
                for k in range(3):
                    levels[3, k] += (levels[0, k] / FRAME - levels[3, k]) / min(
                        state.alarms, _RECENT
                    )
            levels[0, 0] = levels[0, 1] = levels[0, 2] = 0
        if stop < len(stops) and stops[stop] == at:
            calm[stop] = now - state.last_alarm >= HOLD
            stop += 1
