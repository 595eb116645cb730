# SPDX-License-Identifier: GPL-3.0-or-later
"""From impulse responses to paths at any delay.

    H_t(f) = sum_l g_l[t] exp(-2j pi f tau_l)

is fitted to the frequency responses, weighted by the reference's spectrum: a path between samples
spreads over many taps, and where the band is empty any taps will do. The method is Newtonised
orthogonal matching pursuit: add the delay that explains most of what is left, then move them all.

It starts from no delays. A tracking filter's own list also holds taps that only help it to fit a
cluster, and a fit that starts from those keeps them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..sync.oscillator import phasor
from ..sync.spectra import power, regrid, vertex
from .band import Band

MOST = 32  # paths that are fitted together; the cost grows with its cube
_CLEAR = 20  # a path's power over the estimate's noise; chance passes it with a probability of 2e-9
_CLUTTER = 12  # and over the median of what is left
# The weakest path that is listed, over the strongest, where the band is full and where it is not.
_RANGE_FULL, _RANGE_PARTIAL = 1e-6, 1e-3
# In units of the resolution: how close fitted paths may come, and how close they count as one.
_CLOSEST, _MERGE = 0.1, 0.6
_STEPS, _SETTLED = 8, 5e-4  # of Gauss-Newton for each new path; the move in samples that ends them
_RANK = 16  # principal components that stand for many responses


@dataclass(frozen=True)
class Paths:
    """In order of delay."""

    delays: np.ndarray  # in samples after tap 0
    pulses: np.ndarray  # (taps, paths): the gains of a row of taps are ``row @ pulses``
    dense: bool  # there are more paths than are listed


def find_paths(rows: np.ndarray, band: Band, noise: float, most: int = MOST) -> Paths:
    """The paths that all rows of taps share.

    ``noise`` is the variance that each tap would have if the reference were white.
    """
    count, resolution = rows.shape[1], band.resolution
    model = _Model(band, count, _principal(rows))
    depth = _RANGE_FULL if band.share > 0.97 and resolution < 1.5 else _RANGE_PARTIAL
    floor = _CLEAR * noise * model.noise_gain
    profile = model.profile(model.target)
    tall = profile > max(floor, _RANGE_PARTIAL * profile.max())
    peaks = np.flatnonzero(
        tall & (profile >= np.roll(profile, 1)) & (profile > np.roll(profile, -1))
    )
    if len(peaks) > 4 * MOST:  # far too many for a fit to tell apart, as in a room
        peaks = np.sort(peaks[np.argsort(profile[peaks])[-most:]])
        delays = np.array([vertex(profile, peak) for peak in peaks])
        return Paths(delays, model.taps(model.atoms(delays).conj()), True)
    delays, complete = _pursue(model, floor, depth / 10, resolution, most)
    if not len(delays):
        return Paths(delays, np.zeros((count, 0), complex), False)
    # A path that is on a sample for all that the noise can tell is put there.
    doubt = np.sqrt(floor / 2 / model.powers(model.solve(delays)[0]) / model.curvature)
    nearest = np.where(
        np.abs(delays - np.rint(delays)) < np.minimum(doubt, 0.03), np.rint(delays), delays
    )
    delays, duals = _merge(model, nearest, _MERGE * resolution)
    powers = model.powers(model.target @ duals.T)
    listed = powers >= depth * powers.max()
    return Paths(delays[listed], model.taps(duals[listed]), not complete)


class _Model:
    """Weighted frequency responses, in which a path of unit gain has unit energy."""

    def __init__(self, band: Band, count: int, rows: np.ndarray) -> None:
        self.count, self._size = count, fft.next_fast_len(count + max(count // 4, 256))
        weights = band.weights(self._size) + 1e-12
        weights /= weights.sum()
        self._used = weights > 1e-4 * weights.max()
        self._root, self.grid = np.sqrt(weights[self._used]), fft.fftfreq(self._size)[self._used]
        self.target = fft.fft(rows, self._size)[:, self._used] * self._root
        density = regrid(band.density, self._size) + 1e-9
        self.noise_gain = float(self._size * np.sum(weights**2 / density))
        self.curvature = float(
            (2 * np.pi) ** 2 * np.cov(self.grid, aweights=self._root**2, bias=True)
        )

    def atoms(self, delays: np.ndarray) -> np.ndarray:
        return self._root * phasor(-np.outer(delays, self.grid))

    def profile(self, lines: np.ndarray) -> np.ndarray:
        """The power of a lone path at each tap that would explain most of these responses."""
        return power(self.taps(lines.conj())).sum(axis=1)

    def taps(self, duals: np.ndarray) -> np.ndarray:
        """Turn rows that weigh the bins into columns that weigh the taps to the same effect."""
        spread = np.zeros((len(duals), self._size), complex)
        spread[:, self._used] = duals * self._root
        return fft.fft(spread)[:, : self.count].T

    def solve(self, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The least-squares gains, what they leave, the atoms, and the rows that give the gains."""
        atoms = self.atoms(delays)
        # In a very narrow band, paths are alike to the last digit.
        duals = np.linalg.inv(atoms.conj() @ atoms.T + 1e-9 * np.eye(len(atoms))) @ atoms.conj()
        gains = self.target @ duals.T
        return gains, self.target - gains @ atoms, atoms, duals

    @staticmethod
    def powers(gains: np.ndarray) -> np.ndarray:
        return power(gains).sum(axis=0) + 1e-300


