# SPDX-License-Identifier: GPL-3.0-or-later
"""How fast each path fades, which sets the memory of its gain.

The gains plus the error's correlation with each regressor are a noisy observation of the true
gains, whatever the tracker has done. Paths too close to tell apart are observed together::

    observed = (G + ridge)^-1 (G gains + b)

A small Kalman filter for each fading model predicts that observation, all models side by side in
the lanes. A path takes the model that has predicted best, leaning towards what the others say.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import (
    DOUBLES,
    Planes,
    get,
    larger,
    largest,
    load,
    muladd,
    planes,
    power,
    put,
    zeros,
)
from ..base import record
from . import fading, gains, regressors
from .constants import (
    LONGEST_TURN,
    PEER_PRESSURE,
    POOLING,
    POWER_MEMORY,
    SCORE_MEMORY,
    STILL_BONUS,
    STILL_POWER_MEMORY,
    TERM_DRIFT,
    WORST_SCORE,
)
from .fading import ENTRIES, MODELS, ORDER, RATES, STILL, matrix_at, put_vector, times, vector_at
from .state import wide

_FAR = 3  # rungs: a path that moves up this many was too sure of its gain

OBSERVER = np.dtype(
    [
        ("noise", float),  # of the observation, relative to that of a path on its own
        ("power", float),  # the observation's mean
        ("energy", float),  # of the regressor, since the last observation
        ("latest", complex),
    ],
    align=True,
)


class Doppler(NamedTuple):
    scalars: NDArray[Any]
    observers: NDArray[Any]
    coupling: Planes  # (G + ridge)^-1 G, by columns
    mixing: Planes  # (G + ridge)^-1
    gain_sums: Planes
    correlations: Planes
    observed: Planes
    state: Planes  # (path, entry, model)
    covariance: Planes
    scores: Planes  # (path, model): log-likelihoods, less that of the best
    pooled: Planes


def new_doppler(count: int, row: int, dtype: np.dtype) -> Doppler:
    """Room for ``count`` paths."""
    scalars = record(
        usable=np.int64,
        elapsed=np.int64,  # since the last observation, with any hold
        span=np.int64,  # of the last observation
        error_energy=float,
        turned=float,  # radians that the paths have turned together, for the carrier
        overlap=complex,  # of their last two observations
    )
    kind = wide(dtype)
    return Doppler(
        scalars,
        np.zeros(count, OBSERVER),
        planes(count * row, kind),
        planes(count * row, kind),
        planes(row, kind),
        planes(row, kind),
        planes(row, kind),
        planes(count * ORDER * MODELS, kind),
        planes(count * ENTRIES * MODELS, float),
        planes(count * MODELS, float),
        planes(MODELS, float),
    )


@step
def collect(m: Doppler, g: regressors.Gains) -> None:
    """Add an interval to the observation, before its update."""
    s, own, count = m.scalars[0], g.scalars[0], len(g.paths)
    for i in range(count):
        mean = regressors.gain_at(g, i, own.time - (own.elapsed + 1) / 2)
        put(m.gain_sums, i, get(m.gain_sums, i) + mean * own.usable)
        put(m.correlations, i, get(m.correlations, i) + get(g.gram, count * g.row + i))
        m.observers[i].energy += get(g.gram, i * g.row + i).real
    s.usable += own.usable
    s.error_energy += own.error_energy


@step
def _predict(m: Doppler, table: Planes, path: int, doubling: int) -> None:
    """``state = F state;  P = F P F^T + Q``."""
    strength = m.observers[path].power
    for h in range(0, MODELS, DOUBLES):
        x, at = path * ORDER * MODELS + h, path * ENTRIES * MODELS + h
        here = doubling * fading.STRIDE + h
        f, p = matrix_at(table, here, MODELS), matrix_at(m.covariance, at, MODELS)
        put_vector(m.state, x, MODELS, times(f, vector_at(m.state, x, MODELS)))
        for k in range(0, ENTRIES * MODELS, ORDER * MODELS):
            a, b, c = times(f, times(p, vector_at(table, here + k, MODELS)))
            q = vector_at(table, here + ENTRIES * MODELS + k, MODELS)
            row = muladd(q[0], strength, a), muladd(q[1], strength, b), muladd(q[2], strength, c)
            put_vector(m.covariance, at + k, MODELS, row)


@step
def _score(m: Doppler, path: int, noise: float, weight: float) -> None:
    """Score each model on its prediction of the observation, and let it learn from that."""
    observed, best = get(m.observed, path), zeros(m.scores)
    for h in range(0, MODELS, DOUBLES):
        x, at, place = path * ORDER * MODELS + h, path * ENTRIES * MODELS + h, path * MODELS + h
        state, p = vector_at(m.state, x, MODELS), matrix_at(m.covariance, at, MODELS)
        miss, inverse = observed - state[0], 1.0 / (larger(p[0][0], 0.0) + noise)
        score = muladd(power(miss), -weight, load(m.scores, place) * (1 - 1 / SCORE_MEMORY))
        put(m.scores, place, score)
        best = larger(score, best) if h else score
        k = p[0][0] * inverse, p[0][1] * inverse, p[0][2] * inverse
        state = (
            muladd(miss, k[0], state[0]),
            muladd(miss, k[1], state[1]),
            muladd(miss, k[2], state[2]),
        )
        put_vector(m.state, x, MODELS, state)
        top, mixed = (k[0] * noise, k[1] * noise, k[2] * noise), p[1][2] - k[1] * p[0][2]
        put_vector(m.covariance, at, MODELS, top)
        put_vector(m.covariance, at + 3 * MODELS, MODELS, (top[1], p[1][1] - k[1] * p[0][1], mixed))
        put_vector(m.covariance, at + 6 * MODELS, MODELS, (top[2], mixed, p[2][2] - k[2] * p[0][2]))
    for h in range(path * MODELS, (path + 1) * MODELS, DOUBLES):
        put(m.scores, h, larger(load(m.scores, h) - largest(best), WORST_SCORE))


@step
def _follow_power(m: Doppler, g: regressors.Gains, i: int, samples: int) -> None:
    path, observer, gain = g.paths[i], m.observers[i], get(g.state, i)
    memory = STILL_POWER_MEMORY if path.model == STILL else POWER_MEMORY / RATES[path.model]
    path.age = min(path.age + samples, max(memory, samples))
    share, seen = samples / path.age, path.model + i * ORDER * MODELS
    path.power += share * (abs2(gain) + gains.variance(g, i) - path.power)
    path.turning += share * ((gain.conjugate() * get(g.state, g.row + i)).imag - path.turning)
    unsure = m.covariance[path.model + i * ENTRIES * MODELS]
    observer.power += share * (abs2(get(m.state, seen)) + unsure - observer.power)


@step
def _favourite(m: Doppler, path: int, model: int) -> int:
    """The model that a path should take, by its own scores and those of the others.

    Observations cannot show fading that is faster than they are, so it moves up no further.
    """
    own, top = path * MODELS, -np.inf
    for h in range(MODELS):
        top = max(top, m.pooled[h] - m.scores[own + h])
    best, peak = STILL, -np.inf
    for h in range(MODELS):
        others = max(POOLING * (m.pooled[h] - m.scores[own + h] - top), -PEER_PRESSURE)
        value = m.scores[own + h] + others + STILL_BONUS * (h == STILL)
        if value > peak and (h <= model or RATES[h] * m.scalars[0].usable < LONGEST_TURN):
            best, peak = h, value
    return best


@step
def _adopt(m: Doppler, g: regressors.Gains, i: int, model: int) -> None:
    """Put a path on a model. Slower ones that it has left far behind start again from that."""
    path, size = g.paths[i], ORDER * g.row
    for k in range(ORDER if model >= path.model + _FAR else 0):
        unsure = m.covariance[(i * ENTRIES + k * (ORDER + 1)) * MODELS + model]
        unsure *= min(path.power / m.observers[i].power, 1.0)
        at = k * g.row + i
        put(g.covariance, at * (size + 1), max(gains.variance(g, at), unsure))
    path.model = model
    for h in range(model - 2 * _FAR):
        if m.scores[i * MODELS + h] <= WORST_SCORE:
            for k in range(i * ORDER * MODELS, (i + 1) * ORDER * MODELS, MODELS):
                put(m.state, k + h, get(m.state, k + model))
            for k in range(i * ENTRIES * MODELS, (i + 1) * ENTRIES * MODELS, MODELS):
                m.covariance[k + h] = m.covariance[k + model]


@rare_step
def _decouple(m: Doppler, count: int, row: int, shared: Any) -> None:
    s = m.scalars[0]
    # An input with less energy than this is in a pause, and its correlation is only hum.
    least = s.usable * shared.noise_var / (shared.ceiling + 1e-100) + 1e-100
    for i in range(0, count, DOUBLES):
        observed = zeros(m.observed)
        for j in range(count):
            scale = 1 / max(m.observers[j].energy, least)
            observed = muladd(
                load(m.coupling, j * row + i), get(m.gain_sums, j) * (1 / s.usable), observed
            )
            observed = muladd(load(m.mixing, j * row + i), get(m.correlations, j) * scale, observed)
        put(m.observed, i, observed)


@rare_step
def _judge(m: Doppler, g: regressors.Gains, shared: Any, i: int) -> None:
    s, observer = m.scalars[0], m.observers[i]
    ahead = min(2 * s.elapsed - s.usable + s.span, (1 << fading.DOUBLINGS) - 1)
    for doubling in range(fading.DOUBLINGS):
        if ahead >> doubling & 1:
            _predict(m, g.table, i, doubling)
    noise_var = max(shared.noise_var, 0.7 * s.error_energy / s.usable, 1e-100)
    colour = gains.noise_colour(shared, noise_var, observer.energy / s.usable)
    noise = colour * noise_var * observer.noise / observer.energy
    if not noise < np.inf:
        return
    unsure = max(m.covariance[i * ENTRIES * MODELS + g.paths[i].model], 0.0)
    _score(m, i, noise, shared.freedom / (noise + unsure))
    if noise < shared.ceiling:  # in a pause the path keeps its power
        _follow_power(m, g, i, s.usable)
    now = get(m.state, i * ORDER * MODELS + g.paths[i].model)
    s.overlap += observer.latest.conjugate() * now * observer.energy
    observer.latest = now


@rare_step
def observe(m: Doppler, g: regressors.Gains, shared: Any) -> None:
    """End an observation, and choose each path's model."""
    s, count = m.scalars[0], len(g.paths)
    _decouple(m, count, g.row, shared)
    for i in range(count):
        _judge(m, g, shared, i)
        m.observers[i].energy = 0
        put(m.gain_sums, i, 0.0)
        put(m.correlations, i, 0.0)
    for h in range(0, MODELS, DOUBLES):
        pooled = zeros(m.scores)
        for i in range(count):
            pooled = pooled + load(m.scores, i * MODELS + h)
        put(m.pooled, h, pooled)
    fastest, strongest = TERM_DRIFT, 0.0  # distortion fades no faster than the strongest path
    for i in range(count):
        model = STILL if shared.growth else _favourite(m, i, g.paths[i].model)
        _adopt(m, g, i, model if i < g.num_paths else min(model, fastest))
        if i < g.num_paths and g.paths[i].power > strongest:
            fastest, strongest = model, g.paths[i].power
    signal = max(abs(s.overlap), 0.5 * s.usable * (shared.d_power - shared.noise_var))
    s.turned += s.overlap.imag / (signal + shared.noise_var + 1e-100)
    s.overlap = 0
    s.span, s.usable, s.elapsed, s.error_energy = s.usable, 0, 0, 0.0
