# SPDX-License-Identifier: GPL-3.0-or-later
"""Notices when a change in the signals has left a filter's memory, or its taps, useless.

After a 60 dB step down, least squares needs 14 memories to outweigh the old samples. A pause looks
like such a step, and there the old samples are all that is worth having. The two differ in the
error: in a pause it is noise that swamps the output, and after a step it follows the output.
A long tone does the same in one direction of the taps, where all its power has gone.
"""

from typing import Any

import numpy as np

from ..kernels.delay_line import Line, abs2
from ..kernels.jit import rare_step, step
from ..kernels.lanes import SINGLES, conj, load, muladd, total, zeros

KEEP, DROP_MEMORY, DROP_TAPS = 0, 1, 2  # the verdicts; the last drops the memory too

_WINDOW = 64  # samples behind one verdict: delay against chance
_STEP = 1e-4  # the ratio of powers that counts as a step, and not as speech or a fade
_STRIKES = 2  # windows in a row in which the taps must be wrong
_SHARE = 0.25  # of one signal's power in another, for it to be more than chance
_NARROW = 0.3  # the colour of narrow input is above this: any tone has 0.44, white noise 0.03
_UPSET = 10.0  # the rise in the error, against x, that shows taps to be wrong for new input
_HARM = 10.0  # taps that leave this much more than d are quicker dropped than unlearned
_GOOD_FIT = 1e-3  # taps that leave less than this of d are not wrong
HISTORY = _WINDOW + 2  # samples of the delay line that a verdict reads

FIELDS = {
    **dict.fromkeys(("least_squares", "wary"), bool),  # wary: harmful taps go even with no step
    **dict.fromkeys(("past_fade", "patience", "grace"), float),
    **dict.fromkeys(("sum_d", "sum_y", "sum_e", "past_x", "past_d", "past_y"), float),
    **dict.fromkeys(("past_windows", "narrow_x", "narrow_error", "last_error", "alert"), float),
    **dict.fromkeys(("watched", "windows", "strikes"), np.int64),
    **dict.fromkeys(("quiet_windows", "deaf_windows", "narrow_windows"), np.int64),
    "sum_ye": complex,
}


def tune(scalars: Any, size: int, forgetting: float, *, least_squares: bool) -> None:
    """Set the :data:`FIELDS` of a filter of ``size`` taps."""
    scalars["least_squares"] = least_squares
    scalars["past_fade"] = forgetting ** (_WINDOW / 3)  # outlasts the filter's memory of a step
    scalars["patience"] = max(_STRIKES, 1 / _WINDOW / max(1 - forgetting, 1e-6))
    scalars["grace"] = 2 + 2 * size / _WINDOW  # for a change in x to pass all the taps


@step
def _correlation(line: Line, at: int, lag: int) -> float:
    """The magnitude of the inputs' autocorrelation, over the window."""
    result = 0.0
    for start in range(at, line.num_inputs * line.span, line.span):
        sums = zeros(line.x)
        for i in range(start, start + _WINDOW, SINGLES):
            sums = muladd(conj(load(line.x, i)), load(line.x, i + lag), sums)
        result += np.sqrt(abs2(total(sums)))
    return result


@step
def _has_widened(s: Any, line: Line, at: int, x: float) -> bool:
    """Whether a long stretch of narrow input has just ended, and the taps do not fit the rest."""
    error = np.log(max(s.sum_e, _GOOD_FIT / _UPSET * s.sum_d, 1e-100) / max(x, 1e-100))
    upset = max(error, s.last_error) > s.narrow_error + np.log(_UPSET)
    s.last_error = error  # the window in which the input widens may still count as narrow
    if _correlation(line, at, 1) ** 2 + _correlation(line, at, 2) ** 2 > _NARROW * x * x:
        s.narrow_windows += 1
        share = max(1 / s.narrow_windows, 1 - s.past_fade)
        s.narrow_x += share * (x - s.narrow_x)
        s.narrow_error += share * (error - s.narrow_error)
        s.alert = s.grace if s.narrow_windows > 2 * s.patience + 16 else 0.0
        return False
    s.narrow_windows, s.alert = 0, s.alert - 1
    return s.alert > 0 and upset and x > _SHARE * s.narrow_x


@step
def _gain_has_risen(s: Any, x: float, audible: bool, d_stayed: bool) -> bool:
    """Whether d has stepped up against x, and left the output far behind."""
    past = max(s.past_windows, 1.0)
    deaf = d_stayed and not audible and x * past < _STEP * s.past_x
    s.deaf_windows = s.deaf_windows + 1 if deaf else 0
    if s.deaf_windows > 2 * s.patience:  # until then it may be a second talker in a pause of x
        return True
    return not audible and s.windows > s.grace and _STEP * s.sum_d * past > s.past_d


@rare_step
def _judge(s: Any, line: Line, at: int) -> int:
    past = max(s.past_windows, 1.0)
    fell = s.sum_d * past < _STEP * s.past_d or s.sum_y * past < _STEP * s.past_y
    audible, d_stayed = s.sum_y > _SHARE * s.sum_d, s.sum_d * past > _SHARE * s.past_d
    likeness = abs2(s.sum_ye) / (s.sum_y * s.sum_e) if s.sum_e > _GOOD_FIT * s.sum_d > 0 else 0.0
    wrong = likeness > _SHARE if audible else d_stayed and likeness > 1 - _SHARE
    harmful, loud = s.sum_e > _HARM * s.sum_d > 0, s.sum_e * past > s.past_d
    s.strikes = s.strikes + 1 if (fell and wrong) or (s.wary and harmful and loud) else 0
    s.quiet_windows = s.quiet_windows + 1 if fell and audible else 0
    stale = s.strikes >= _STRIKES or s.quiet_windows >= s.patience
    spoilt = s.strikes >= _STRIKES and (s.least_squares or harmful)
    x = _correlation(line, at, 0) if s.least_squares else 0.0
    if x > 0:
        spoilt |= _gain_has_risen(s, x, audible, d_stayed) | _has_widened(s, line, at, x)

    s.past_x = s.past_fade * s.past_x + x
    s.past_d = s.past_fade * s.past_d + s.sum_d
    s.past_y = s.past_fade * s.past_y + s.sum_y
    s.past_windows = s.past_fade * s.past_windows + 1
    s.windows += 1
    s.watched, s.sum_d, s.sum_y, s.sum_e, s.sum_ye = 0, 0.0, 0.0, 0.0, 0j
    if not (stale or spoilt):
        return KEEP
    s.past_x = s.past_d = s.past_y = s.past_windows = s.alert = 0.0
    s.windows = s.strikes = s.quiet_windows = s.deaf_windows = 0
    return DROP_TAPS if spoilt else DROP_MEMORY


@step
def verdict(s: Any, line: Line, at: int, d: Any, y: Any) -> int:
    """Take in the sample at ``at`` and its output, and say what the filter should drop."""
    s.sum_d += abs2(d)
    s.sum_y += abs2(y)
    s.sum_e += abs2(d - y)
    s.sum_ye += y.conjugate() * (d - y)
    s.watched += 1
    return _judge(s, line, at) if s.watched == _WINDOW else KEEP
