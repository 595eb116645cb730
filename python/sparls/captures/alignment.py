# SPDX-License-Identifier: GPL-3.0-or-later
"""How RX relates to REF, and the corrected signals that follow from it."""

from dataclasses import dataclass, field

import numpy as np

from .signals import Signal, chunks, phasor


@dataclass
class Segment:
    """A stretch of RX with no slip in it."""

    start: int
    stop: int
    delay: float  # Of the strongest path, projected to the alignment's origin.
    knots: np.ndarray  # The carrier's phase is linear between these samples,
    cycles: np.ndarray  # and has these values at them.

    def phase(self, samples: np.ndarray) -> np.ndarray:
        """Return the carrier's phase in cycles."""
        return np.interp(samples, self.knots, self.cycles)

    def turn(self, after: "Segment") -> float:
        """Return the step of the carrier's phase from this segment to the next, in cycles."""
        at = np.array(after.start)
        return float(after.phase(at) - self.phase(at))

    def absorb(self, after: "Segment") -> None:
        """Extend over the next segment, with its phase but not its delay."""
        old, new = self.knots < after.start, after.knots >= after.start
        cycles = after.cycles[new] - round(self.turn(after))
        self.knots = np.append(self.knots[old], after.knots[new])
        self.cycles = np.append(self.cycles[old], cycles)
        self.stop = after.stop


@dataclass
class Alignment:
    """The corrections that make RX a filtered copy of REF.

    REF is moved to RX's clock, so that RX's noise is never interpolated. RX loses its DC and its
    carrier offset.

    Attributes
    ----------
    frequency_offset
        The mean offset of RX from REF, in cycles a sample.
    num_taps
        The length of the window that holds the channel.
    corrections
        The names of the corrections that were found to help.
    warnings
        What the user should know about the recordings.
    """

    ref: Signal
    rx: Signal
    segments: list[Segment]
    period: float  # After which REF repeats, or infinite.
    origin: int
    live: np.ndarray  # Samples of RX near which REF was heard.
    drift: float = 0.0  # The growth of the delay, in samples a sample.
    frequency_offset: float = 0.0
    first_tap: int = 0  # Relative to the strongest path.
    num_taps: int = 1
    dc: complex = 0.0  # Left in RX once its mean is gone.
    leak: complex = 0.0  # The transmitter's DC, which turns with the carrier.
    noise_var: float = 1.0  # What a fixed filter leaves, with RX at unit power.
    fading: bool = False
    settling: bool = False  # A transient of DC was removed.
    corrections: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def delay_samples(self) -> float:
        """The delay of tap 0, at the first sample that is analysed."""
        first = self.segments[0]
        return self.delay(first, first.start) + self.first_tap

    @property
    def window(self) -> range:
        """The lags of the taps, relative to the strongest path."""
        return range(self.first_tap, self.first_tap + self.num_taps)

    @property
    def clock_ppm(self) -> float:
        """By how much RX's sample clock is faster than REF's."""
        return 1e6 * self.drift / (1 - self.drift)

    @property
    def length(self) -> int:
        """The number of samples that are analysed."""
        return sum(segment.stop - segment.start for segment in self.segments)

    @property
    def slips(self) -> list[tuple[int, int]]:
        """For each slip, the sample of RX that follows it and the number of samples dropped."""
        slips = []
        for before, after in zip(self.segments, self.segments[1:], strict=False):
            dropped = before.delay - after.delay
            dropped = dropped % self.period if self.ref.loop else dropped
            slips.append((after.start, round(dropped / (1 - self.drift))))  # On RX's clock.
        return slips

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the aligned x and d, whole, for ``process`` of a filter with `num_taps` taps.

        Both are in the units of their files.
        """
        tap = range(self.first_tap, self.first_tap + 1)
        pieces = [(part, *span) for part in self.segments for span in chunks(part.start, part.stop)]
        x = np.concatenate([self.x(*piece, tap) for piece in pieces])
        d = np.concatenate([self.d(*piece) for piece in pieces])
        return x * np.float32(self.ref.rms), d * np.float32(self.rx.rms)

    def delay(self, segment: Segment, sample: float) -> float:
        """Return the delay of the strongest path at one sample of RX."""
        return segment.delay + self.drift * (sample - self.origin)

    def x(self, segment: Segment, start: int, stop: int, taps: range) -> np.ndarray:
        """Return the input that `taps` need for RX[start:stop]: ``len(taps) - 1`` samples more."""
        return self.ref.read(*self._place(segment, start, stop, taps))

    def d(self, segment: Segment, start: int, stop: int) -> np.ndarray:
        """Return RX[start:stop], corrected."""
        d = self.rx.read(start, stop - start)
        d -= self.dc
        if self.rx.is_complex:
            d *= self.carrier(segment, start, stop).conj()
            d -= self.leak
        return d

    def carrier(self, segment: Segment, start: int, stop: int) -> np.ndarray:
        """Return the rotation that `d` takes out."""
        return phasor(segment.phase(np.arange(start, stop, dtype=float)))

    def valid(self, segment: Segment, start: int, stop: int, taps: range) -> np.ndarray:
        """Mark the samples that no non-finite value of either file touches."""
        invalid = self.rx.invalid(start, stop - start)
        if self.ref.nonfinite:
            seen = np.cumsum(
                np.append(0, self.ref.invalid(*self._place(segment, start, stop, taps)))
            )
            invalid |= seen[len(taps) :] > seen[: -len(taps)]
        return ~invalid

    def _place(
        self, segment: Segment, start: int, stop: int, taps: range
    ) -> tuple[float, int, float]:
        first = start - taps[-1]
        return first - self.delay(segment, first), stop - start + len(taps) - 1, 1 - self.drift
