# SPDX-License-Identifier: GPL-3.0-or-later
"""How RX relates to REF, and the corrected signals that follow from it."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ...analysis.least_squares import Excerpts
from ...analysis.window import SPARE
from ...sync.oscillator import mix, phasor
from ...sync.phase_fit import Phase
from ..cleaning import Signal
from ..streaming import chunks

_EXCERPTS, _EXCERPT = 32, 4096  # their number and usual length: precision against time
_EARLY, _LATE = 4096, 16384  # how far before and after the strongest path others are looked for


@dataclass
class Segment:
    """A stretch of RX with no slip in it."""

    start: int
    stop: int
    delay: float  # of the strongest path, projected to RX's sample 0
    phase: Phase  # of the carrier

    @property
    def length(self) -> int:
        return self.stop - self.start

    def turn(self, after: "Segment") -> float:
        """The step of the carrier's phase from this segment to the next, in cycles."""
        return float(after.phase.at(after.start) - self.phase.at(after.start))


@dataclass(frozen=True)
class Sample(Excerpts):
    """Excerpts that know where they are from."""

    segments: np.ndarray  # for each row, the index of its segment
    starts: np.ndarray  # and its first sample in RX


@dataclass
class Alignment:
    """The corrections that make RX a filtered copy of REF.

    REF is moved to RX's clock, so that RX's noise is never interpolated. RX loses its DC and its
    carrier offset.

    Attributes
    ----------
    corrections
        The names of the corrections that were found to be real.
    warnings
        What the user should know about the recordings.
    """

    ref: Signal
    rx: Signal
    segments: list[Segment]
    period: float  # after which REF repeats, or infinite
    span: int  # the samples in which REF shows its bandwidth
    block: int  # the samples from one measurement of the delay to the next
    heard: np.ndarray  # samples of RX near which REF was there
    drift: float = 0.0  # the growth of the delay, in samples a sample
    window: range = range(1)  # the lags of the taps, relative to the strongest path
    dc: complex = 0.0  # left in RX once its mean is gone
    leak: complex = 0.0  # the transmitter's DC, which turns with the carrier
    noise_var: float = 1.0  # what least squares leaves, with RX at unit power
    fading: bool = False
    doppler: float = 0.0  # a rough Doppler spread, in cycles a sample
    corrections: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def num_taps(self) -> int:
        """The length of the window that holds the channel."""
        return len(self.window)

    @property
    def delay_samples(self) -> float:
        """The delay of tap 0, at the first sample that is analysed."""
        first = self.segments[0]
        return self.delay(first, first.start) + self.window.start

    @property
    def frequency_offset(self) -> float:
        """The mean offset of RX from REF, in cycles a sample."""
        return float(self.segments[0].phase.frequency)

    @property
    def clock_ppm(self) -> float:
        """By how much RX's sample clock is faster than REF's."""
        return 1e6 * self.drift / (1 - self.drift)

    @property
    def length(self) -> int:
        """The number of samples that are analysed."""
        return sum(segment.length for segment in self.segments)

    @property
    def slips(self) -> list[tuple[int, int]]:
        """For each slip, the sample of RX that follows it and the number of samples dropped."""
        slips = []
        for before, after in pairwise(self.segments):
            dropped = before.delay - after.delay
            dropped = (dropped + 0.5) % self.period - 0.5 if self.ref.loop else dropped
            dropped = round(dropped / (1 - self.drift))  # on RX's clock
            # Whole periods move only the phase. So does a data bit, by half a turn; in strong
            # noise the two cannot be told apart.
            is_data_bit = abs(before.turn(after) % 1 - 0.5) <= 0.1 or self.noise_var >= 0.9
            if dropped or (self.ref.loop and not is_data_bit):
                slips.append((after.start, dropped))
        return slips

    @property
    def reach(self) -> range:
        """The lags in which paths can be told from noise and from REF's own repetitions."""
        most = int(min(self.length // 3, self.period))
        early = min(_EARLY, most // 2 if most <= 4 * SPARE else most * 2 // 5)
        late = max(_LATE, min(self.span // 4, 8 * _LATE))  # a long sweep is for a long response
        return range(-early, max(min(late, most - early), 1))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the aligned x and d, whole, for ``process`` of a filter with `num_taps` taps.

        Both are in the units of their files.
        """
        pieces = [(part, *span) for part in self.segments for span in chunks(part.start, part.stop)]
        x = np.concatenate([self.x(*piece, self.window[:1]) for piece in pieces])
        d = np.concatenate([self.d(*piece) for piece in pieces])
        return x * np.float32(self.ref.rms), d * np.float32(self.rx.rms)

    def delay(self, segment: Segment, sample: float) -> float:
        """The delay of the strongest path at one sample of RX."""
        return segment.delay + self.drift * sample

    def x(self, segment: Segment, start: int, stop: int, lags: range) -> np.ndarray:
        """The input that these lags need for RX[start:stop]: ``len(lags) - 1`` samples more."""
        return self.ref.read(*self._place(segment, start, stop, lags))

    def d(self, segment: Segment, start: int, stop: int) -> np.ndarray:
        """RX[start:stop], corrected."""
        d = self.rx.read(start, stop - start)
        if self.dc:
            d -= self.dc
        d = self.turned(d, segment, start, -1)
        return d - np.complex64(self.leak) if self.leak else d

    def turned(self, values: np.ndarray, segment: Segment, start: int, sign: int) -> np.ndarray:
        """Samples from ``start`` on, with the carrier put on (+1) or taken off (-1)."""
        phase = segment.phase
        if not self.rx.is_complex:
            return values
        if len(phase.knots) == 1:
            return mix(values, sign * phase.frequency, sign * float(phase.at(start)))
        return values * phasor(sign * phase.at(np.arange(start, start + len(values), dtype=float)))

    def valid(self, segment: Segment, start: int, stop: int, lags: range) -> np.ndarray:
        """Mark the samples that no outlier or non-finite value of either file touches."""
        invalid = self.rx.invalid(start, stop - start)
        if self.ref.has_invalid:
            seen = np.cumsum(
                np.append(0, self.ref.invalid(*self._place(segment, start, stop, lags)))
            )
            invalid |= seen[len(lags) :] > seen[: -len(lags)]
        return ~invalid

    def sample(self, lags: range, count: int = _EXCERPTS) -> Sample:
        """Excerpts from all over the recording, where REF was heard; all of a short one."""
        size = int(np.clip(self.length // 8, 256, np.clip(self.span, _EXCERPT, 16 * _EXCERPT)))
        size, places = min(size, self.length), []
        for index, part in enumerate(self.segments):
            starts = np.arange(part.start, part.stop, size)
            if self.length > count * size:
                heard = self.heard[(self.heard >= part.start) & (self.heard < part.stop)]
                starts = starts[np.unique((heard - part.start) // size) if len(heard) else [0]]
                share = min(max(count * part.length // self.length, 1), len(starts))
                starts = starts[np.linspace(0, len(starts) - 1, share).astype(int)]
            places += [(index, int(start)) for start in starts]
        return self.excerpts(places, size, lags)

    def excerpts(self, places: list[tuple[int, int]], size: int, lags: range) -> Sample:
        """Excerpts from these segments and first samples. They end where their segments do."""
        x, d, mask = [], [], []
        for index, start in places:
            where = self.segments[index], start, start + size
            mask.append(self.valid(*where, range(-SPARE, SPARE)))
            mask[-1][max(where[0].stop - start, 0) :] = False
            x.append(self.x(*where, lags))
            d.append(self.d(*where) * mask[-1])
        return Sample(np.array(x), np.array(d), np.array(mask), lags, *np.transpose(places))

    def _place(self, part: Segment, start: int, stop: int, lags: range) -> tuple[float, int, float]:
        first = start - lags[-1]
        return first - self.delay(part, first), stop - start + len(lags) - 1, 1 - self.drift


def overlap(ref: Signal, rx: Signal, delay: float) -> tuple[int, int]:
    """The samples of RX for which REF is known."""
    start, stop = rx.active
    if ref.loop:
        return start, stop
    first, last = ref.active
    return max(start, round(first + delay)), min(stop, round(last + delay))


def shortest(shift: Any, period: float) -> Any:
    """The smallest of the shifts that differ by whole periods."""
    return shift if np.isinf(period) else (shift + period / 2) % period - period / 2
