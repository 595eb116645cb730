# SPDX-License-Identifier: GPL-3.0-or-later
"""Fit a few paths, at delays between the samples, to frequency responses."""

import numpy as np
from scipy import fft

from .signals import power

# Steps of Gauss-Newton after each new path, and the move in samples below which they stop.
_STEPS, _SETTLED = 12, 2e-4
# How far a path must stand above the median of what is left.
_ABOVE_CLUTTER = 12


def pursue(
    lines: np.ndarray,
    weight: np.ndarray,
    count: int,
    *,
    floor: float,
    depth: float,
    spacing: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Add the strongest path and refit them all, until none is left or there are `limit`.

    Each row of `lines` is the spectrum of `count` taps, and `weight` says how much each bin counts.
    A path has a power above `floor` and above `depth` times the strongest, and is `spacing` from
    the others. Return the delays, the gains in each row, and whether the list is complete.
    """
    size, used = lines.shape[1], weight > 0
    root = np.sqrt(weight[used] / weight.sum())
    turn = -2j * np.pi * fft.fftfreq(size)[used]
    target = lines[:, used] * root
    delays, gains, left = np.zeros(0), np.zeros((len(lines), 0), complex), target
    while True:
        spread = np.zeros_like(lines)
        spread[:, used] = left * root
        heights = power(size * fft.ifft(spread)[:, :count]).mean(axis=0)
        strongest = power(gains).mean(axis=0).max(initial=0)
        clutter = min(_ABOVE_CLUTTER * np.median(heights), 1e-3 * strongest)
        heights[(np.abs(np.arange(count)[:, None] - delays) < spacing).any(axis=1)] = 0
        complete = heights.max() <= max(floor, clutter, depth * strongest)
        if complete or len(delays) >= limit:
            return delays, gains, bool(complete)
        delays = np.sort(np.append(delays, np.argmax(heights)))
        delays, gains, left = _refit(target, root, turn, delays, spacing)
        # A path that stood in for the skirt of another fades once that one is in its place.
        powers = power(gains).mean(axis=0)
        needed = powers > max(floor, depth * powers.max()) / 2
        if needed.any() and not needed.all():
            limit -= np.count_nonzero(~needed)  # So that the search ends.
            delays, gains, left = _refit(target, root, turn, delays[needed], spacing)


def _refit(
    target: np.ndarray, root: np.ndarray, turn: np.ndarray, delays: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move all delays by variable projection. Return them, the gains and what is left."""

    def explained(rows: np.ndarray, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # In a very narrow band, paths are alike to the last digit.
        gram = atoms.conj() @ atoms.T + 1e-12 * np.eye(len(atoms))
        gains = np.linalg.solve(gram, atoms.conj() @ rows.T).T
        return gains, rows - gains @ atoms

    atoms = root * np.exp(np.outer(delays, turn))
    gains, left = explained(target, atoms)
    reach = spacing / 2
    for _ in range(_STEPS):
        slopes = explained(atoms * turn, atoms)[1]
        normal = ((slopes.conj() @ slopes.T) * (gains.conj().T @ gains)).real
        gradient = ((left @ slopes.conj().T) * gains.conj()).sum(axis=0).real
        normal += np.diag(1e-6 * normal.diagonal() + 1e-300)
        moved = _apart(delays + np.clip(np.linalg.solve(normal, gradient), -reach, reach), spacing)
        move = np.abs(moved - delays).max()
        if move < _SETTLED:
            break
        trial = root * np.exp(np.outer(moved, turn))
        found = explained(target, trial)
        if power(found[1]).sum() < power(left).sum():
            delays, atoms, (gains, left) = moved, trial, found
        else:
            reach = move / 4
    return delays, gains, left


def _apart(delays: np.ndarray, spacing: float) -> np.ndarray:
    """Push ascending delays apart, both ways alike, until neighbours are `spacing` apart."""
    steps = spacing * np.arange(len(delays))
    slack = delays - steps
    return steps + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
