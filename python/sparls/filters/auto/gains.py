# SPDX-License-Identifier: GPL-3.0-or-later
"""A Kalman filter on the gains of the paths, updated once in an interval of 1 to 4,096 samples.

At an interval's end, `regressors` has summed G and b. Factor ``G = L D L^H``.
Each column of L is one scalar measurement of the gains' errors, with the noise ``r / D``::

    k = P L_j;   S = r / D_j + L_j^H k;   state += k innovation / S;   P -= k k^H / S

The state holds all gains, then all slopes, then all curvatures, each in a padded row.
"""

from typing import Any

import numpy as np

from ...kernels.delay_line import abs2
from ...kernels.jit import ZERO, rare_step, step
from ...kernels.lanes import (
    DOUBLES,
    Planes,
    conj,
    first,
    get,
    load,
    muladd,
    put,
    total,
    zeros,
)
from ...kernels.vectors import TILE
from . import fading
from .constants import (
    GAIN_PER_UPDATE,
    LEAST_NOISE,
    LONGEST_INTERVAL,
    LONGEST_TURN,
    NOISE_LEAP,
    NOISE_MEMORY,
    OUTLIER,
    SPARE_ACCURACY,
)
from .fading import ENTRIES, MODELS, ORDER, RATES, matrix_at, put_vector, times, vector_at
from .regressors import Gains

_HYSTERESIS = 2.3  # a little over the 2 by which a doubled interval raises the gain
_DEEPEST_PAUSE = 1e6
_RANK = 1e-5  # a pivot this far below its diagonal is rounding


