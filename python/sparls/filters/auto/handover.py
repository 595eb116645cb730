# SPDX-License-Identifier: GPL-3.0-or-later
"""Moves what the filter has learned between the kernel's arrays and a new set of paths."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line
from ...kernels.pulse import WIDTH, pulses
from . import doppler, fading, regressors
from .constants import DECOUPLING, SCORES_KEPT
from .fading import ENTRIES, MODELS, ORDER
from .state import matrix, read, write
from .stream import State

Array = NDArray[Any]

_FIRST_INTERVAL = 4  # samples; it doubles from there, as far as the Kalman gain allows


class Belief(NamedTuple):
    """The paths and their Kalman filter, as plain arrays."""

    paths: Array  # of regressors.PATH
    pulses: Array  # (path, WIDTH), each from its first tap
    state: Array  # (ORDER, path)
    covariance: Array  # (ORDER, path, ORDER, path)
    gram: Array  # of the regressors, in the long run


def belief_of(g: regressors.Gains) -> Belief:
    count, size = len(g.paths), ORDER * g.row
    covariance = read(matrix(g.covariance, size, size)).T.reshape(ORDER, g.row, ORDER, g.row)
    return Belief(
        g.paths.copy(),
        g.pulses[: count * WIDTH].reshape(count, WIDTH).copy(),
        read(matrix(g.state, ORDER, g.row)[..., :count]),
        covariance[:, :count, :, :count],
        g.long_run_gram,
    )


def subset(belief: Belief, kept: Array) -> Belief:
    """With only these paths."""
    covariance, gram = belief.covariance[:, kept][..., kept], belief.gram[kept][:, kept]
    return Belief(belief.paths[kept], belief.pulses[kept], belief.state[:, kept], covariance, gram)


def placed(positions: Array, line: Line) -> tuple[Array, Array]:
    """New records for paths at these positions, and their pulses with no zeros at either end."""
    inputs, delays = np.divmod(positions, line.num_taps)
    firsts, (weights, _) = pulses(delays, line.num_taps)
    skipped = np.argmax(weights != 0, axis=1)
    paths = np.zeros(len(positions), regressors.PATH)
    paths["position"], paths["basis"] = positions, -1
    paths["width"] = WIDTH - np.argmax(weights[:, ::-1] != 0, axis=1) - skipped
    paths["tap"] = inputs * line.num_taps + firsts + skipped
    paths["offset"] = inputs * line.span + firsts + skipped
    shifted = (skipped[:, None] + np.arange(WIDTH)) % WIDTH
    return paths, np.take_along_axis(weights, shifted, axis=1)


def as_taps(paths: Array, shapes: Array, size: int) -> Array:
    """The pulses as rows of ``size`` taps."""
    rows = np.zeros((len(paths), size + WIDTH))
    np.put_along_axis(rows, paths["tap"][:, None] + np.arange(WIDTH), shapes, axis=1)
    return rows[:, :size]


def mapped(belief: Belief, mapping: Array) -> tuple[Array, Array]:
    """The state and its covariance, for the gains ``mapping @ old gains``."""
    blocks = mapping @ belief.covariance.swapaxes(1, 2) @ mapping.conj().T
    return belief.state @ mapping.T, blocks.swapaxes(1, 2)


def install(t: State, belief: Belief, origins: Array) -> State:
    """A state with these paths. ``origins`` says which old path each is, or -1."""
    count, dtype = len(belief.paths), t.snapshots.taps.dtype
    g = regressors.new_gains(t.gains.scalars, count, int(np.sum(belief.paths["basis"] < 0)), dtype)
    g.long_run_gram[:] = belief.gram
    g.paths[:], g.pulses[: count * WIDTH] = belief.paths, belief.pulses.ravel()
    write(belief.state, matrix(g.state, ORDER, g.row)[..., :count])
    columns = matrix(g.covariance, ORDER * g.row, ORDER * g.row)
    columns = columns.reshape(-1, ORDER, g.row, ORDER, g.row)[:, :, :count, :, :count]
    write(belief.covariance.transpose(2, 3, 0, 1), columns)
    g.scalars["interval"] = min(g.scalars["interval"][0], _FIRST_INTERVAL)
    return t._replace(gains=g, doppler=_observers(t, g, belief, origins))


def _observers(t: State, g: regressors.Gains, belief: Belief, origins: Array) -> doppler.Doppler:
    """The fading models' filters. Those of an old path go on, shifted to its new observation."""
    count, old, before = len(g.paths), t.doppler, len(t.gains.paths)
    m = doppler.new_doppler(count, g.row, t.snapshots.taps.dtype)
    m.scalars["span"], m.scalars["elapsed"] = old.scalars["span"], old.scalars["elapsed"]
    own = belief.gram.diagonal().real + 1e-30
    gram = belief.gram / own[:, None]
    mixing = (1 + DECOUPLING) * np.linalg.inv(gram + DECOUPLING * np.eye(count))
    coupling = mixing @ gram
    write(mixing.T, matrix(m.mixing, count, g.row)[..., :count])
    write(coupling.T, matrix(m.coupling, count, g.row)[..., :count])
    m.observers["noise"] = np.sum(coupling / own * mixing.conj(), axis=1).real * own
    m.observers["power"] = np.abs(coupling) ** 2 @ belief.paths["power"] + 1e-100

    seen = belief.state @ coupling.T
    states = np.repeat(seen.T[:, :, None], MODELS, axis=2)
    spreads = np.zeros((count, ORDER, ORDER, MODELS))
    for k, variances in enumerate(fading.stationary_variances()):
        spreads[:, k, k] = m.observers["power"][:, None] * variances
    unsure = np.sum((coupling @ belief.covariance[0, :, 0]) * coupling.conj(), axis=1).real
    spreads[:, 0, 0] = unsure[:, None]
    stays, was = origins >= 0, origins[origins >= 0]
    old_coupling = read(matrix(old.coupling, before, t.gains.row)[..., :before])
    old_seen = read(matrix(t.gains.state, ORDER, t.gains.row)[..., :before]) @ old_coupling
    old_states = read(matrix(old.state, before, ORDER * MODELS)).reshape(before, ORDER, MODELS)
    states = states.astype(np.result_type(states, old_states))
    states[stays] += old_states[was] - old_seen.T[was, :, None]
    old_spreads = old.covariance[: before * ENTRIES * MODELS].reshape(before, ORDER, ORDER, MODELS)
    spreads[stays] = old_spreads[was]
    spreads[:, 0, 0] = np.maximum(spreads[:, 0, 0], unsure[:, None])
    write(states.reshape(count, ORDER * MODELS), matrix(m.state, count, ORDER * MODELS))
    m.covariance[: spreads.size] = spreads.ravel()
    # The errors of the old paths have passed for fading, so their scores count for less.
    old_scores = old.scores[: before * MODELS].reshape(before, MODELS)
    m.scores[: count * MODELS].reshape(count, MODELS)[stays] = SCORES_KEPT * old_scores[was]
    m.observers["latest"] = seen[0]
    return m


def diffuse_taps(t: State, line: Line) -> Array:
    """The diffuse part's taps, as one row."""
    parts = matrix(t.diffuse.taps, line.num_inputs, t.diffuse.covariance.row)
    return read(parts[..., : line.num_taps]).conj().ravel()


def linear_taps(t: State, line: Line) -> Array:
    """The paths' taps plus those of the diffuse part, if it makes the output."""
    paths = subset(belief_of(t.gains), np.arange(t.gains.num_paths))
    diffuse = diffuse_taps(t, line) * t.diffuse.scalars["audible"]
    return np.asarray(diffuse + paths.state[0] @ as_taps(paths.paths, paths.pulses, len(diffuse)))


def set_diffuse_taps(t: State, line: Line, taps: Array) -> None:
    w = t.diffuse
    parts = matrix(w.taps, line.num_inputs, w.covariance.row)
    write(taps.conj().reshape(line.num_inputs, -1), parts[..., : line.num_taps])
    w.trend[...] = 0
    for name in ("lead", "along", "trend_energy", "along_variance"):
        w.scalars[name] = 0
    w.scalars["tapered"] = 0
