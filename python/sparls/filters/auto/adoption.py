# SPDX-License-Identifier: GPL-3.0-or-later
"""Puts the paths that a search has found into the filter, with the right doubt on each gain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line
from . import delays, fading, handover
from .constants import CEILING, COHERENCE, MOVE_EVIDENCE, TRUST_LIMIT
from .evidence import Evidence, evidence, threshold
from .fading import ORDER, RATES
from .handover import Belief
from .state import mean_powers
from .stream import State

Array = NDArray[Any]


def adopt(t: State, line: Line, data: Evidence, found: delays.Found) -> State:
    """The state with these paths."""
    fit, old = found.fit, t.gains.paths["position"][: t.gains.num_paths]
    positions = fit.positions if fit else np.zeros(0)
    jumps = _jumps(fit) if fit else positions
    takes_from_diffuse = fit is not None and t.diffuse.scalars["audible"][0]
    if not np.array_equal(positions, old) or jumps.any() or takes_from_diffuse:
        t = _hand_over(t, line, data, fit, found.origins, jumps)
    if fit:
        _note_evidence(t, fit)
    return t


def without_paths(t: State, line: Line, is_sound: bool = False) -> State:
    """Give the whole channel to the diffuse part. Unless it ``is_sound``, that starts in doubt."""
    s, old, count = t.diffuse.scalars[0], handover.belief_of(t.gains), t.gains.num_paths
    if not count:
        return t
    handover.set_diffuse_taps(t, line, handover.linear_taps(t, line))
    if not is_sound:
        s["prior"] = 0
    elif not s["audible"]:  # as sure as least squares on the samples that the gains remember
        memory = max(t.gains.scalars["memory"][0], line.num_taps)
        s["prior"] = CEILING * t.shared["noise_var"][0] / (mean_powers(t.shared[0])[0] * memory)
    s["on"], s["audible"], s["trust"] = True, True, TRUST_LIMIT
    terms = np.arange(count, len(old.paths))
    return handover.install(t, handover.subset(old, terms), terms)


def _jumps(fit: delays.Fit) -> Array:
    """For each path, the power of its gain's error if the newest snapshots show one, or else 0."""
    data = fit.window.data
    weights = data.weights[-max(len(data.weights) // 4, 2) :]
    errors = weights @ data.errors[-len(weights) :, fit.window.taps] / weights.sum()
    projections = fit.pulses @ errors
    misses = fit.inverse @ projections
    together = np.vdot(projections, misses).real * weights.sum()
    each = data.freedom * np.abs(misses) ** 2 * weights.sum() / fit.variances
    if evidence(together, len(misses), data.freedom) > MOVE_EVIDENCE:
        return np.abs(misses) ** 2 * (each > 1)
    return np.abs(misses) ** 2 * (each > threshold(len(misses)))


def _note_evidence(t: State, fit: delays.Fit) -> None:
    """Note for each path that shows clearly with how few snapshots it still would."""
    data, paths = fit.window.data, t.gains.paths[: t.gains.num_paths]
    scores = data.of(fit.powers()).max(axis=0)[np.argsort(fit.positions, kind="stable")]
    clear = threshold(data.source.size)
    shows = scores > clear / 2
    paths["needed"][shows] = data.weight * np.minimum(2 * clear / scores[shows], 0.7)


def _hand_over(
    t: State, line: Line, data: Evidence, fit: delays.Fit | None, origins: Array, jumps: Array
) -> State:
    """Project the channel that the filter holds on the new paths, and doubt what is new."""
    old, size, dense = handover.belief_of(t.gains), data.source.size, t.diffuse.scalars[0]
    before, terms = t.gains.num_paths, np.arange(t.gains.num_paths, len(old.paths))
    order = np.argsort(fit.positions, kind="stable") if fit else origins
    if fit and (order != np.arange(len(order))).any():
        fit = delays.Fit(fit.window, fit.positions[order])
        origins, jumps = origins[order], jumps[order]
    paths, shapes = handover.placed(fit.positions if fit else np.zeros(0), line)
    count, stays = len(paths), origins >= 0
    for name in ("model", "turning", "age", "needed", "power"):
        paths[name][stays] = old.paths[name][origins[stays]]
    origins = np.append(origins, terms)
    mapping = (origins[:, None] == np.arange(len(old.paths))).astype(complex)
    gram = mapping @ old.gram @ mapping.T

    old_taps = handover.as_taps(old.paths[:before], old.pulses[:before], size)
    new_taps = handover.as_taps(paths, shapes, size)
    diffuse, taken = handover.diffuse_taps(t, line) * dense["audible"], np.zeros(count)
    if fit:  # only what has moved or gone is projected, so that the ridge shrinks nothing else
        moved = np.vstack([old_taps - mapping[:count, :before].T @ new_taps, diffuse])
        shares = fit.inverse @ fit.pulses @ data.source.times(moved)[:, fit.window.taps].T
        mapping[:count, :before] += shares[:, :-1]
        gram[:count, :count], taken = fit.gram, shares[:, -1]
    state, covariance = handover.mapped(old, mapping)
    state[0, :count] += taken
    if dense["on"]:
        rest = diffuse + old.state[0, :before] @ old_taps - state[0, :count] @ new_taps
        handover.set_diffuse_taps(t, line, rest * dense["audible"])
        if not dense["audible"]:
            dense["trust"] = dense["prior"] = dense["faint"] = 0
    if fit:
        linear = Belief(paths, shapes, state[:, :count], covariance[:, :count, :, :count], fit.gram)
        _doubt(linear, fit, ~stays, jumps, before != count or not stays.all())
    paths = np.concatenate([paths, old.paths[terms]])
    shapes = np.vstack([shapes, old.pulses[terms]])
    return handover.install(t, Belief(paths, shapes, state, covariance, gram), origins)


def _doubt(belief: Belief, fit: delays.Fit, new: Array, jumps: Array, regrouped: bool) -> None:
    """Start new paths from the snapshots, and unsettle those whose gain has jumped.

    Each is unsure along what its regressor adds to the others', which is a column of ``G^-1``.
    """
    data, paths = fit.window.data, belief.paths
    powers = data.weights @ np.abs(fit.gains) ** 2 / data.weight
    renewed = new | (jumps > 0) | regrouped
    paths["turning"] *= np.where(renewed, powers / np.maximum(paths["power"], 1e-100), 1)
    paths["power"][renewed], paths["age"][renewed] = np.maximum(powers, jumps)[renewed], data.span
    apart = fit.inverse / fit.variances
    belief.covariance[0, :, 0] += (apart * (jumps * ~new)) @ apart.conj().T
    if not new.any():
        return
    levels = data.of(fit.powers()).argmax(axis=0)[new]
    sums = data.groups.sums[data.groups.newest[levels]]
    means = np.sum(sums * fit.gains[:, new].T, axis=1) / sums.sum(axis=1)
    is_still = levels == len(data.groups.counts) - 1
    model = int(np.median(paths["model"][~new])) if not new.all() else 0
    quick = np.searchsorted(RATES, COHERENCE / (data.span / data.groups.counts[levels, 0])) - 3
    paths["model"][new] = np.where(is_still | (model > 0), model, quick.clip(0, len(RATES) - 1))
    variances = powers[new] * fading.stationary_variances()[:, paths["model"][new]]
    variances[0] = np.where(paths["model"][new] == 0, fit.variances[new] / data.weight, powers[new])
    apart = fit.inverse[:, new] @ np.linalg.inv(fit.inverse[np.ix_(new, new)])
    belief.state[0] += apart @ (means - belief.state[0, new])
    for k in range(ORDER):
        belief.covariance[k, :, k] += (apart * variances[k]) @ apart.conj().T