@step
def _eliminate(g: Gains, j: int, pivot: float) -> None:
    """Make column j of G one of L, and take its part out of the later columns and of b."""
    count, column = len(g.paths), j * g.row
    for i in range(0, count, DOUBLES):
        values = load(g.gram, column + i)
        put(g.gram, column + i, (values - first(values, j - i)) * (1 / pivot))
    for c in range(j + 1, count + 1):
        later = c * g.row
        share = get(g.gram, column + c).conjugate() * pivot if c < count else get(g.gram, later + j)
        for i in range((c if c < count else j) // DOUBLES * DOUBLES, count, DOUBLES):
            put(
                g.gram, later + i, muladd(load(g.gram, column + i), -share, load(g.gram, later + i))
            )


@step
def _measure(g: Gains, j: int, rank: int, value: Any, noise: float) -> tuple[float, float]:
    """Learn that ``L_j^H error`` is ``value``, after ``rank`` others that P does not yet know of.

    Return the innovation's power and its variance S. Keep ``k / sqrt(S)``.
    """
    count, size, column = len(g.paths), ORDER * g.row, j * g.row
    for m in range(rank):
        put(g.overlaps, m, -_along(g.kalman_gains, m * size, g.gram, column, count))
    for i in range(0, size, DOUBLES):
        prior = earlier = zeros(g.state)
        for m in range(j, count):
            prior = muladd(load(g.covariance, m * size + i), get(g.gram, column + m), prior)
        for m in range(rank):
            earlier = muladd(load(g.kalman_gains, m * size + i), get(g.overlaps, m), earlier)
        put(g.kalman_gains, rank * size + i, prior + earlier)
    innovation = value - _along(g.gram, column, g.correction, 0, count)
    variance = noise + max(_along(g.gram, column, g.kalman_gains, rank * size, count).real, 0.0)
    scale = 1 / np.sqrt(variance)
    for i in range(0, size, DOUBLES):
        k = load(g.kalman_gains, rank * size + i) * scale
        put(g.kalman_gains, rank * size + i, k)
        put(g.correction, i, muladd(k, innovation * scale, load(g.correction, i)))
    return abs2(innovation), variance


@step
def _along(a: Planes, a_at: int, b: Planes, b_at: int, count: int) -> Any:
    """``a^H b``, in double precision."""
    result = zeros(a)
    for i in range(0, count, DOUBLES):
        result = muladd(conj(load(a, a_at + i)), load(b, b_at + i), result)
    return total(result)


@step
def _correct(g: Gains, rank: int) -> None:
    """Apply all the measurements to the state and to P."""
    row, size, p, k = g.row, ORDER * g.row, g.covariance, g.kalman_gains
    for i in range(0, size, DOUBLES):
        put(g.state, i, load(g.state, i) + load(g.correction, i))
        put(g.correction, i, zeros(g.state))
        for m in range(len(g.paths)):
            a, b, c = vector_at(p, m * size + i, row * size)
            for at in range(0, rank * size, size):
                gain, shares = load(k, at + i), _triple(k, at + m, row)
                a = muladd(gain, -shares[0].conjugate(), a)
                b = muladd(gain, -shares[1].conjugate(), b)
                c = muladd(gain, -shares[2].conjugate(), c)
            put_vector(p, m * size + i, row * size, (a, b, c))


@step
def noise_colour(shared: Any, noise_var: float, x_power: float) -> float:
    """The noise's density in the band of x, over its power.

    In a pause, no possible gain could account for the error. Hum that x and d share then looks
    like a huge gain, so the noise counts for that much more.
    """
    excess = noise_var / (x_power * shared.ceiling + 1e-100)
    return float(shared.colour * min(max(excess, 1.0), _DEEPEST_PAUSE))


@rare_step
def update(g: Gains, shared: Any) -> None:
    """Learn from G and b, which this uses up. Choose the next interval by the Kalman gain."""
    s, count = g.scalars[0], len(g.paths)
    mean = s.error_energy / s.usable
    noise_var = max(shared.noise_var, mean * min(max(s.usable / TILE, 1 / OUTLIER), 1) / NOISE_LEAP)
    unexplained, excess, rank, energy = s.error_energy, 0.0, ZERO, 0.0
    level = shared.d_power  # which is not known until a tile has ended
    for j in range(count):
        own = get(g.gram, j * g.row + j).real
        energy, level = max(energy, own), max(level, own / s.usable * abs2(get(g.state, j)))
        g.transition[j] = _RANK * own  # free until `_advance`
    colour = noise_colour(shared, noise_var, energy / s.usable)
    noise = max(noise_var * colour, LEAST_NOISE * level, 1e-100)
    for j in range(count):
        pivot = get(g.gram, j * g.row + j).real
        if pivot > g.transition[j] and rank < s.usable:
            value = get(g.gram, count * g.row + j) * (1 / pivot)
            _eliminate(g, j, pivot)
            surprise, variance = _measure(g, j, rank, value, noise / pivot)
            unexplained += surprise / variance * noise - abs2(value) * pivot
            excess, rank = excess + variance * pivot / noise - 1, rank + 1
    _correct(g, rank)
    s.noise_sum += max(unexplained, 0.0)
    s.noise_count += s.usable
    if excess > 0:
        s.memory += (count * s.usable / excess - s.memory) * min(s.usable / TILE, 1.0)
    if s.elapsed == s.interval:
        accuracy = shared.d_level / (shared.tiles * TILE) * s.usable / (excess * noise)
        _choose_interval(
            s, excess / max(count, 1) * s.elapsed / s.usable, 0 if shared.growth else accuracy
        )


@step
def _choose_interval(s: Any, gain: float, accuracy: float) -> None:
    """Waiting adds about half the Kalman gain to the error. An accurate estimate can spare more."""
    allowed = GAIN_PER_UPDATE[0]
    if accuracy > SPARE_ACCURACY:
        allowed = min(allowed * np.sqrt(accuracy / SPARE_ACCURACY), GAIN_PER_UPDATE[1])
    if gain > allowed:
        s.interval = max(s.interval // 2, 1)
    elif _HYSTERESIS * gain < allowed:
        s.interval = min(2 * s.interval, LONGEST_INTERVAL)


@step
def follow_noise(s: Any, shared: Any) -> None:
    """Average what the updates have left unexplained, and start again if that has leapt."""
    if s.noise_count < TILE:
        return
    latest = s.noise_sum / s.noise_count
    if not shared.noise_var / NOISE_LEAP < latest < NOISE_LEAP * shared.noise_var:
        s.noise_age = 0
    s.noise_age = min(s.noise_age + s.noise_count, max(NOISE_MEMORY, s.noise_count))
    shared.noise_var += (latest - shared.noise_var) * s.noise_count / s.noise_age
    s.noise_sum = s.noise_count = 0


@step
def _triple(values: Planes, at: int, stride: int) -> Any:
    return get(values, at), get(values, at + stride), get(values, at + 2 * stride)


@rare_step
def _advance(g: Gains, doubling: int) -> None:
    """``state = F state;  P = F P F^T + Q``, over ``2^doubling`` half samples."""
    count, row, size = len(g.paths), g.row, ORDER * g.row
    f, p, base = g.transition, g.covariance, doubling * fading.STRIDE
    for entry in range(ENTRIES):
        for i in range(row):
            f[entry * row + i] = (
                g.table[base + entry * MODELS + g.paths[i].model] if i < count else 0
            )
    for i in range(0, count, DOUBLES):
        rows = matrix_at(f, i, row)
        put_vector(g.state, i, row, times(rows, vector_at(g.state, i, row)))
        for k in range(0, size, row):
            for at in range(k * size + i, (k + count) * size, size):
                put_vector(p, at, row, times(rows, vector_at(p, at, row)))
    for m in range(count):
        own = _triple(f, m, row), _triple(f, 3 * row + m, row), _triple(f, 6 * row + m, row)
        for at in range(m * size, (m + 1) * size, DOUBLES):
            put_vector(p, at, row * size, times(own, vector_at(p, at, row * size)))
        for entry in range(ENTRIES):
            at = (entry // ORDER * row + m) * size + entry % ORDER * row + m
            drive = g.table[base + (ENTRIES + entry) * MODELS + g.paths[m].model]
            put(p, at, get(p, at) + drive * g.paths[m].power)


@step
def variance(g: Gains, i: int) -> float:
    """How unsure entry i of the state is."""
    return float(get(g.covariance, i * (ORDER * g.row + 1)).real)


@step
def _forget(g: Gains, growth: float, ceiling: float) -> None:
    """``P /= forgetting``, unless that leaves some gain less sure than its prior."""
    for i in range(len(g.paths)):
        growth = min(growth, max(ceiling / variance(g, i), 1.0))
    for i in range(0, (ORDER * g.row) ** 2, DOUBLES):
        put(g.covariance, i, load(g.covariance, i) * growth)


@rare_step
def begin_interval(g: Gains, shared: Any) -> None:
    """Carry the state to the centre of the next interval, and let it make the output."""
    s = g.scalars[0]
    if shared.filled % TILE:  # no interval may cross from within a tile into the next
        s.interval = min(s.interval, shared.filled & -shared.filled)
    for i in range(len(g.paths)):  # a slope holds for only so long, even where x teaches nothing
        while s.interval * RATES[g.paths[i].model] > LONGEST_TURN:
            s.interval //= 2
    ahead = min(max(s.lag + s.interval, 0), (1 << fading.DOUBLINGS) - 1)
    for doubling in range(fading.DOUBLINGS if len(g.paths) else 0):
        if ahead >> doubling & 1:
            _advance(g, doubling)
    if shared.growth and len(g.paths):
        growth = min(shared.growth, 1 + 4 / len(g.paths))  # RLS cannot hold a shorter memory
        _forget(g, growth ** (ahead / 2), shared.ceiling)
    s.lag -= ahead
    s.time, s.elapsed, s.usable, s.error_energy = (s.lag + 1) / 2, 0, 0, 0.0
    for i in range(ORDER * g.row):
        put(g.shown, i, get(g.state, i))
    for i in range(0, (len(g.paths) + 1) * g.row, DOUBLES):
        put(g.gram, i, zeros(g.gram))


@rare_step
def symmetrise(g: Gains) -> None:
    """Rounding parts P from its transpose, and nothing else heals that."""
    size, p = ORDER * g.row, g.covariance
    for j in range(size):
        for i in range(j + 1):
            mean = 0.5 * (get(p, j * size + i) + get(p, i * size + j).conjugate())
            put(p, j * size + i, mean)
            put(p, i * size + j, mean.conjugate())
