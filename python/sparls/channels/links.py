# SPDX-License-Identifier: GPL-3.0-or-later
"""The seven standard links: a band-limited waveform through fading paths between samples."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import checks
from ..kernels.pulse import REACH, pulses
from .jakes import JakesChannel
from .waveforms import Ofdm, SingleCarrier


class Link(NamedTuple):
    """A power delay profile, and the radio that meets it."""

    delays_us: tuple[float, ...]
    powers_db: tuple[float, ...]
    sample_rate: float
    doppler_hz: float
    waveform: Ofdm | SingleCarrier
    num_taps: int  # a filter of this length holds every path's pulse
    num_samples: int  # a run that is long enough to score

    @property
    def doppler(self) -> float:
        """The largest Doppler shift, in cycles a sample."""
        return self.doppler_hz / self.sample_rate

    def delays(self, seed: int | Sequence[int] | None) -> np.ndarray:
        """The delays in samples. The first is ``REACH`` plus a fraction that the seed fixes."""
        fraction = _generators(seed)[0].random()
        return REACH + fraction + np.array(self.delays_us) * 1e-6 * self.sample_rate


# EVA and ETU are 3GPP's profiles, hilly terrain is COST 207's, Brazil A is from Brazil's digital
# television trials, and the poor HF channel is the ITU's. The SFN and the water are made up.
# fmt: off
LINKS = {
    "LTE EVA 70 Hz": Link(
        (0, 0.03, 0.15, 0.31, 0.37, 0.71, 1.09, 1.73, 2.51),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
        15.36e6, 70, Ofdm(1024, 600), 64, 400_000),
    "LTE ETU 300 Hz": Link(
        (0, 0.05, 0.12, 0.2, 0.23, 0.5, 1.6, 2.3, 5),
        (-1, -1, -1, 0, 0, 0, -3, -5, -7),
        30.72e6, 300, Ofdm(2048, 1200), 192, 400_000),
    "hilly terrain": Link(
        (0, 0.2, 0.4, 0.6, 15, 17.2),
        (0, -2, -4, -7, -6, -12),
        4e6, 100, SingleCarrier(4), 128, 300_000),
    "TV Brazil A": Link(
        (0, 0.15, 2.22, 3.05, 5.86, 5.93),
        (0, -13.8, -16.2, -14.9, -13.6, -16.4),
        21.52e6, 0, SingleCarrier(2), 192, 200_000),
    "DVB-T SFN": Link(
        (0, 1.3, 41.7, 43.1, 96.4),
        (0, -9, -3, -14, -8),
        64e6 / 7, 20, Ofdm(8192, 6817), 1024, 600_000),
    "HF poor": Link(
        (0, 2000),
        (0, 0),
        9600, 1, SingleCarrier(4), 64, 100_000),
    "shallow water": Link(
        (0, 900, 2350, 5100, 8800, 14_200, 21_700),
        (0, -2, -5, -6, -10, -13, -17),
        10_000, 2, SingleCarrier(2), 256, 100_000),
}
# fmt: on


class LinkSignals(NamedTuple):
    """One run of a link. ``x`` and ``clean``, which is ``d`` without its noise, have power 1."""

    x: np.ndarray
    d: np.ndarray
    clean: np.ndarray
    delays: np.ndarray

    def path_inputs(self) -> np.ndarray:
        """x as each path delays it, of shape (paths, samples): the inputs of an oracle."""
        rows = np.zeros((len(self.delays), len(self.x)), np.complex64)
        firsts, (weights, _) = pulses(self.delays, int(self.delays.max()) + REACH + 1)
        for row, first, pulse in zip(rows, firsts, weights, strict=True):
            row[first:] = np.convolve(self.x, pulse)[: len(row[first:])]
        return rows

    def score_db(self, error: np.ndarray) -> float:
        """How far a filter's output ``d - error`` is from ``clean``, on the second half."""
        half = len(self.d) // 2
        miss = self.d[half:] - error[half:] - self.clean[half:]
        return float(10 * np.log10(_power(miss) / _power(self.clean[half:])))


def link_name(name: str) -> str:
    """The key in ``LINKS`` for a name, or for a part that only one has, such as ``"eva"``."""

    def plain(text: object) -> str:
        return re.sub(r"[\W_]", "", str(text).lower())

    found = [key for key in LINKS if plain(name) in plain(key)]
    if len(found) != 1:
        raise ValueError(f"{name!r} does not name one link: choose from {', '.join(LINKS)}")
    return found[0]


def draw_link(
    name: str, snr_db: float, seed: int | Sequence[int] | None = None, samples: int | None = None
) -> LinkSignals:
    """Draw a link's waveform, fading and noise, at its usual length unless told."""
    link = LINKS[link_name(name)]
    count = checks.optional(checks.whole(link.num_taps, 1 << 31))("samples", samples)
    count = count or link.num_samples
    deviation = np.sqrt(10 ** (-checks.finite("snr_db", snr_db) / 10) / 2)
    _, for_symbols, for_noise = _generators(seed)
    delays = link.delays(seed)
    x = link.waveform.draw(for_symbols, count)
    clean = JakesChannel(
        link.num_taps, None, link.doppler, 0, seed, delays=delays, powers_db=link.powers_db
    ).process(x)
    clean /= np.sqrt(_power(clean))
    noise = for_noise.normal(0, deviation, 2 * count).astype(np.float32).view(np.complex64)
    return LinkSignals(x, clean + noise, clean, delays)


def _generators(seed: int | Sequence[int] | None) -> list[np.random.Generator]:
    """Three streams that are independent of each other, and of the seed's own."""
    children = np.random.SeedSequence(checks.seed("seed", seed)).spawn(3)
    return [np.random.default_rng(child) for child in children]


def _power(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2, dtype=float))
