# SPDX-License-Identifier: GPL-3.0-or-later
"""The decision-feedback equaliser with the least mean squared error for a known channel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

# Each end of the channel is cut where what it holds falls below this share of the noise.
# Smaller is nearer the optimum, and makes the filters longer.
_NEGLIGIBLE = 0.01
# The forward filter outlasts the channel by its length and a margin, up to a limit (in symbols).
# Longer whitens a channel with a weak first path better; the design costs the cube of the length.
_MARGIN, _MOST_EXTRA = 16, 96
# The least noise assumed, relative to the signal. It keeps the equations well conditioned.
_NOISE_FLOOR = 1e-5


@dataclass(frozen=True)
class Design:
    """``y[n] = sum(forward * rows[n + first :]) - feedback @ symbols[n - len(feedback) : n]``."""

    channel: Complex
    noise_var: float
    first: int  # the delay of the earliest path, in symbols
    forward: Complex  # (symbols, sps)
    feedback: Complex  # the oldest symbol first
    error_var: float  # of y, given correct decisions

    @property
    def profile(self) -> Real:
        """The channel's power at each delay, in whole symbols."""
        return np.sum(np.abs(self.channel) ** 2, axis=1)


def longest_forward(span: int) -> int:
    """The most rows that a forward filter takes."""
    return 2 * span + 1 + min(2 * span + 1 + _MARGIN, _MOST_EXTRA)


def noise_floor(channel: Complex) -> float:
    """The least noise that a design assumes."""
    return _NOISE_FLOOR * float(np.sum(np.abs(channel.astype(complex)) ** 2))


def design(channel: Complex, noise_var: float) -> Design:
    """Solve for the filters of a channel that is not all zero.

    With past symbols cancelled, the rows from the earliest path on are ``H s + noise``, where
    ``s`` is the present and future symbols and ``H`` is lower triangular. The forward filter is
    the first row of ``inv(H^H H + noise_var I) H^H``, scaled so that the output is unbiased.
    """
    energy = np.sum(np.abs(channel) ** 2, axis=1)
    noise_var = max(noise_var, noise_floor(channel))
    cut = min(_NEGLIGIBLE * noise_var, energy.max() / 2)
    start = int(np.argmax(np.cumsum(energy) > cut))
    stop = len(energy) - int(np.argmax(np.cumsum(energy[::-1]) > cut))
    h = channel[start:stop]
    length = len(h) + min(len(h) + _MARGIN, _MOST_EXTRA)

    padded = np.zeros((2 * length - 1, h.shape[1]), complex)
    padded[length - 1 : length - 1 + len(h)] = h
    columns = np.lib.stride_tricks.sliding_window_view(padded, length, axis=0)[::-1]
    transposed = columns.transpose(0, 2, 1).reshape(length, -1)  # H^T: a symbol a row
    gram = transposed.conj() @ transposed.T + noise_var * np.eye(length)
    solution = np.linalg.solve(gram, np.eye(length, 1)[:, 0])
    biased_error = noise_var * solution[0].real
    forward = (solution @ transposed).conj() / (1 - biased_error)
    forward = forward.reshape(length, -1)

    response = sum(np.convolve(h[:, p], forward[::-1, p]) for p in range(h.shape[1]))
    return Design(
        channel=channel,
        noise_var=noise_var,
        first=start - len(channel) // 2,
        forward=forward,
        feedback=np.asarray(response)[length:][::-1].copy(),
        error_var=biased_error / (1 - biased_error),
    )
