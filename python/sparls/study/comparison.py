# SPDX-License-Identifier: GPL-3.0-or-later
"""The grid of ``sparls study``, as a function."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..channels import JakesChannel
from . import grid, paper
from .checkpoint import Checkpoint
from .runner import Runner
from .scores import Row
from .trial import SNAPSHOTS, Cell
from .workers import workers

# A trial's length unless told: this many samples a tap, and no fewer than at the paper's length.
SAMPLES_PER_TAP = 60
TRIALS = 50
MOST = 10**8  # samples or trials: beyond any study, yet refused before it exhausts memory


def compare(
    algorithms: Sequence[Any] = grid.DEFAULT_NAMES,
    *,
    taps: int = paper.NUM_TAPS,
    paths: int = paper.NUM_PATHS,
    noise_var: ArrayLike = paper.NOISE_VARS,
    doppler: ArrayLike = paper.DOPPLERS,
    trials: int = TRIALS,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> list[Row]:
    """Run filters on the same fading channels, and return the rows of ``grid.csv`` as dicts.

    Parameters
    ----------
    algorithms
        Each is a name such as ``"auto"``, a subclass of `Filter`, or a pair of either and its
        parameters, as ``(SignLms, {"step": [0.01, 0.03]})``. Each cell takes the best of a list.
    taps, paths, noise_var, doppler, trials, samples, seed, jobs, scheduler
        As the flags of ``sparls study``. There is a cell for each noise variance and Doppler shift.
    out
        A folder that keeps finished trials, so that the same call resumes. None keeps nothing.
    """
    grid_cells = cells(taps, paths, noise_var, doppler, samples, seed)
    entries = grid.entries(algorithms, grid_cells[0])
    with open_runner(out, trials, jobs, scheduler) as runner:
        return grid.compare(runner, grid_cells, entries)


def cells(
    taps: int, paths: int, noise_var: ArrayLike, doppler: ArrayLike, samples: int | None, seed: int
) -> list[Cell]:
    """A cell for each noise variance and Doppler shift."""
    channel = JakesChannel(taps, paths, 0, 0)  # checks the size, and compiles for all workers
    if samples is None:
        samples = SAMPLES_PER_TAP * max(channel.num_taps, paper.NUM_TAPS)
    samples = checks.whole(2 * SNAPSHOTS, MOST)("samples", samples)
    seed = checks.whole(0, 1 << 128)("seed", seed)
    return [
        Cell(channel.num_taps, channel.num_paths, noise, shift, samples, seed)
        for noise in _values("noise_var", noise_var, checks.positive)
        for shift in _values("doppler", doppler, checks.doppler)
    ]


@contextmanager
def open_runner(
    out: str | os.PathLike[str] | None, trials: int, jobs: int | None, scheduler: str | None
) -> Iterator[Runner]:
    """Start the workers, and open the finished trials in ``out``."""
    trials = checks.whole(2, MOST)("trials", trials)
    jobs = checks.optional(checks.whole(1, MOST))("jobs", jobs)
    if out is not None:
        if Path(out).exists() and not Path(out).is_dir():
            raise ValueError(f"--out must name a folder, and {out} is a file")
        Path(out).mkdir(parents=True, exist_ok=True)
    checkpoint = Checkpoint(None if out is None else Path(out, "trials.sqlite"))
    with closing(checkpoint), workers(jobs, scheduler) as spread:
        runner = Runner(checkpoint, spread, trials)
        runner.tell_of_other_versions()
        yield runner


def _values(name: str, values: ArrayLike, check: checks.Check) -> list[float]:
    distinct = {check(name, value) for value in np.array(values, object).ravel()}
    if not distinct:
        raise ValueError(f"{name} needs at least one value")
    return sorted(distinct)