def _principal(rows: np.ndarray) -> np.ndarray:
    """A few rows with the same mean covariance as many, apart from noise."""
    rows = rows[:: -(-len(rows) // 128)].astype(complex)
    vectors = np.linalg.eigh(rows @ rows.conj().T)[1][:, -_RANK:]
    return vectors.conj().T @ rows / np.sqrt(len(rows))


def _pursue(
    model: _Model, floor: float, depth: float, resolution: float, most: int
) -> tuple[np.ndarray, bool]:
    """Add paths until none stands out. Return their delays, and whether that is all of them."""
    strongest = model.profile(model.target).max()
    least, left, delays = max(floor, depth * strongest), model.target, np.zeros(0)
    for _ in range(2 * most):
        if len(delays):
            delays, left = _refine(model, delays, resolution, least)
        heights = model.profile(left)
        clutter = min(_CLUTTER * np.median(heights), _RANGE_PARTIAL * strongest)
        if heights.max() <= max(least, clutter):
            return delays, True
        if len(delays) >= most:
            break
        delays = np.sort(np.append(delays, vertex(heights, int(heights.argmax()))))
    return delays, bool(heights.max() < _RANGE_PARTIAL * strongest)


def _refine(
    model: _Model, delays: np.ndarray, resolution: float, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move all delays by variable projection, and drop those that the others can stand in for."""
    spacing, reach = _CLOSEST * resolution, resolution / 2
    delays = _apart(delays, spacing)
    gains, left, atoms, duals = model.solve(delays)
    for _ in range(_STEPS):
        slopes = atoms * (-2j * np.pi * model.grid)
        slopes -= slopes @ duals.T @ atoms
        normal = ((slopes.conj() @ slopes.T) * (gains.conj().T @ gains)).real
        gradient = ((left @ slopes.conj().T) * gains.conj()).sum(axis=0).real
        normal += np.diag(1e-6 * normal.diagonal() + 1e-300)
        moved = _apart(delays + np.clip(np.linalg.solve(normal, gradient), -reach, reach), spacing)
        if (move := np.abs(moved - delays).max()) < _SETTLED:
            break
        trial = model.solve(moved)
        if power(trial[1]).sum() < power(left).sum():
            delays, (gains, left, atoms, duals) = moved, trial
        else:
            reach = move / 4
    loss = model.powers(gains) / power(duals).sum(axis=1)  # what leaving each one out would cost
    if len(delays) > 1 and loss.min() < least / 2:
        return _refine(model, np.delete(delays, loss.argmin()), resolution, least)
    return delays, left


def _apart(delays: np.ndarray, spacing: float) -> np.ndarray:
    """Push ascending delays apart, both ways alike, until neighbours are ``spacing`` apart."""
    steps = spacing * np.arange(len(delays))
    slack = np.sort(delays) - steps
    return steps + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2


def _merge(model: _Model, delays: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """List each cluster that the band cannot resolve as the one path that is most like it.

    Return the delays, and the rows that give their gains.
    """
    gains, _, atoms, duals = model.solve(delays)
    merged, rows = [], []
    for cluster in np.split(np.arange(len(delays)), np.flatnonzero(np.diff(delays) > gap) + 1):
        grid = np.linspace(delays[cluster[0]], delays[cluster[-1]], 1 + 8 * (len(cluster) - 1))
        likeness = atoms[cluster] @ model.atoms(grid).conj().T
        best = power(gains[:, cluster] @ likeness).sum(axis=0).argmax()
        merged.append(grid[best])
        rows.append(likeness[:, best] @ duals[cluster])
    return np.array(merged), np.array(rows)
