# SPDX-License-Identifier: GPL-3.0-or-later
"""Says whether a filter explains d, from the powers of d and of the a-priori error.

Two tests run side by side. The quick one flags a frame whose error stands far above the usual, as
after a slip or a step of gain. The sensitive one sums the log-likelihood ratio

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
    noise_ratio
        The error's power over the output's, before the last judgement.
    """

    def __init__(self) -> None:
        self._meters = PowerMeter(), PowerMeter(), PowerMeter()
        self._sums, self._frames = np.zeros(3), 0  # of the powers of x, d and the error
        self._usual = np.array([0, 1, math.inf])
        self._evidence, self._last_alarm = 0.0, -HOLD
        self.alarm: int | None = None
        self.confirmed, self.noise_ratio = False, 1.0

    def reset(self) -> None:
        """Start again, on a new estimate."""
        self._evidence, self.confirmed = 0.0, False
        self.alarm, self._last_alarm = None, -HOLD

    def observe(self, streams: tuple[np.ndarray, ...], start: int, stops: np.ndarray) -> np.ndarray:
        """Take x, d and the error from sample ``start`` on. Return the lock at each stop."""
        count = len(streams[0])
        ends = np.arange(FRAME - start % FRAME, count + 1, FRAME)
        powers = np.array([m.measure(v, ends) for m, v in zip(self._meters, streams, strict=True)])
        self._sums += powers.sum(axis=1)
        self._frames += len(ends)
        _, usual_d, usual_error = self._usual
        limits = _ALARM * usual_error * np.maximum(powers[1] / usual_d, 1)
        alarms = [self._last_alarm, *(start + ends[powers[2] > limits]).tolist()]
        for earlier, at in zip(alarms, alarms[1:], strict=False):  # noqa: RUF007
            if self.alarm is None or at - earlier > HOLD:
                self.alarm = at - FRAME
        self._last_alarm = alarms[-1]
        if start + count - self._last_alarm >= HOLD:
            self.alarm = None
        latest = np.take(alarms, np.searchsorted(alarms, start + stops, "right") - 1)
        return self.confirmed & (start + stops - latest >= HOLD)

    def judge(self, now: int) -> bool | None:
        """Whether the samples since the last call were undisturbed, and explained by the filter.

        None says that the reference was silent.
        """
        count, levels = self._frames * FRAME, self._sums / max(self._frames, 1)
        self._sums, self._frames = np.zeros(3), 0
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
        self.noise_ratio = error / (d - error)
        calm = self._last_alarm <= now - count
        if calm or self.alarm is None:
            # The highest of late, so that an error which comes and goes raises one alarm only.
            faded = self._usual[2] * 0.5 ** (count / _LEVEL_MEMORY) * min(d / self._usual[1], 1)
            self._usual = np.array([x, d, max(error, faded if faded < math.inf else 0)])
        return calm
