# SPDX-License-Identifier: GPL-3.0-or-later
"""Fill Numba's cache on every core, so that the test workers do not each compile the same code."""

from concurrent.futures import ProcessPoolExecutor

from gnuradio import sparls
from gnuradio.sparls.equalization.detector import load_kernel
from gnuradio.sparls.filters import ALGORITHMS, make_filter

TYPES = ("complex64", "float32")


def compile_filter(name, dtype):
    for num_taps in (16, 1024):  # a long filter may have kernels of its own
        make_filter(name, num_taps, input_power=1, noise_var=1, dtype=dtype)


def compile_blocks():
    sparls.jakes_channel(16, 2, 0, 0, 0)
    sparls.sounder(16)
    load_kernel()


if __name__ == "__main__":
    for dtype in TYPES:  # first, what all filters share
        compile_filter("lms", dtype)
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(compile_filter, name, dtype) for name in ALGORITHMS for dtype in TYPES]
        for job in [*jobs, pool.submit(compile_blocks)]:
            job.result()
