# SPDX-License-Identifier: GPL-3.0-or-later
"""Cut the trials into batches, run those not yet done, and gather their scores."""

import hashlib
import platform
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .checkpoint import Checkpoint
from .scores import Scores
from .trial import Cell, Contender, Score, run_trials
from .workers import Spread

# Trials in one task. More cut the cost of scheduling; fewer lose less to an interruption.
BATCH = 5
_KEY_DIGITS = 24  # of each hash in a key: too many for two to agree by chance
_SCORED_CODE = ("kernels", "sync", "filters", "channels")


@cache
def code_digest() -> str:
    """Identify the code that makes the scores, so that those of two versions are never mixed."""
    package = Path(__file__).parents[1]
    sources = [path for folder in _SCORED_CODE for path in package.glob(f"{folder}/**/*.py")]
    sources.append(package / "study" / "trial.py")
    return hashlib.sha256(
        "".join(p.read_text("utf-8") for p in sorted(sources)).encode()
    ).hexdigest()


def _key_prefix() -> str:
    return f"{code_digest()[:_KEY_DIGITS]}:"


class Batch(NamedTuple):
    cell: Cell
    contenders: tuple[Contender, ...]
    trials: range

    @property
    def key(self) -> str:
        return _key_prefix() + hashlib.sha256(repr(self).encode()).hexdigest()[:_KEY_DIGITS]


class Runner:
    """Runs ``trials`` trials of each cell."""

    def __init__(self, checkpoint: Checkpoint, spread: Spread, trials: int) -> None:
        self._checkpoint, self._spread = checkpoint, spread
        self.trials = trials

    def with_trials(self, trials: int) -> "Runner":
        return Runner(self._checkpoint, self._spread, trials)

    def tell_of_other_versions(self) -> None:
        """Say so if the checkpoint holds trials that today's filters did not make."""
        if self._checkpoint.count_without(_key_prefix()):
            print(
                f"Note: {self._checkpoint.path} holds trials from another version of the filters. "
                "They are kept, but not used. Tables and pictures beside it are that version's "
                "until this run replaces them.\n"
            )

    def run(self, title: str, plan: Mapping[Cell, Sequence[Contender]]) -> Iterator[Scores]:
        """Finish the trials of every cell of the plan, then yield their scores, cell by cell."""
        batches = {cell: self._split(cell, tuple(plan[cell])) for cell in plan}
        pending = [b for cell in plan for b in batches[cell] if b.key not in self._checkpoint]
        total = len(plan) * self.trials
        done = total - sum(len(batch.trials) for batch in pending)
        if any(self._checkpoint.is_from_earlier_run(b.key) for cell in plan for b in batches[cell]):
            print(
                f"Resuming from {self._checkpoint.path}: {done} of {total} trials done ({title})."
            )
        # Building each filter here refuses a bad setting at once, and compiles for all workers.
        for cell in {batch.cell for batch in pending}:
            for contender in plan[cell]:
                contender.build(cell)
        with tqdm(desc=title, total=total, initial=done, unit="trial", smoothing=0.05) as progress:
            for batch, values in self._spread(partial(_run_batch, code_digest()), pending):
                self._checkpoint[batch.key] = values
                progress.update(len(values))
        for cell in plan:
            values = np.concatenate([self._checkpoint[batch.key] for batch in batches[cell]])
            yield Scores(cell, plan[cell], values.reshape(self.trials, -1, len(Score._fields)))

    def _split(self, cell: Cell, contenders: tuple[Contender, ...]) -> list[Batch]:
        trials = range(self.trials)
        return [Batch(cell, contenders, trials[first : first + BATCH]) for first in trials[::BATCH]]


def _run_batch(digest: str, batch: Batch) -> tuple[Batch, np.ndarray]:
    if digest != code_digest():
        raise ValueError(f"{platform.node()} has other gr-sparls code than this study began with")
    return batch, run_trials(*batch)
