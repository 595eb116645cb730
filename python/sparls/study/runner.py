# SPDX-License-Identifier: GPL-3.0-or-later
"""Spread trials over cores or a Dask cluster, and skip those already done."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
from tqdm import tqdm

from .checkpoint import Checkpoint
from .scores import Scores
from .trial import Cell, Contender, Score, run_trials

# Trials in one task. More cut the cost of scheduling; fewer lose less to an interruption.
BATCH = 5
# Seconds to wait for a Dask scheduler to answer, and again for its first worker.
DASK_TIMEOUT = 30


@cache
def code_digest() -> str:
    """Identify the code that makes the scores, so that those of two versions are never mixed."""
    package = Path(__file__).parents[1]
    sources = [*package.glob("filters/**/*.py"), *package.glob("channels/*.py")]
    sources.append(package / "study" / "trial.py")
    return hashlib.sha256(
        "".join(p.read_text("utf-8") for p in sorted(sources)).encode()
    ).hexdigest()


class Batch(NamedTuple):
    cell: Cell
    contenders: tuple[Contender, ...]
    trials: range

    @property
    def key(self) -> str:
        return hashlib.sha256(f"{code_digest()} {self}".encode()).hexdigest()


class Runner:
    """Runs ``trials`` trials of each cell on joblib's current backend."""

    def __init__(self, checkpoint: Checkpoint, trials: int) -> None:
        self._checkpoint = checkpoint
        self.trials = trials

    def with_trials(self, trials: int) -> "Runner":
        return Runner(self._checkpoint, trials)

    def run(self, title: str, plan: Mapping[Cell, Sequence[Contender]]) -> Iterator[Scores]:
        """Finish the trials of every cell of the plan, then yield their scores, cell by cell."""
        batches = {cell: self._split(cell, tuple(plan[cell])) for cell in plan}
        pending = [b for cell in plan for b in batches[cell] if b.key not in self._checkpoint]
        total = len(plan) * self.trials
        done = total - sum(len(batch.trials) for batch in pending)
        # Building each filter here refuses a bad setting at once, and compiles for all workers.
        for cell in {batch.cell for batch in pending}:
            for contender in plan[cell]:
                contender.build(cell)
        with tqdm(desc=title, total=total, initial=done, unit="trial", smoothing=0.05) as progress:
            parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
            for batch, values in parallel(joblib.delayed(_run_batch)(b) for b in pending):
                self._checkpoint[batch.key] = values
                progress.update(len(values))
        for cell in plan:
            values = np.concatenate([self._checkpoint[batch.key] for batch in batches[cell]])
            yield Scores(cell, plan[cell], values.reshape(self.trials, -1, len(Score._fields)))

    def _split(self, cell: Cell, contenders: tuple[Contender, ...]) -> list[Batch]:
        trials = range(self.trials)
        return [Batch(cell, contenders, trials[first : first + BATCH]) for first in trials[::BATCH]]


def _run_batch(batch: Batch) -> tuple[Batch, np.ndarray]:
    return batch, run_trials(*batch)


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Send trials to a Dask scheduler, or else to ``jobs`` local processes (None: all cores)."""
    if scheduler is None:
        with joblib.parallel_config(n_jobs=jobs or -1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(scheduler, timeout=DASK_TIMEOUT)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {scheduler} ({error}): "
            "give the address that `dask scheduler` prints"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=DASK_TIMEOUT)
        except Exception as error:  # Dask's timeout has another type in each version
            raise OSError(f"{error} Start one with `dask worker {scheduler}`") from None
        answers = client.run(_worker_digest, on_error="return")
        if others := [worker for worker, digest in answers.items() if digest != code_digest()]:
            raise ValueError(f"install this version of gr-sparls on {', '.join(others)}")
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            yield


def _worker_digest() -> str:
    return code_digest()
