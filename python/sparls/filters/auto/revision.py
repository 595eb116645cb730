# SPDX-License-Identifier: GPL-3.0-or-later
"""Revises the model from the snapshots: the paths, their gains, and whether there is a diffuse part."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import DelayLine
from ...kernels.vectors import TILE
from . import delays, distortion, fading, handover, snapshots, uncertainty
from .constants import (
    CEILING,
    COHERENCE,
    LONGEST_SPAN,
    TRUST_LIMIT,
    DIFFUSE_ALARM,
    YOUNG,
    MOVE_EVIDENCE,
    PROFILE_FLOOR,
    SPECTRUM_SAMPLES,
    STEP_COLOUR,
    STEP_EVIDENCE,
)
from .evidence import Evidence, evidence, threshold
from .fading import ORDER, RATES
from .handover import Belief
from .reference import Reference, colour
from .stream import State

Array = NDArray[Any]

_EARLY = 16  # snapshots: up to here, a search that finds something is soon followed by another


class Reviser:
    """Call :meth:`revise` whenever the kernel asks."""

    def __init__(self, line: DelayLine, distorted: bool) -> None:
        self._distorted = distorted
        self._line, self._reference = line, Reference(line.arrays.num_taps)
        self._measure_at = self._revise_at = 0

    def revise(self, t: State, at: int) -> State:
        """The state to go on with. The newest sample is at ``at`` in the delay line."""
        shared, bank = t.shared[0], t.snapshots
        clock, revised = int(shared["clock"]), t
        if clock >= self._revise_at:
            self._measure(t, at)
            source = self._reference.autocorrelation
            if source and not self._reference.shows_paths(clock):
                revised = _without_paths(t, self._line)
                self._revise_at = clock + min(clock // 2, LONGEST_SPAN)
            elif source and shared["ceiling"] > 0:
                data = Evidence(bank, source, shared["freedom"], shared["colour"])
                revised = _revise(t, self._line, data) if data.weight else t
            if self._distorted and revised.gains.num_paths <= t.gains.num_paths:
                available = int(min(clock, bank.scalars["filled"][0] * bank.scalars["period"][0]))
                taps = handover.linear_taps(revised, self._line.arrays)
                revised = distortion.revise(revised, self._line, at, taps, available)
        changed = len(revised.gains.paths) != len(t.gains.paths)
        if changed:
            revised.change.bar[0] = 1
        _schedule(revised, changed)
        return revised

    def _measure(self, t: State, at: int) -> None:
        """Follow the inputs' spectra, and the colour of the noise within them."""
        shared, bank = t.shared[0], t.snapshots.scalars[0]
        clock, longest = int(shared["clock"]), max(SPECTRUM_SAMPLES, 2 * self._line.arrays.num_taps)
        recent = int(min(clock, SPECTRUM_SAMPLES // 2, bank["filled"] * bank["period"]))
        is_due = clock >= self._measure_at or not self._reference.autocorrelation
        x, errors, _ = self._line.recall(at, min(clock, longest) if is_due else recent)
        shared["colour"] = colour(x[:, -recent:], errors[-recent:]) or shared["colour"]
        if is_due:
            self._reference.measure(x)
            self._measure_at = clock + min(clock, longest)


def _schedule(t: State, changed: bool) -> None:
    """Make room for more snapshots, and say when the next revision is due."""
    bank, s = t.snapshots, t.snapshots.scalars[0]
    if s["filled"] == len(bank.slots):
        fastest = RATES[t.gains.paths["model"].max(initial=0)]
        snapshots.thin(bank, COHERENCE / max(fastest, 1e-9))
        s["elapsed"] = s["length"] % s["period"]
    is_lost = 2 * t.shared["noise_var"] * t.shared["tiles"] * TILE > t.shared["d_level"]
    is_young = s["filled"] * s["period"] < YOUNG and (is_lost or s["period"] > bank.shortest)
    is_young |= changed and s["filled"] < _EARLY
    step = max(s["filled"] // 2, 1) if is_young else s["filled"]
    s["due"] = min(s["filled"] + step, len(bank.slots))
    bank.slots[s["filled"]]["count"] = 0


def _without_paths(t: State, line: DelayLine) -> State:
    """Give the whole channel to the diffuse part."""
    s, old, count = t.diffuse.scalars[0], handover.belief_of(t.gains), t.gains.num_paths
    if not count:
        return t
    handover.set_diffuse_taps(t, line.arrays, handover.linear_taps(t, line.arrays))
    s["on"], s["audible"], s["trust"], s["prior"] = True, True, TRUST_LIMIT, 0
    terms = np.arange(count, len(old.paths))
    return handover.install(t, handover.subset(old, terms), terms)


def _revise(t: State, line: DelayLine, data: Evidence) -> State:
    _allow_gain_step(t, data)
    old, ceiling = t.gains.paths[: t.gains.num_paths], t.shared["ceiling"][0]
    fit, origins, leftover = delays.pursue(data, old["position"], old["needed"], ceiling)
    positions = fit.positions if fit else np.zeros(0)
    jumps = _jumps(fit) if fit else positions
    if (
        not np.array_equal(positions, old["position"])
        or jumps.any()
        or (fit and t.diffuse.scalars["audible"][0])
    ):
        t = _hand_over(t, line, data, fit, origins, jumps)
    if fit:
        _note_evidence(t, fit)
    _revise_diffuse(t, line, data, leftover)
    return t


def _allow_gain_step(t: State, data: Evidence) -> None:
    """Lift the ceiling if the error clearly follows a weak x, and cannot be shared hum."""
    shared = t.shared[0]
    powers = data.powers(data.errors).max(axis=1, keepdims=True)
    gain = (powers - data.groups.counts).max() / data.weight
    sure = data.of(powers).max() > STEP_EVIDENCE and shared["colour"] < STEP_COLOUR
    if sure and gain > shared["ceiling"] / CEILING * 2:
        shared["x_level"] = shared["d_level"] / (CEILING * gain)
        shared["ceiling"] = CEILING**2 * gain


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
    t: State, line: DelayLine, data: Evidence, fit: delays.Fit | None, origins: Array, jumps: Array
) -> State:
    """Project the channel that the filter holds on the new paths, and doubt what is new."""
    old, size, dense = handover.belief_of(t.gains), data.source.size, t.diffuse.scalars[0]
    before, terms = t.gains.num_paths, np.arange(t.gains.num_paths, len(old.paths))
    order = np.argsort(fit.positions, kind="stable") if fit else origins
    if fit and (order != np.arange(len(order))).any():
        fit, origins, jumps = (
            delays.Fit(fit.window, fit.positions[order]),
            origins[order],
            jumps[order],
        )
    paths, shapes = handover.placed(fit.positions if fit else np.zeros(0), line.arrays)
    count, stays = len(paths), origins >= 0
    for name in ("model", "turning", "age", "needed", "power"):
        paths[name][stays] = old.paths[name][origins[stays]]
    origins = np.append(origins, terms)
    mapping = (origins[:, None] == np.arange(len(old.paths))).astype(complex)
    gram = mapping @ old.gram @ mapping.T

    old_taps = handover.as_taps(old.paths[:before], old.pulses[:before], size)
    new_taps = handover.as_taps(paths, shapes, size)
    diffuse, taken = handover.diffuse_taps(t, line.arrays) * dense["audible"], np.zeros(count)
    if fit:  # only what has moved or gone is projected, so that the ridge shrinks nothing else
        moved = np.vstack([old_taps - mapping[:count, :before].T @ new_taps, diffuse])
        shares = fit.inverse @ fit.pulses @ data.source.times(moved)[:, fit.window.taps].T
        mapping[:count, :before] += shares[:, :-1]
        gram[:count, :count], taken = fit.gram, shares[:, -1]
    state, covariance = handover.mapped(old, mapping)
    state[0, :count] += taken
    if dense["on"]:
        rest = diffuse + old.state[0, :before] @ old_taps - state[0, :count] @ new_taps
        handover.set_diffuse_taps(t, line.arrays, rest * dense["audible"])
        if not dense["audible"]:
            dense["trust"] = dense["prior"] = 0
    if fit:
        linear = Belief(paths, shapes, state[:, :count], covariance[:, :count, :, :count], fit.gram)
        _doubt(linear, fit, ~stays, jumps, before != count or not stays.all())
    paths, shapes = (
        np.concatenate([paths, old.paths[terms]]),
        np.vstack([shapes, old.pulses[terms]]),
    )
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


def _excess(data: Evidence, leftover: Array) -> tuple[float, Array]:
    """The most evidence of diffuse power in any stretch of taps, and that power's profile."""
    source, best, profile = data.source, 0.0, np.zeros(1)
    sums = np.cumsum(np.hstack([0 * data.groups.counts, leftover]), axis=1)
    width = source.size
    while width >= min(8 * source.resolution, source.size):
        means = (sums[:, width:] - sums[:, :-width]) / width
        scores = data.of(means.max(axis=1, keepdims=True))[:, 0] * max(width / source.resolution, 1)
        if scores.max() > best:
            level = scores.argmax()
            best, profile = scores[level], means[level] - data.groups.counts[level]
        width //= 4
    centres = np.arange(source.size) - (source.size - len(profile)) // 2
    return best, np.maximum(profile.take(centres, mode="clip"), 0) / (
        data.weight * source.resolution
    )


def _revise_diffuse(t: State, line: DelayLine, data: Evidence, leftover: Array) -> None:
    """Switch the diffuse part off if paths explain everything, and on if they do not."""
    s = t.diffuse.scalars[0]
    score, profile = _excess(data, leftover)
    is_early = s["audible"] and t.snapshots.scalars["filled"][0] < len(t.snapshots.slots)
    wanted = score > threshold(leftover.size, DIFFUSE_ALARM) or not t.gains.num_paths or is_early
    s["audible"] &= wanted
    if wanted and not s["on"]:
        handover.set_diffuse_taps(t, line.arrays, np.zeros(data.source.size))
        s["trust"], s["misadjustment"], s["prior"] = 0, 1, 0
        if score > threshold(leftover.size, DIFFUSE_ALARM):
            s["prior"] = profile.mean()
            shape = (profile + PROFILE_FLOOR * profile.mean()).reshape(line.arrays.num_inputs, -1)
            uncertainty.set_profile(t.diffuse.covariance, shape)
    s["on"] = wanted
