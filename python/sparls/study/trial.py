# SPDX-License-Identifier: GPL-3.0-or-later
"""One trial: draw a channel and its signals, run the contenders on them, and score each."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..channels import JakesChannel
from ..filters import AdaptiveFilter, Rls, make_filter

ORACLE = "oracle"
# Comparisons of the taps with the truth in a trial. More lower the variance, and cost time.
SNAPSHOTS = 100


@dataclass(frozen=True)
class Cell:
    """One channel model, and the length and seed of its trials."""

    num_taps: int
    num_paths: int
    noise_var: float
    doppler: float
    num_samples: int
    seed: int


@dataclass(frozen=True)
class Contender:
    """A filter at one setting. Unless ``kind`` says, ``algorithm`` is its name, or ``ORACLE``."""

    algorithm: str
    parameters: tuple[tuple[str, float | None], ...] = ()
    kind: str | type[AdaptiveFilter] | None = field(default=None, repr=False)
    fingerprint: str = ""  # of the code of `kind`

    @classmethod
    def of(cls, algorithm: str, **parameters: float | None) -> "Contender":
        return cls(algorithm, tuple(parameters.items()))

    @property
    def is_oracle(self) -> bool:
        return (self.kind or self.algorithm) == ORACLE

    def build(self, cell: Cell) -> AdaptiveFilter:
        parameters: dict = dict(self.parameters)
        if self.is_oracle:  # one tap on each of the inputs that the paths really delay
            return Rls(1, num_inputs=cell.num_paths, **parameters)
        return make_filter(
            self.kind or self.algorithm,
            cell.num_taps,
            input_power=1 / cell.num_taps,
            noise_var=cell.noise_var,
            **parameters,
        )


class Score(NamedTuple):
    """What one contender did in one trial. The costs are for one sample."""

    tap_error: float
    tap_power: float
    support: float
    multiplications: float
    seconds: float


class Signals(NamedTuple):
    x: np.ndarray
    d: np.ndarray
    delays: np.ndarray
    gains: np.ndarray


def draw(cell: Cell, trial: int) -> Signals:
    """Draw the signals of a trial. They depend on nothing but the cell and the trial's number."""
    model = np.array([cell.noise_var, cell.doppler], "<f8").view("<u4").tolist()
    entropy = [cell.seed, trial, *model]
    channel = JakesChannel(
        cell.num_taps, cell.num_paths, cell.doppler, cell.noise_var, seed=[0, *entropy]
    )
    x = np.random.default_rng([1, *entropy]).standard_normal(2 * cell.num_samples)
    x = (x * np.sqrt(0.5 / cell.num_taps)).astype(np.float32).view(np.complex64)
    d, gains = channel.process_with_gains(x)
    return Signals(x, d, channel.delays, gains)


def score(contender: Contender, cell: Cell, signals: Signals) -> Score:
    """Let a filter settle for a quarter, count its work on the next, and score the second half."""
    x, d, positions, gains = signals
    if contender.is_oracle:
        x = np.stack([np.pad(x, (delay, 0))[: len(d)] for delay in signals.delays])
        positions = np.arange(cell.num_paths)
    f = contender.build(cell)
    quarter, half = len(d) // 4, len(d) // 2
    f.process(x[..., :quarter], d[:quarter])

    counted, started = getattr(f, "multiplications", np.nan), time.thread_time()
    f.process(x[..., quarter:half], d[quarter:half])
    seconds = time.thread_time() - started
    counted = getattr(f, "multiplications", np.nan) - counted

    moments = np.linspace(half, len(d), SNAPSHOTS, endpoint=False).astype(int)
    estimates = [f.taps.ravel()]
    for start, stop in zip(moments[:-1].tolist(), moments[1:].tolist(), strict=True):
        f.process(x[..., start:stop], d[start:stop])
        estimates.append(f.taps.ravel())
    miss = np.array(estimates, np.complex128)
    support = np.count_nonzero(miss)
    truth = gains[moments - 1]  # as in the paper, the channel that the latest sample met
    miss[:, positions] -= truth
    return Score(
        tap_error=np.sum(np.abs(miss) ** 2) / SNAPSHOTS,
        tap_power=np.sum(np.abs(truth) ** 2) / SNAPSHOTS,
        support=support / SNAPSHOTS,
        multiplications=counted / (half - quarter),
        seconds=seconds / (half - quarter),
    )


def run_trials(cell: Cell, contenders: Sequence[Contender], trials: range) -> np.ndarray:
    """Return the scores, of shape (trials, contenders, fields of ``Score``)."""
    drawn = (draw(cell, trial) for trial in trials)
    return np.array([[score(c, cell, signals) for c in contenders] for signals in drawn], "<f4")
