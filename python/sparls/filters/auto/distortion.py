# SPDX-License-Identifier: GPL-3.0-or-later
"""Which terms of distortion pay: orthogonal least squares on a generalised memory polynomial.

A term is one of the functions in ``FAMILIES`` at one of the delays where the channel is strong.
Once admitted, it is one more regressor in the Kalman filter on the gains.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import DelayLine, Line
from ...kernels.lanes import split
from . import basis, handover
from .constants import DISTORTION_DELAYS, DISTORTION_SAMPLES, MAX_TERMS, TERM_MARGIN
from .evidence import threshold
from .handover import Belief
from .state import mean_powers
from .stream import State

Array = NDArray[Any]

# In the order of basis.EXPONENTS.
CONSTANT, IMAGE = (0, 0, 0, 0, 0), (0, 1, 0, 0, 0)
_MEMORY = (1, 2, 4)  # samples between a signal and the envelope that modulates it
FAMILIES = (
    CONSTANT,
    IMAGE,
    *((1, 0, p, 0, 0) for p in (1, 2, 3, 4, 6)),  # the amplifier's compression
    *((1, 0, p, *lags) for p in (1, 2) for k in _MEMORY for lags in ((0, k), (k, 0))),  # its memory
    (2, 0, 0, 0, 0),  # the mixer's DC and image, after the amplifier
    (0, 0, 2, 0, 0),
    (3, 0, 0, 0, 0),
    (0, 1, 2, 0, 0),
    (2, 0, 2, 0, 0),
    (0, 0, 4, 0, 0),
    (3, 0, 2, 0, 0),
    (0, 1, 4, 0, 0),
)
_STRONG_PATHS = 4  # whose own delays are tried, beside whole ones
_FEWEST_SAMPLES = 256
_NOVELTY = 1e-4  # the least share of a term that the others must leave, in single precision


def spare_rows(num_inputs: int) -> int:
    """How many rows of the delay line the functions take."""
    return min(len(FAMILIES) * num_inputs, MAX_TERMS)


def _dictionary(x: Array, known: Array) -> tuple[Array, Array]:
    """Every function of every input, and its values. Those in use keep their coefficients."""
    bases = np.zeros((len(x), len(FAMILIES)), basis.BASIS)
    for name, values in zip(basis.EXPONENTS, np.transpose(FAMILIES), strict=True):
        bases[name] = values
    bases["input"], bases["row"] = np.arange(len(x))[:, None], -1
    bases["scale"] = 1 / np.sqrt(
        np.mean(np.abs(x) ** 2, axis=1, keepdims=True, dtype=float) + 1e-60
    )
    for b in known:
        bases[b["input"], FAMILIES.index(tuple(b[name] for name in basis.EXPONENTS))] = b
    bases, rows = bases.ravel(), []
    for i, b in enumerate(bases):
        row, u = basis.evaluate(b, x[b["input"]])
        if b["row"] < 0 and FAMILIES[i % len(FAMILIES)] != CONSTANT:
            b["linear"] = linear = np.vdot(u, row) * b["scale"] ** 2 / len(u)
            b["mean"] = mean = np.mean(row := row - u * row.dtype.type(linear))
            row = row - mean
        rows.append(row)
    return bases, np.array(rows)


def _delays(belief: Belief, taps: Array, num_taps: int) -> Array:
    """The positions worth trying: the strongest paths, and the strongest taps."""
    paths = belief.paths[belief.paths["basis"] < 0]
    strongest = paths["position"][np.argsort(-paths["power"])[:_STRONG_PATHS]]
    if len(paths) == len(belief.paths):  # any distortion shows at the strongest tap
        return np.union1d(strongest[:1], [np.abs(taps).argmax()])
    blurred = np.convolve(np.abs(taps) ** 2, np.hanning(7))[3:-3]
    return np.union1d(strongest, np.argsort(-blurred)[:DISTORTION_DELAYS])


def _regressors(records: Array, shapes: Array, rows: Any, line: Line, count: int) -> Array:
    """The last ``count`` values of each. ``rows`` are the signals that they filter."""
    result = np.empty((len(records), count), rows[0].dtype)
    for out, record, shape, row in zip(result, records, shapes, rows, strict=True):
        end, width = len(row) - record["offset"] % line.span, record["width"]
        stretch = row[end - count - width + 1 : end]
        pulse = shape[:width].astype(np.float32)
        out[:] = stretch if width == 1 else np.convolve(stretch, pulse, "valid")
    return result


def _ridged_gram(rows: Array) -> Array:
    gram = rows.conj() @ rows.T
    return np.asarray(gram + np.diag(_NOVELTY / 100 * gram.diagonal().real + 1e-60))


def _gram_beyond(linear: Array, terms: Array) -> Array:
    """That of the terms, less what a linear filter could do in their place."""
    cross = linear.conj() @ terms.T
    shared = cross.conj().T @ np.linalg.solve(_ridged_gram(linear), cross)
    return np.asarray(_ridged_gram(terms) - shared)


def _select(known: Array, candidates: Array, errors: Array, level: float, most: int) -> list[int]:
    """Greedily, the candidates that each explain more than ``level`` times the noise."""
    known = known.astype(complex)
    factor = np.linalg.cholesky(_ridged_gram(known))
    orthonormal = np.linalg.solve(factor.conj(), known)
    shares = [*(orthonormal.conj().astype(np.complex64) @ candidates.T)]
    errors = errors - orthonormal.conj() @ errors @ orthonormal
    energies = np.sum(candidates.real**2 + candidates.imag**2, axis=1, dtype=float)
    correlations = (candidates @ errors.conj().astype(np.complex64)).conj().astype(complex)
    left = np.vdot(errors, errors).real
    novelty = energies - np.sum(np.abs(shares) ** 2, axis=0)
    chosen: list[int] = []
    while len(chosen) < most:
        gains = np.abs(correlations) ** 2 / np.where(novelty > _NOVELTY * energies, novelty, np.inf)
        best = int(gains.argmax())
        if not gains[best] > level * left / len(errors):
            break
        past = np.array(shares)
        share = (candidates @ candidates[best].conj() - past[:, best].conj() @ past) / np.sqrt(
            novelty[best]
        )
        correlations -= share.conj() * correlations[best] / np.sqrt(novelty[best])
        novelty, left = novelty - np.abs(share) ** 2, left - gains[best]
        shares.append(share)
        chosen.append(best)
    return chosen


def revise(t: State, delay_line: DelayLine, at: int, taps: Array, available: int) -> State:
    """Drop the terms that are noise, and admit those that the last samples ask for."""
    line, shared, old = delay_line.arrays, t.shared[0], handover.belief_of(t.gains)
    count = min(available // 2, DISTORTION_SAMPLES)
    if count < _FEWEST_SAMPLES or not taps.any():
        return t
    x, errors, marks = delay_line.recall(at, count + line.num_taps + max(_MEMORY))
    if marks.any() or not x.any():
        return t
    bases, signals = _dictionary(x, t.bases)
    belief, origins = _pruned(old)
    strong = _delays(belief, taps, line.num_taps)
    families, positions = (a.ravel() for a in np.meshgrid(np.arange(len(FAMILIES)), strong))
    numbers = positions.astype(int) // line.num_taps * len(FAMILIES) + families
    usable = positions % line.num_taps >= bases["lag"][numbers]
    records, shapes = handover.placed((positions - bases["lag"][numbers])[usable], line)
    records["basis"] = numbers[usable]

    def regressors(records: Array, shapes: Array) -> Array:
        rows = [
            signals[r["basis"]] if r["basis"] >= 0 else x[r["offset"] // line.span] for r in records
        ]
        return _regressors(records, shapes, rows or x[:0], line, count) if rows else x[:0, :count]

    known, candidates = regressors(belief.paths, belief.pulses), regressors(records, shapes)
    level = TERM_MARGIN * threshold(len(records)) * max(shared["colour"], 1) / shared["freedom"]
    room = MAX_TERMS - np.count_nonzero(belief.paths["basis"] >= 0)
    chosen = _select(known, candidates, errors[-count:], level, room)
    if not chosen and len(origins) == len(old.paths):
        return t
    used = np.vstack([known, candidates[chosen]]).astype(complex)
    belief = _admitted(belief, records[chosen], shapes[chosen], used, errors[-count:])
    is_term = belief.paths["basis"] >= 0
    linear = regressors(*handover.placed(strong, line)).astype(complex)
    belief.gram[np.ix_(is_term, is_term)] = _gram_beyond(linear, used[is_term]) / count
    t = _with_rows(t, line, at, belief.paths, bases, signals)
    return handover.install(t, belief, np.append(origins, [-1] * len(chosen)).astype(int))


def _pruned(belief: Belief) -> tuple[Belief, Array]:
    """Without the weakest term, if its gain is noise. The others take over its part."""
    gains, variances = belief.state[0], belief.covariance[0, :, 0].diagonal().real
    scores = np.where(belief.paths["basis"] >= 0, np.abs(gains) ** 2 / (variances + 1e-100), np.inf)
    kept = np.arange(len(gains))
    if scores.min(initial=np.inf) < TERM_MARGIN:
        i = int(scores.argmin())
        gain = belief.covariance[:, :, 0, i] / variances[i]
        covariance = belief.covariance - gain[:, :, None, None] * belief.covariance[0, i]
        belief = belief._replace(state=belief.state - gain * gains[i], covariance=covariance)
        kept = np.delete(kept, i)
    return handover.subset(belief, kept), kept


def _admitted(
    belief: Belief, records: Array, shapes: Array, regressors: Array, errors: Array
) -> Belief:
    """With the new terms, at the gains that least squares gives them."""
    old, total = len(belief.paths), len(regressors)
    inverse = np.linalg.inv(_ridged_gram(regressors))
    apart = inverse[:, old:] @ np.linalg.inv(inverse[old:, old:])
    fitted = inverse @ (regressors.conj() @ errors)
    state, covariance = handover.mapped(belief, np.eye(total, old, dtype=complex))
    state[0] += apart @ fitted[old:]
    noise_var = np.mean(np.abs(errors) ** 2)
    covariance[0, :, 0] += apart @ inverse[old:, old:] @ apart.conj().T * noise_var
    records["power"], records["age"] = np.abs(fitted[old:]) ** 2, len(errors)
    records["model"] = np.median(belief.paths["model"]) if old else 0
    paths = np.concatenate([belief.paths, records])
    gram = np.pad(belief.gram, (0, total - old))
    return Belief(paths, np.vstack([belief.pulses, shapes]), state, covariance, gram)


def _with_rows(t: State, line: Line, at: int, paths: Array, bases: Array, signals: Array) -> State:
    """Give each function in use a row of the delay line, and point its terms there."""
    is_term = paths["basis"] >= 0
    used, rows = np.unique(paths["basis"][is_term], return_inverse=True)
    bases = bases[used]
    bases["row"] = line.num_inputs + np.arange(len(used))
    for row, values in zip(bases["row"], signals[used], strict=True):
        split(values[: -line.num_taps - 1 : -1], line.x[..., row * line.span + at :])
    paths["offset"][is_term] = bases["row"][rows] * line.span + paths["offset"][is_term] % line.span
    return t._replace(bases=bases)


def levels(t: State) -> dict[str, float | None]:
    """The power of each kind of distortion over that of the linear part, in dB."""
    belief, shared = handover.belief_of(t.gains), t.shared[0]
    families = np.where(belief.paths["basis"] >= 0, belief.paths["basis"] % len(FAMILIES), -1)
    kinds = {"dc_db": families == 0, "image_db": families == 1, "amplifier_db": families > 1}
    gains = {name: belief.state[0] * chosen for name, chosen in kinds.items()}
    powers = {name: np.vdot(g, belief.gram @ g).real for name, g in gains.items()}
    linear = mean_powers(shared)[1] - shared["noise_var"] - sum(powers.values())
    return {
        name: float(10 * np.log10(p / linear)) if min(p, linear) > 0 else None
        for name, p in powers.items()
    }
