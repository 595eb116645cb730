# SPDX-License-Identifier: GPL-3.0-or-later
"""Signals that put ``AutoSparls`` to the test, and the figures taken on them.

Inputs and channels have unit power. ``accuracy.py`` reports these figures, and the tests hold the
filter to them on fewer seeds.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from gnuradio import sparls
from gnuradio.sparls.filters import AdaptiveFilter
from gnuradio.sparls.study.grid import RLS_FORGETTING, settings
from gnuradio.sparls.study.paper import stretched
from gnuradio.sparls.study.trial import ORACLE, Cell, Contender, run_trials
from scipy import signal

Rng = np.random.Generator


class Case(NamedTuple):
    """``d = convolve(x, taps) + noise``."""

    x: np.ndarray
    d: np.ndarray
    taps: np.ndarray
    noise: np.ndarray


def power(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values.astype(complex)) ** 2))


def ratio_db(values: np.ndarray, reference: np.ndarray) -> float:
    """The power of ``values`` over that of ``reference``."""
    return float(10 * np.log10(power(values) / power(reference)))


def white(rng: Rng, count: int) -> np.ndarray:
    return rng.standard_normal(2 * count).view(complex) * np.sqrt(0.5)


def autoregressive(rng: Rng, count: int, pole: float = 0.9) -> np.ndarray:
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white(rng, count))


def shaped_qpsk(rng: Rng, count: int) -> np.ndarray:
    """Root-raised-cosine QPSK at 4 samples a symbol, with a roll-off of 0.35."""
    edge = np.clip((np.abs(np.fft.fftfreq(count)) * 4 - 0.5) / 0.35 + 0.5, 0, 1)
    symbols = np.zeros(count, complex)
    symbols[::4] = 1j ** (rng.integers(4, size=len(symbols[::4])) + 0.5)
    x = np.fft.ifft(np.fft.fft(symbols) * np.cos(np.pi / 2 * edge))
    return x / np.sqrt(power(x))


def sparse_taps(rng: Rng, num_taps: int, num_paths: int = 5) -> np.ndarray:
    taps = np.zeros(num_taps, complex)
    taps[rng.choice(num_taps, num_paths, replace=False)] = white(rng, num_paths)
    return taps / np.linalg.norm(taps)


def dense_taps(rng: Rng, num_taps: int) -> np.ndarray:
    return sparse_taps(rng, num_taps, num_taps)


def fractional_taps(rng: Rng, num_taps: int) -> np.ndarray:
    """Five paths between sample instants."""
    delays = rng.uniform(0.1, 0.9, 5) * num_taps
    taps = np.sinc(np.arange(num_taps)[:, None] - delays) @ white(rng, 5)
    return taps / np.linalg.norm(taps)


def convolve(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The output of a channel with one input, or one for each row."""
    outputs = signal.fftconvolve(np.atleast_2d(x), np.atleast_2d(taps), axes=1)
    return outputs.sum(axis=0)[: x.shape[-1]]


def observe(rng: Rng, x: np.ndarray, taps: np.ndarray, snr_db: float = 30) -> Case:
    clean = convolve(x, taps)
    noise = white(rng, len(clean)) * np.sqrt(power(clean) * 10 ** (-snr_db / 10))
    return Case(x, clean + noise, taps, noise)


