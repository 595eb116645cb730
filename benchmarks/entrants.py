# SPDX-License-Identifier: GPL-3.0-or-later
"""Our filters and their peers, behind one interface for the speed benchmark."""

import ctypes
import math
import time
import weakref
from functools import partial
from typing import NamedTuple

import numpy as np
from gnuradio.sparls.filters import ALGORITHMS, make_filter
from machine import compile_c
from workload import Workload, make_workload

YARDSTICK = "liquid-dsp LMS"
# The normalised step of every LMS, and liquid-dsp's default: it leaves 1.2 dB above the noise.
STEP = 0.5
# Samples a tap that a filter gets to converge before it is timed.
SETTLE, SETTLE_RLS = 20, 5
# Real multiplications a tap in a complex LMS: four to filter, and four to update.
LMS_MULTIPLICATIONS = 8


class Run(NamedTuple):
    """A timed stretch. ``error`` and ``noise`` are those of its converged part."""

    samples: int
    seconds: float
    error: np.ndarray
    noise: np.ndarray


class Entrant:
    """A filter on its way round and round a workload."""

    settle_per_tap = SETTLE
    real_only = False

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.num_taps = len(workload.taps)
        self.samples = 0

    def run(self, count: int) -> Run:
        """Take the next samples. Only the filtering is timed, in CPU time."""
        x, d, noise = self._signals(count)
        error = np.full_like(d, np.nan)  # touches its pages before the clock starts
        started = time.process_time()
        self.process(x, d, error)
        seconds = time.process_time() - started
        self.samples += count
        return Run(count, seconds, error, noise)

    def process(self, x: np.ndarray, d: np.ndarray, error: np.ndarray) -> None:
        raise NotImplementedError

    def multiplications(self) -> float:
        """Real multiplications a sample, or NaN where they are not known."""
        return math.nan

    def _signals(self, count: int) -> list[np.ndarray]:
        w = self.workload
        indices = np.arange(self.samples, self.samples + count) % len(w.x)
        return [values[indices] for values in (w.x, w.d, w.noise)]


class Ours(Entrant):
    def __init__(self, algorithm: str, workload: Workload) -> None:
        super().__init__(workload)
        parameters = {
            "sparls": workload.sparls_parameters,
            "rls": {"forgetting": 1 - 1 / self.num_taps},
            "nlms": {"step": STEP},
            "lms": {"step": STEP},  # the input's power times the length is 1
        }.get(algorithm, {})
        signals = {"input_power": 1 / self.num_taps, "noise_var": workload.noise_var}
        self._algorithm = algorithm
        self._filter = make_filter(algorithm, self.num_taps, **signals | parameters)
        self._counted = math.nan
        if algorithm == "rls":
            self.settle_per_tap = SETTLE_RLS

    def process(self, x: np.ndarray, d: np.ndarray, error: np.ndarray) -> None:
        before = getattr(self._filter, "multiplications", math.nan)
        self._filter.process(x, d, out=error)
        self._counted = (getattr(self._filter, "multiplications", math.nan) - before) / len(d)

    def multiplications(self) -> float:
        is_lms = self._algorithm in ("lms", "nlms")
        return LMS_MULTIPLICATIONS * self.num_taps if is_lms else self._counted


class Liquid(Entrant):
    def __init__(self, kind: str, workload: Workload) -> None:
        super().__init__(workload)
        library = compile_c("liquid_loop.c", "-lliquid", "-lm")
        create, set_bw, destroy, self._loop = (
            getattr(library, f"{kind}_cccf_{name}")
            for name in ("create", "set_bw", "destroy", "run")
        )
        create.restype = ctypes.c_void_p
        zeros = np.zeros(self.num_taps, np.complex64)
        self._handle = ctypes.c_void_p(create(zeros.ctypes, self.num_taps))
        weakref.finalize(self, destroy, self._handle)
        self._is_lms = kind == "eqlms"
        set_bw(self._handle, ctypes.c_float(STEP if self._is_lms else 1 - 1 / self.num_taps))
        self.settle_per_tap = SETTLE if self._is_lms else SETTLE_RLS

    def process(self, x: np.ndarray, d: np.ndarray, error: np.ndarray) -> None:
        self._loop(self._handle, x.ctypes, d.ctypes, error.ctypes, ctypes.c_long(len(d)))

    def multiplications(self) -> float:
        return LMS_MULTIPLICATIONS * self.num_taps if self._is_lms else math.nan


class StockEqualizer(Entrant):
    """``digital.linear_equalizer``, with d as its training sequence.

    That sequence is fixed when the block is made, so every run is a new flowgraph, long enough to
    converge in its first half.
    """

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self._idle = self._block([])  # held so that the block's memory is measured

    def _block(self, training: list[complex]) -> object:
        from gnuradio import digital

        lms = digital.adaptive_algorithm_lms(digital.constellation_qpsk().base(), STEP).base()
        return digital.linear_equalizer(self.num_taps, 1, lms, False, training, "start")

    def run(self, count: int) -> Run:
        import pmt
        from gnuradio import blocks, gr

        count = max(count, 2 * SETTLE * self.num_taps)
        x, d, noise = self._signals(count)
        start = gr.tag_utils.python_to_tag((0, pmt.intern("start"), pmt.PMT_T, pmt.PMT_NIL))
        source = blocks.vector_source_c(x.tolist(), False, 1, [start])
        equalizer, sink = self._block(d.tolist()), blocks.vector_sink_c(1, count)
        flowgraph = gr.top_block()
        flowgraph.connect(source, equalizer, sink)
        started = time.process_time()
        flowgraph.run()
        seconds = time.process_time() - started
        self.samples += count
        y = np.array(sink.data(), np.complex64)
        scored = slice(count // 2, len(y))
        return Run(len(y), seconds, d[scored] - y[scored], noise[scored])

    def multiplications(self) -> float:
        return LMS_MULTIPLICATIONS * self.num_taps


class Padasip(Entrant):
    settle_per_tap = SETTLE_RLS
    real_only = True

    def __init__(self, workload: Workload) -> None:
        try:
            import padasip
        except ImportError:
            raise ImportError("pip install padasip") from None
        super().__init__(workload)
        self._filter = padasip.filters.FilterRLS(self.num_taps, mu=1 - 1 / self.num_taps, w="zeros")
        self._past = np.zeros(self.num_taps)

    def process(self, x: np.ndarray, d: np.ndarray, error: np.ndarray) -> None:
        line = np.concatenate([self._past, x])
        self._past = line[len(x) :].copy()
        for n, row in enumerate(np.lib.stride_tricks.sliding_window_view(line[1:], self.num_taps)):
            error[n] = d[n] - self._filter.predict(row)
            self._filter.adapt(d[n], row)


def yardstick_rate(num_taps: int) -> float:
    """Samples a second of liquid-dsp's LMS at this length, over about a tenth of a second."""
    lms = Liquid("eqlms", make_workload(num_taps, 1, 1 << 14))
    samples, seconds = lms.run(10_000_000 // num_taps)[:2]
    return samples / seconds


ENTRANTS = {
    **{cls.__name__: partial(Ours, name) for name, cls in ALGORITHMS.items()},
    YARDSTICK: partial(Liquid, "eqlms"),
    "liquid-dsp RLS": partial(Liquid, "eqrls"),
    "GNU Radio LMS": partial(StockEqualizer),
    "padasip RLS (real)": partial(Padasip),
}
# Past these lengths one filter alone would take minutes to converge.
LONGEST = {"Rls": 1024, "liquid-dsp RLS": 100, "padasip RLS (real)": 256}
