# SPDX-License-Identifier: GPL-3.0-or-later
"""BLAS runs on one thread while AutoSparls searches, and gets its threads back afterwards."""

from unittest.mock import patch

import numpy as np
from filters.streams import scene
from gnuradio.sparls import AutoSparls
from gnuradio.sparls.kernels.blas import one_blas_thread
from threadpoolctl import ThreadpoolController

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return {library["num_threads"] for library in BLAS.info()}


def test_the_last_user_to_leave_restores_the_threads():
    with BLAS.limit(limits=2):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_a_search_has_one_thread():
    seen, inverse = [], np.linalg.inv

    def watched(matrix):
        seen.append(threads())
        return inverse(matrix)

    with BLAS.limit(limits=2), patch("numpy.linalg.inv", watched):
        AutoSparls(24).process(*scene(1000)[:2])
    assert seen
    assert set().union(*seen) <= {1}
