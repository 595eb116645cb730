# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulated transmissions for the equaliser's tests."""

from types import SimpleNamespace

import numpy as np
from gnuradio.sparls.equalization import Equalizer

QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25))
LEVELS = np.array([-3, -1, 1, 3])
QAM16 = (LEVELS[:, None] + 1j * LEVELS).ravel()
TRAINING = 64
THREE_PATHS = np.array([0.8, 0, 0, 0.4j, 0, 0, 0, -0.3])


def gaussian(rng, n):
    return rng.standard_normal(2 * n).view(complex) / np.sqrt(2)


def four_paths(rng):
    taps = np.zeros(41, complex)
    taps[[0, 40, *rng.choice(np.arange(1, 40), 2, replace=False)]] = gaussian(rng, 4)
    return taps / np.linalg.norm(taps)


def burst(seed, data=1000, *, points=QPSK, training=TRAINING, snr_db=20, taps=None, busy=False):
    """A training and data, with 100 symbols of silence (or, if busy, of other data) each side.

    ``start`` is where the training arrives by the strongest path.
    """
    rng = np.random.default_rng(seed)
    taps = four_paths(rng) if taps is None else taps
    known = np.random.default_rng(99).choice(points, training)
    sent = np.r_[known, rng.choice(points, data)]
    margins = rng.choice(points, (2, 100)) * busy
    clean = np.convolve(np.r_[margins[0], sent, margins[1]], taps)
    noise = gaussian(rng, len(clean)) * np.sqrt(np.mean(np.abs(points) ** 2) / 10 ** (snr_db / 10))
    start = 100 + int(np.abs(taps).argmax())
    return SimpleNamespace(
        samples=clean + noise, start=start, sent=sent, training=known, taps=taps, points=points
    )


def equalize(b, samples=None, starts=None, *, sps=1, adapt=True, num_taps=48):
    """The output for a whole stream, and the equaliser as it was before the end."""
    equalizer = Equalizer(num_taps, sps, b.points, b.training, adapt)
    output = equalizer.process(b.samples if samples is None else samples, starts or [b.start])
    counts = {name: getattr(equalizer, name) for name in ("trainings", "failures", "skipped")}
    state = SimpleNamespace(taps=equalizer.taps, **equalizer.status(), **counts)
    return np.r_[output, equalizer.flush()], state


def wrong(b, output, start=None):
    """The indices of the burst's symbols that come out wrong."""
    got = output[b.start if start is None else start :][: len(b.sent)]
    assert len(got) == len(b.sent)
    return np.flatnonzero(decide(got, b.points) != b.sent)


def transmit(rng, symbols, taps, *, sps=1, snr_db=25, offset=0.0):
    """Symbols of power 1 through a channel, and sinc pulses that peak between two samples."""
    samples = np.kron(np.convolve(symbols, taps)[: len(symbols)], np.eye(sps)[0])
    if sps > 1:
        time = np.arange(-8 * sps, 8 * sps + 1)
        samples = np.convolve(
            samples, np.sinc((time - 0.4) / sps) * np.kaiser(len(time), 4), "same"
        )
    turned = samples * np.exp(2j * np.pi * offset / sps * np.arange(len(samples)))
    return turned + gaussian(rng, len(samples)) * 10 ** (-snr_db / 20)


def decide(values, points):
    return points[np.abs(values[..., None] - points).argmin(axis=-1)]
