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

import numpy as np

from ..sync.ambiguity import threshold
from ..sync.power_meter import PowerMeter

FRAME = 256  # samples: a prompt alarm against the scatter of a power
HOLD = 4 * FRAME  # samples after an alarm until the estimate is trusted again
_ALARM = 4.0  # the rise of the error's power that raises one: small steps against bursty noise
_ALL_CLEAR = 1.6  # and the rise below which it ends: a full recovery against needless restarts
_STRONG = 8.0  # an SNR at which one frame shows that the signal has gone
_FLOOR = 1e-5  # an error this far below d raises none, however it rises
_LEVEL_MEMORY = 1 << 17  # samples in which the usual error may halve
_EVIDENCE = threshold(1e-9, 1)  # the sum that declares a lock
_WEAKEST = 2e-3  # the least SNR that holds a lock: weak signals against noticing a loss
_SILENT = 0.01  # a reference below this share of its usual power tells nothing


class LockDetector:
    """Call `observe` on all samples, and `judge` now and then, at the end of a frame.

    Attributes
    ----------
    confirmed
        Whether the sensitive test holds.
    alarm
        Where the present run of alarms began, or None.
    error_power, noise_ratio
        The error's power before the last good judgement, and its ratio to the output's.
    """

    def __init__(self) -> None:
        self._meters = PowerMeter(), PowerMeter(), PowerMeter()
        self._sums, self._frames = np.zeros(3), 0  # of the powers of x, d and the error
        self._usual = np.array([0.0, 1.0, 0.0])
        self.error_power, self.noise_ratio = 0.0, 1.0
        self.reset()

    def reset(self) -> None:
        """Start again, on a new estimate. There is no alarm until its error is known."""
        self._evidence, self._last_alarm = 0.0, -HOLD
        self.confirmed, self._fresh, self._wary = False, True, False
        self.alarm: int | None = None

    def observe(self, streams: tuple[np.ndarray, ...], start: int, stops: np.ndarray) -> np.ndarray:
        """Take x, d and the error from sample ``start`` on. Return the lock at each stop."""
        count = len(streams[0])
        ends = np.arange(FRAME - start % FRAME, count + 1, FRAME)
        powers = np.array([m.measure(v, ends) for m, v in zip(self._meters, streams, strict=True)])
        self._sums += powers.sum(axis=1)
        self._frames += len(ends)
        alarms = [self._last_alarm]
        for at in (start + ends[self._disturbed(*powers)]).tolist():
            if self.alarm is None or at - alarms[-1] > HOLD:
                self.alarm = at - FRAME
            alarms.append(at)
        self._last_alarm = alarms[-1]
        if start + count - self._last_alarm >= HOLD:
            self.alarm = None
        latest = np.take(alarms, np.searchsorted(alarms, start + stops, "right") - 1)
        return self.confirmed & (start + stops - latest >= HOLD)

    def _disturbed(self, x: np.ndarray, d: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Which frames raise an alarm. After one, and until the next judgement, it takes less."""
        usual_x, usual_d, usual_error = self._usual
        if self._fresh:
            return np.zeros(len(error), bool)
        loud = error > _ALARM * usual_error * np.maximum(d / usual_d, 1)
        wary = np.logical_or.accumulate(loud) | self._wary
        self._wary = self._wary or bool(loud.any())
        expected = (usual_d - usual_error) * x / usual_x
        gone = (expected > _STRONG * usual_error) & (error > d / 2)
        return gone | wary & (error > _ALL_CLEAR * usual_error)

    def judge(self, now: int) -> bool | None:
        """Whether the samples since the last call were undisturbed, and explained by the filter.

        None says that the reference was silent.
        """
        count, levels = self._frames * FRAME, self._sums / max(self._frames, 1)
        self._sums, self._frames = np.zeros(3), 0
        self._wary = self.alarm is not None
        x, d, error = levels.tolist()
        if x <= _SILENT * self._usual[0]:
            self._usual[0] *= 0.5 ** (count / _LEVEL_MEMORY / 64)  # or it was only turned down
            return None
        error = max(error, _FLOOR * d)
        score = count * (math.log(d / error) - _WEAKEST) if d else -math.inf
        self._evidence = min(max(self._evidence + score, 0), 2 * _EVIDENCE)
        self.confirmed = self._evidence > (0 if self.confirmed else _EVIDENCE)
        if not self.confirmed or score <= 0:
            return False
        self.error_power, self.noise_ratio = error, error / (d - error)
        if self._last_alarm > now - count:
            return False
        # The highest of late, so that an error which comes and goes raises one alarm only.
        faded = self._usual[2] * 0.5 ** (count / _LEVEL_MEMORY) * min(d / self._usual[1], 1)
        self._usual, self._fresh = np.array([x, d, max(error, faded)]), False
        return True