def second_half(values: np.ndarray) -> np.ndarray:
    return values[len(values) // 2 :]


def above_best_rls_db(case: Case) -> float:
    """The error over that of RLS at its best forgetting factor, on the second half."""
    x, d, num_taps = case.x, case.d, len(case.taps)
    # The channel stands still, so only the longest memories stand a chance.
    factors = stretched(RLS_FORGETTING[-2:], num_taps / 100)
    rivals = [sparls.Rls(num_taps, forgetting=factor) for factor in factors]
    best = min((second_half(rival.process(x, d)) for rival in rivals), key=power)
    return ratio_db(second_half(sparls.AutoSparls(num_taps).process(x, d)), best)


def after_jump(rng: Rng, settle: int = 5000) -> np.ndarray:
    """The error's power, in units of the noise's, from the moment when all 5 of 100 paths jump."""
    x = white(rng, settle + 1000)
    before, after = (observe(rng, x, sparse_taps(rng, 100)) for _ in range(2))
    error = sparls.AutoSparls(100).process(x, np.r_[before.d[:settle], after.d[settle:]])
    return np.abs(error[settle:]) ** 2 / power(after.noise)


def come_and_go(rng: Rng, dwell: int = 3000) -> tuple[list[int], list[int]]:
    """Samples until each of 4 new paths is in the support, and until each of 4 old ones is out."""
    delays, gains = rng.choice(100, 9, replace=False), np.exp(2j * np.pi * rng.random(9)) / 5**0.5
    x, f, taps = white(rng, 9 * dwell), sparls.AutoSparls(100), np.zeros(100, complex)
    taps[delays[:5]] = gains[:5]
    f.process(x[:dwell], observe(rng, x, taps).d[:dwell])
    waits, stops = [], np.arange(16, dwell, 16)
    for k in range(8):
        appears, path = k % 2 == 0, k // 2 + 5 * (k % 2 == 0)
        taps[delays[path]] = gains[path] * appears
        part = slice((k + 1) * dwell, (k + 2) * dwell)
        history = f.trace(x[part], observe(rng, x, taps).d[part], None, stops)[0]
        wrong = (history[:, delays[path]] != 0) != appears
        waits.append(int(stops[wrong].max(initial=0)) + 16)
    return waits[::2], waits[1::2]


def unrelated(x: np.ndarray, d: np.ndarray, num_taps: int = 100) -> tuple[float, float]:
    """The share of the time with an empty support, and the error over d in dB."""
    error = np.empty(len(d), np.complex64)
    history = sparls.AutoSparls(num_taps).trace(x, d, error, np.arange(50, len(d), 50))[0]
    return float(np.mean(~history.any(axis=1))), ratio_db(error, d)


def nmse_db(f: AdaptiveFilter, case: Case) -> float:
    """Of the taps on the second half."""
    stops = np.linspace(len(case.d) // 2, len(case.d), 50).astype(int)
    return ratio_db(f.trace(case.x, case.d, None, stops)[0] - case.taps.ravel(), case.taps)


def two_inputs(rng: Rng, count: int = 6000) -> Case:
    """Two inputs correlated by 0.7, each with 4 paths in 100 taps."""
    first = white(rng, count)
    x = np.array([first, 0.7 * first + np.sqrt(1 - 0.7**2) * white(rng, count)])
    return observe(rng, x, np.array([sparse_taps(rng, 100, 4) for _ in range(2)]))


def with_offset(case: Case, offset: float) -> tuple[float, float]:
    """The error over the noise on the second half, in dB, and the miss in the offset found."""
    f = sparls.AutoSparls(case.taps.shape[-1], track_frequency=True)
    error = f.process(case.x, case.d * np.exp(2j * np.pi * offset * np.arange(len(case.d))))
    return ratio_db(second_half(error), second_half(case.noise)), abs(f.frequency_offset - offset)


def over_oracle_db(cell: Cell, trials: int, **arguments: bool) -> float:
    """By how much the NMSE is below that of RLS on the true delays, at its best forgetting."""
    field = [Contender.of("auto", **arguments), *settings(ORACLE, cell)]
    errors = run_trials(cell, field, range(trials))[..., 0].sum(axis=0)
    return float(10 * np.log10(errors[1:].min() / errors[0]))


def amplifier(recordings: Path) -> tuple[float, float]:
    """The residual on the second half with 32 taps: running, and with the taps held."""
    x, d = (np.fromfile(recordings / f"amplifier/{end}.cf32", np.complex64) for end in ("tx", "rx"))
    x, d = x[8:] - x.mean(), d[:-8] - d.mean()
    half, f = len(d) // 2, sparls.AutoSparls(32)
    f.process(x[:half], d[:half])
    held = (d - convolve(x, f.taps))[half:]
    return ratio_db(f.process(x[half:], d[half:]), d[half:]), ratio_db(held, d[half:])
