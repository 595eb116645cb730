# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeps BLAS on one thread while a filter works on its small matrices.

Its other threads would not help, and would spin for long after each product, on the cores that the
flowgraph needs. The setting is the whole process's, so the last filter to finish puts it back.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  # loads every BLAS that the controller must find

try:
    from threadpoolctl import ThreadpoolController

    _libraries = ThreadpoolController().select(user_api="blas")
except ImportError:  # an install by CMake may lack it, which costs only speed
    _libraries = None
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator. It may nest, and be entered from several threads."""
    global _users
    with _lock:
        if not _users and _libraries is not None:
            _limit.enter_context(_libraries.limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
