# SPDX-License-Identifier: GPL-3.0-or-later
"""The recent past of a stream, addressed by sample count."""

import numpy as np
from numpy.typing import DTypeLike

from .spectra import stretch


class History:
    """Holds the last ``keep`` samples before those of the latest `append`, and those too.

    Before the stream's start there are zeros, and what has been dropped reads as zeros.
    ``count`` is the number of samples appended.
    """

    def __init__(self, keep: int, dtype: DTypeLike) -> None:
        self._keep, self._samples = keep, np.zeros(4 * keep, dtype)
        self._end, self.count = keep, 0

    def append(self, samples: np.ndarray) -> None:
        """Add the next samples."""
        if self._end + len(samples) > len(self._samples):
            kept = self._samples[self._end - self._keep : self._end]
            if self._keep + len(samples) > len(self._samples):
                self._samples = np.empty(2 * (self._keep + len(samples)), kept.dtype)
            self._samples[: self._keep], self._end = kept, self._keep
        self._samples[self._end : self._end + len(samples)] = samples
        self._end += len(samples)
        self.count += len(samples)

    def __getitem__(self, counts: slice) -> np.ndarray:
        """A view of the samples from ``counts.start`` up to ``counts.stop``."""
        start, stop = (self._end - self.count + at for at in (counts.start, counts.stop))
        if not start <= stop <= self._end:
            raise IndexError(f"samples {counts.start} to {counts.stop} have not all come yet")
        return (
            self._samples[start:stop] if start >= 0 else stretch(self._samples, start, stop - start)
        )
