# SPDX-License-Identifier: GPL-3.0-or-later
"""Detects a change in the signals that leaves a filter's memory, or its taps, useless.

After a 60 dB step down, least squares needs 14 memories to outweigh the old samples. A pause looks
like such a step, and there the old samples are all that is worth having. So the energies of x, d,
the output y and the error e are summed over a window, and set against their long-run means:

- `_taps_misfit`: d or y fell, and e is coherent with y. Or e is far above d.
- `_memory_is_stale`: d or y fell, and y has kept up with d for a whole memory since.
- `_gain_has_risen`: d rose against x, and y stayed far behind.
- `_band_has_widened`: narrow input turned wide, and the error rose.

In a pause e is noise that swamps y, so none of them fires.
"""

from typing import Any

import numpy as np

from ..kernels.delay_line import Line, abs2
from ..kernels.jit import rare_step, step
from ..kernels.lanes import SINGLES, conj, load, muladd, total, zeros

KEEP, DROP_MEMORY, DROP_TAPS = 0, 1, 2  # the verdicts; the last drops the memory too

WINDOW = 64  # samples behind one verdict: delay against chance
HISTORY = WINDOW + 2  # samples of the delay line that a verdict reads
_STEP = 1e-4  # the ratio of powers that counts as a step, and not as speech or a fade
_CONFIRMATIONS = 2  # windows in a row in which the taps must misfit: delay against chance
# A share of one signal's power in another that is more than chance. Two unrelated white signals
# pass this coherence with a probability of (1 - 0.25)^63, which is 1e-8.
_SHARE = 0.25
_NARROW = 0.3  # |r(1)|^2 + |r(2)|^2 of narrow input is more: any tone has 0.44, white noise 0.03
_NARROW_WINDOWS = 16  # beyond two memories, for narrow input to count as long
_ERROR_RISE = 10.0  # the rise in the error, against x, that shows taps to be wrong for new input
_HARM = 10.0  # taps that leave this much more than d are quicker dropped than unlearned
_GOOD_FIT = 1e-3  # taps that leave less than this of d are not wrong
_LONG_RUN = 3  # memories in the long-run means, so that they outlast the filter's own of a step
_LONGEST_MEMORY = 1e6  # samples: it stands in for no forgetting
_TINY = 1e-100  # stands in for zero in a logarithm

FIELDS = {
    # Settings. The last two count windows.
    **dict.fromkeys(("least_squares", "drops_harmful_taps"), bool),
    **dict.fromkeys(("long_forgetting", "memory_windows", "fill_windows"), float),
    # This window's sums, and the long-run sums over `long_weight` windows.
    **dict.fromkeys(("sum_d", "sum_y", "sum_e"), float),
    "sum_ye": complex,
    **dict.fromkeys(("long_x", "long_d", "long_y", "long_weight"), float),
    **dict.fromkeys(("samples", "windows"), np.int64),
    # How many windows in a row each condition has held.
    **dict.fromkeys(("misfit_run", "stale_run", "x_fell_run", "narrow_run"), np.int64),
    # The means over a stretch of narrow input, and the windows left in which its end counts.
    **dict.fromkeys(("narrow_x", "narrow_log_error", "last_log_error", "widening_left"), float),
}


def tune(scalars: Any, size: int, forgetting: float, *, least_squares: bool) -> None:
    """Set the :data:`FIELDS` of a filter of ``size`` taps."""
    scalars["least_squares"] = least_squares
    scalars["long_forgetting"] = forgetting ** (WINDOW / _LONG_RUN)
    memory_windows = 1 / WINDOW / max(1 - forgetting, 1 / _LONGEST_MEMORY)
    scalars["memory_windows"] = max(_CONFIRMATIONS, memory_windows)
    scalars["fill_windows"] = 2 + 2 * size / WINDOW  # for a change in x to pass all the taps


@step
def _autocorrelation(line: Line, at: int, lag: int) -> float:
    """The magnitude of the inputs' autocorrelation, over the window."""
    result = 0.0
    for start in range(at, line.num_inputs * line.span, line.span):
        sums = zeros(line.x)
        for i in range(start, start + WINDOW, SINGLES):
            sums = muladd(conj(load(line.x, i)), load(line.x, i + lag), sums)
        result += np.sqrt(abs2(total(sums)))
    return result


@step
def _weight(s: Any) -> float:
    """What a window's sum is multiplied by, to compare with a long-run sum."""
    return float(max(s.long_weight, 1.0))


@step
def _power_fell(s: Any) -> bool:
    return bool(s.sum_d * _weight(s) < _STEP * s.long_d or s.sum_y * _weight(s) < _STEP * s.long_y)


@step
def _d_held_up(s: Any) -> bool:
    return bool(s.sum_d * _weight(s) > _SHARE * s.long_d)


@step
def _y_rivals_d(s: Any) -> bool:
    return bool(s.sum_y > _SHARE * s.sum_d)


@step
def _taps_do_harm(s: Any) -> bool:
    return bool(s.sum_e > _HARM * s.sum_d > 0)


