# SPDX-License-Identifier: GPL-3.0-or-later
"""The equaliser on a stream: its arguments, and samples in for symbols out."""

import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..filters import AutoSparls
from ..kernels.blas import one_blas_thread
from .blind import Blind
from .constellation import Constellation
from .design import Complex
from .detector import load_kernel
from .stream import Stream
from .trained import Trained

MAX_SPAN = 512  # symbols; the design costs the cube of the channel's length
MAX_SPS = 128
MIN_TRAINING = 8
# Symbols added to the span of an oversampled signal, for the tails of the pulse around a path.
_PULSE_TAIL = 6
# The least span. A linear equaliser of a few taps copes with a longer channel, so this must too.
_LEAST_SPAN = 8


def _symbols(name: str, values: ArrayLike, least: int) -> Complex:
    array = checks.samples(name, values, np.dtype(complex))
    if array.ndim != 1 or len(array) < least:
        raise ValueError(f"{name} must be a list of {least} or more symbols, got {array.size}")
    if not (np.isfinite(array).all() and array.any()):
        raise ValueError(f"{name} must be finite, and not all zero")
    return array


class Equalizer:
    """Turns received samples into one equalised value for each symbol.

    Output ``n // sps`` belongs to sample ``n``, so a training sequence comes out at its tag.
    Outputs are held back until the samples after them have arrived, and are zero before the first
    training. How the stream is cut into calls changes no bit of them.

    Parameters
    ----------
    num_taps : int
        How many samples a path may lie before or after the tag.
    sps : int
        Samples a symbol.
    points, training_sequence : array_like
        The constellation, and the symbols that each tag announces. With none it is blind.
    adapt_after_training : bool
        False holds the channel from one training to the next, and follows only the carrier.

    Attributes
    ----------
    skipped : int
        How many samples were NaN or infinite, and were taken as zero.
    """

    def __init__(
        self,
        num_taps: int,
        sps: int,
        points: ArrayLike,
        training_sequence: ArrayLike = (),
        adapt_after_training: bool = True,
    ) -> None:
        self.sps: int = checks.whole(1, MAX_SPS)("sps", sps)
        num_taps = checks.whole(1, MAX_SPAN * self.sps)("num_taps", num_taps)
        self._shown_span = -(-num_taps // self.sps)
        self._span = max(self._shown_span + _PULSE_TAIL * (self.sps > 1), _LEAST_SPAN)
        self._adapt: bool = checks.flag("adapt_after_training", adapt_after_training)
        self._constellation = Constellation(_symbols("the constellation", points, 2))
        self.blind = training_sequence is None or np.shape(training_sequence) == (0,)
        if not self.blind:
            self._training = _symbols("training_sequence", training_sequence, MIN_TRAINING)
        self.skipped = 0
        AutoSparls((2 * self._span + 1) * self.sps)  # compiles now, and not at the first tag
        load_kernel()
        self.reset()

    def reset(self) -> None:
        """Begin a new stream."""
        self._stream = stream = Stream(self._span, self.sps)
        self._mode: Blind | Trained = (
            Blind(stream, self._constellation)
            if self.blind
            else Trained(stream, self._constellation, self._training, self._adapt)
        )

    @property
    def trainings(self) -> int:
        """How many tags of this stream had a recognisable training; or blind acquisitions."""
        return self._mode.trainings

    @property
    def failures(self) -> int:
        """How many tags of this stream had no recognisable training."""
        return self._mode.failures

    @property
    def taps(self) -> NDArray[np.complex64]:
        """The channel from symbols to samples. The tag is at ``len(taps) // 2``."""
        middle, reach = self._span * self.sps, self._shown_span * self.sps
        if (tracker := self._mode.tracker) is None:
            return np.zeros(2 * reach + 1, np.complex64)
        taps = tracker.filters.channel.ravel()[middle - reach : middle + reach + 1]
        gain = np.exp(1j * tracker.loop.phase) / self._constellation.scale
        return (taps * gain).astype(np.complex64)

    def status(self) -> dict[str, float]:
        """The output's mean squared error, over a symbol's power; the offset, a sample."""
        if (tracker := self._mode.tracker) is None:
            return {"error_var": 1.0, "frequency_offset": 0.0}
        offset = tracker.loop.frequency / (2 * np.pi * self.sps)
        return {"error_var": tracker.loop.error_var, "frequency_offset": offset}

    def process(self, samples: ArrayLike, starts: Iterable[int] = ()) -> NDArray[np.complex64]:
        """Take samples, and the indices among them of start tags. Return the symbols now ready."""
        self.push(samples, starts)
        return self._drain(ended=False)

    def flush(self) -> NDArray[np.complex64]:
        """The stream has ended: return the symbols still held back, and begin a new stream."""
        rest = self._drain(ended=True)
        self.reset()
        return rest

    def push(self, samples: ArrayLike, starts: Iterable[int] = ()) -> None:
        """The first half of `process`: only take the samples."""
        new = checks.samples("samples", samples, np.dtype(complex))
        if new.ndim != 1:
            raise ValueError(f"samples must be one stream, of shape (n,), got {new.shape}")
        indices = sorted(checks.whole(0, len(new) - 1)("a start", start) for start in starts)
        if isinstance(self._mode, Trained):
            self._mode.add_tags(self._stream.received + index for index in indices)
        lost = self._stream.push(new)
        self.skipped += lost
        if lost and self.skipped == lost:
            self._warn("took NaN or infinite samples as zero; its `skipped` counts them")

    @one_blas_thread()
    def pull(self, ended: bool = False) -> NDArray[np.complex64]:
        """The second half: the next few symbols, or none if they need more samples."""
        self._stream.ended, failures = ended, self.failures
        output = self._mode.advance()
        self._stream.position += len(output)
        if self.failures and not failures:
            self._warn(
                "found no training sequence at a tag. Check the sequence and sps, and that "
                "every strong path lies within num_taps samples of the tag"
            )
        return (output * self._constellation.scale).astype(np.complex64)

    def _drain(self, ended: bool) -> NDArray[np.complex64]:
        parts = [self.pull(ended)]
        while len(parts[-1]):
            parts.append(self.pull(ended))
        return np.concatenate(parts)

    def _warn(self, text: str) -> None:
        warnings.warn(f"Equalizer {text}", RuntimeWarning, stacklevel=3)
