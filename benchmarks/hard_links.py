# SPDX-License-Identifier: GPL-3.0-or-later
"""Links that are no short list of Jakes paths, and so try the limits of the model."""

from collections.abc import Callable

import numpy as np
from gnuradio.sparls import JakesChannel
from gnuradio.sparls.channels.links import LINKS, LinkSignals
from scipy import signal

NUM_TAPS, NUM_SAMPLES = 128, 300_000
WAVEFORM = LINKS["LTE EVA 70 Hz"].waveform
DOPPLER = 1e-5  # cycles a sample, as on LTE ETU

Rng = np.random.Generator


def _fading(
    rng: Rng, x: np.ndarray, delays: np.ndarray, powers_db: np.ndarray, doppler: float
) -> np.ndarray:
    seed = int(rng.integers(1 << 31))
    return JakesChannel(
        NUM_TAPS, None, doppler, 0, seed, delays=delays, powers_db=powers_db
    ).process(x)


def clusters(rng: Rng, x: np.ndarray, doppler: float) -> np.ndarray:
    """Three clusters of ten rays, each about four samples wide."""
    delays = (rng.uniform(18, 105, (3, 1)) + rng.uniform(-2, 2, (3, 10))).ravel()
    return _fading(rng, x, delays, np.repeat([0, -4, -8], 10), doppler)


def diffuse_tail(rng: Rng, x: np.ndarray, doppler: float) -> np.ndarray:
    """Three paths, and 100 rays that decay behind the first and hold a tenth of its power."""
    tail = rng.uniform(0, 95, 100)
    shares = np.exp(-tail / 20) / np.exp(-tail / 20).sum() / 10
    delays = 13 + np.r_[rng.random(), rng.uniform(5, 60, 2), tail]
    return _fading(rng, x, delays, np.r_[0, -4, -8, 10 * np.log10(shares)], doppler)


def unknown_filter(rng: Rng, x: np.ndarray, doppler: float) -> np.ndarray:
    """Five paths behind a Chebyshev filter in the transmitter."""
    sent = signal.lfilter(*signal.cheby1(4, 1, 0.62), x).astype(np.complex64)
    return _fading(rng, sent, rng.uniform(13, 90, 5), -3.0 * np.arange(5), doppler)


def reflectors(rng: Rng, x: np.ndarray, doppler: float) -> np.ndarray:
    """Six paths, each with a single Doppler shift."""
    turns = np.outer(rng.uniform(-doppler, doppler, 6), np.arange(len(x)))
    still = [_fading(rng, x, rng.uniform(13, 110, 1), np.zeros(1), 0) for _ in turns]
    return 10 ** (-0.15 * np.arange(6)) @ (np.exp(2j * np.pi * turns) * still)


HARD_LINKS: dict[str, Callable[[Rng, np.ndarray, float], np.ndarray]] = {
    "clusters": clusters,
    "diffuse tail": diffuse_tail,
    "unknown filter": unknown_filter,
    "reflectors": reflectors,
}


def draw_hard_link(name: str, snr_db: float, seed: int, doppler: float = DOPPLER) -> LinkSignals:
    """One run of LTE's waveform through such a channel. Its ``delays`` are left empty."""
    rng = np.random.default_rng(seed)
    x = WAVEFORM.draw(rng, NUM_SAMPLES)
    clean = HARD_LINKS[name](rng, x, doppler)
    clean = (clean / np.sqrt(np.mean(np.abs(clean) ** 2))).astype(np.complex64)
    noise = rng.standard_normal(2 * len(x)).view(complex) * np.sqrt(10 ** (-snr_db / 10) / 2)
    return LinkSignals(x, (clean + noise).astype(np.complex64), clean, np.zeros(0))