@step
def _error_follows_output(s: Any) -> bool:
    """Whether the coherence ``|sum conj(y) e|^2 / (sum |y|^2 sum |e|^2)`` shows a wrong gain."""
    if not s.sum_e > _GOOD_FIT * s.sum_d > 0:
        return False
    coherence = abs2(s.sum_ye) / (s.sum_y * s.sum_e)
    return bool(coherence > _SHARE if _y_rivals_d(s) else _d_held_up(s) and coherence > 1 - _SHARE)


@step
def _taps_misfit(s: Any) -> bool:
    """Whether the taps have been wrong since a fall in power, or are worse than none."""
    harmful = s.drops_harmful_taps and _taps_do_harm(s) and s.sum_e * _weight(s) > s.long_d
    s.misfit_run = (
        s.misfit_run + 1 if harmful or (_power_fell(s) and _error_follows_output(s)) else 0
    )
    return bool(s.misfit_run >= _CONFIRMATIONS)


@step
def _memory_is_stale(s: Any) -> bool:
    """Whether both signals have been weak for a whole memory, and it is no pause."""
    s.stale_run = s.stale_run + 1 if _power_fell(s) and _y_rivals_d(s) else 0
    return bool(s.stale_run >= s.memory_windows)


@step
def _gain_has_risen(s: Any, sum_x: float) -> bool:
    """Whether d has stepped up against x, and left the output far behind."""
    behind = not _y_rivals_d(s)
    x_fell = behind and _d_held_up(s) and sum_x * _weight(s) < _STEP * s.long_x
    s.x_fell_run = s.x_fell_run + 1 if x_fell else 0
    if s.x_fell_run > 2 * s.memory_windows:  # until then it may be double talk in a pause of x
        return True
    return bool(behind and s.windows > s.fill_windows and _STEP * s.sum_d * _weight(s) > s.long_d)


@step
def _band_has_widened(s: Any, line: Line, at: int, sum_x: float) -> bool:
    """Whether a long stretch of narrow input has just ended, and the taps do not fit the rest."""
    log_error = np.log(max(s.sum_e, _GOOD_FIT / _ERROR_RISE * s.sum_d, _TINY) / max(sum_x, _TINY))
    error_rose = max(log_error, s.last_log_error) > s.narrow_log_error + np.log(_ERROR_RISE)
    s.last_log_error = log_error  # the window in which the input widens may still count as narrow
    colour = _autocorrelation(line, at, 1) ** 2 + _autocorrelation(line, at, 2) ** 2
    if colour > _NARROW * sum_x * sum_x:
        s.narrow_run += 1
        share = max(1 / s.narrow_run, 1 - s.long_forgetting)
        s.narrow_x += share * (sum_x - s.narrow_x)
        s.narrow_log_error += share * (log_error - s.narrow_log_error)
        is_long = s.narrow_run > 2 * s.memory_windows + _NARROW_WINDOWS
        s.widening_left = s.fill_windows if is_long else 0.0
        return False
    s.narrow_run, s.widening_left = 0, s.widening_left - 1
    return bool(s.widening_left > 0 and error_rose and sum_x > _SHARE * s.narrow_x)


@step
def _end_window(s: Any, sum_x: float) -> None:
    s.long_x = s.long_forgetting * s.long_x + sum_x
    s.long_d = s.long_forgetting * s.long_d + s.sum_d
    s.long_y = s.long_forgetting * s.long_y + s.sum_y
    s.long_weight = s.long_forgetting * s.long_weight + 1
    s.windows += 1
    s.samples, s.sum_d, s.sum_y, s.sum_e, s.sum_ye = 0, 0.0, 0.0, 0.0, 0j


@rare_step
def _judge_window(s: Any, line: Line, at: int) -> int:
    misfit, stale = _taps_misfit(s), _memory_is_stale(s)
    # LMS unlearns wrong taps at its usual pace, so it drops them only if they do harm.
    drop_taps = misfit and (s.least_squares or _taps_do_harm(s))
    sum_x = _autocorrelation(line, at, 0) if s.least_squares else 0.0
    if sum_x > 0:
        drop_taps |= _gain_has_risen(s, sum_x) | _band_has_widened(s, line, at, sum_x)
    _end_window(s, sum_x)
    if not (misfit or stale or drop_taps):
        return KEEP
    s.long_x = s.long_d = s.long_y = s.long_weight = s.widening_left = 0.0
    s.windows = s.misfit_run = s.stale_run = s.x_fell_run = 0
    return DROP_TAPS if drop_taps else DROP_MEMORY


@step
def verdict(s: Any, line: Line, at: int, d: Any, y: Any) -> int:
    """Take in the sample at ``at`` and its output, and say what the filter should drop."""
    s.sum_d += abs2(d)
    s.sum_y += abs2(y)
    s.sum_e += abs2(d - y)
    s.sum_ye += y.conjugate() * (d - y)
    s.samples += 1
    return _judge_window(s, line, at) if s.samples == WINDOW else KEEP
