# SPDX-License-Identifier: GPL-3.0-or-later
"""The sparse fading channel as a block."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
from gnuradio import gr
from numpy.typing import ArrayLike

from ..channels import LINKS, JakesChannel, link_name
from .guard import Guarded
from .messages import Paths, TapsPort


class jakes_channel(Guarded, gr.sync_block):
    """A few Rayleigh-fading paths of total power 1, plus white noise.

    The arguments are those of `JakesChannel`. After every ``taps_interval`` samples, port ``taps``
    publishes the true taps and paths in the estimator's form.
    """

    def __init__(
        self,
        num_taps: int,
        num_paths: int | None,
        doppler: float,
        noise_var: float,
        seed: int | None,
        taps_interval: int = 1024,
        *,
        delays: ArrayLike | None = None,
        powers_db: ArrayLike | None = None,
    ) -> None:
        self.channel = JakesChannel(
            num_taps, num_paths, doppler, noise_var, seed, delays=delays, powers_db=powers_db
        )
        self._latest = self.channel.taps
        super().__init__("sparls_jakes_channel", [np.complex64], [np.complex64])
        self._port = TapsPort(self, taps_interval, self.channel.num_taps)

    @classmethod
    def from_link(
        cls, name: str, noise_var: float, seed: int | None, taps_interval: int = 1024
    ) -> "jakes_channel":
        """The channel of a standard link, such as ``"LTE EVA 70 Hz"``, at that link's rate."""
        link = LINKS[link_name(name)]
        profile: dict = {"delays": link.delays(seed), "powers_db": link.powers_db}
        return cls(link.num_taps, None, link.doppler, noise_var, seed, taps_interval, **profile)

    def taps(self) -> np.ndarray:
        """The true taps. Like every setter, this is safe from any thread."""
        return self._latest.copy()

    def configure(self, **changes: float) -> None:
        """Change ``doppler`` or ``noise_var``. A ValueError leaves both as they were."""
        trial = copy.copy(self.channel)
        for name, value in changes.items():
            if name not in ("doppler", "noise_var"):
                raise ValueError(f"only doppler and noise_var can change, got {name}")
            setattr(trial, name, value)
        for name, value in changes.items():
            self.stage(partial(setattr, self.channel, name, value))

    def set_doppler(self, doppler: float) -> None:
        """Change the speed of the fading, in cycles a sample, with no jump in the taps."""
        self.configure(doppler=doppler)

    def set_noise_var(self, noise_var: float) -> None:
        """Change the power of the noise."""
        self.configure(noise_var=noise_var)

    def work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        channel, port = self.channel, self._port
        x = inputs[0][: port.room()]
        stops = port.stops(len(x))
        taps = np.empty((len(stops), channel.num_taps), np.complex64)
        gains = np.empty((len(stops), channel.num_paths), np.complex64)
        start = 0
        for row, end in enumerate(stops.tolist()):
            outputs[0][start:end] = channel.process(x[start:end])
            taps[row], gains[row], start = channel.taps, channel.gains, end
        outputs[0][start : len(x)] = channel.process(x[start:])
        delays = np.tile(channel.delays.astype(np.float32), (len(stops), 1))
        port.publish(stops, taps, {}, Paths(np.full(len(stops), channel.num_paths), delays, gains))
        port.offset += len(x)
        self._latest = channel.taps
        return len(x)
