# SPDX-License-Identifier: GPL-3.0-or-later
"""Where the trials run: on local processes through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import joblib

# Seconds to wait for a Dask scheduler to answer, and again for its first worker.
DASK_TIMEOUT = 30
# Tasks handed to Dask ahead of time. More keep a larger cluster busy, and load its scheduler.
DASK_BACKLOG = 2000
_RESUME = "Finished trials are kept, so the same command resumes."

# Applies a function to each task, and yields the results in any order.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Spread]:
    """Use a Dask scheduler, or else ``jobs`` local processes (None: one for each core)."""
    if scheduler is None:
        yield partial(_on_processes, jobs or -1)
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
        yield partial(_on_dask, client)


def _on_processes(jobs: int, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
    parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(map(joblib.delayed(function), tasks))
    except (BrokenExecutor, MemoryError):
        raise OSError(
            f"a worker was killed or ran out of memory: try fewer --jobs or --samples. {_RESUME}"
        ) from None


def _on_dask(client: Any, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
    # Not joblib's Dask backend: that counts the workers' threads once, so it starves those that
    # join later, and with a count of one it leaves the cluster out altogether.
    from distributed import as_completed

    submitted = (client.submit(function, task, pure=False) for task in tasks)
    try:
        running = as_completed(list(islice(submitted, DASK_BACKLOG)), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(list(islice(submitted, 1)))
    except Exception as error:  # whatever a worker raised, or one of Dask's many for a lost link
        cause = str(error).strip().partition("\n")[0]
        raise OSError(
            f"the Dask cluster failed ({type(error).__name__}: {cause}). Check that it runs, with "
            f"this version of gr-sparls on every machine. {_RESUME}"
        ) from None
