# SPDX-License-Identifier: GPL-3.0-or-later
"""The filter with no knobs: its public face, and the loop between its kernel and the revisions."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ... import checks
from ...kernels.blas import one_blas_thread
from ...kernels.delay_line import DelayLine, fill_delay_line
from ...kernels.vectors import TILE
from ...sync.search import carrier_offset
from ..base import AdaptiveFilter, Snapshots
from . import distortion, handover
from .constants import MAX_PATHS, SPECTRUM_SAMPLES, TRUST_LIMIT
from .fading import ORDER, STILL
from .revision import Reviser
from .state import DIVERGED, RUNNING, Log, is_lost
from .stream import State, auto_sparls, new_state, transform_size

_STATUS = ("noise_var", "memory", "frequency_offset")
_GIVEN_PATHS = 16  # more given taps than this go to the diffuse part, until a revision finds paths
_GIVEN_DOUBT = 1e-2  # the variance of a given gain, relative to its power
_SEARCH_SAMPLES = (128, 4096)  # the fewest and the most in a search for the carrier


class Path(NamedTuple):
    """One path of the channel.

    Attributes
    ----------
    delay : float
        In samples, with its fraction.
    gain : complex or float
        As the next sample will meet it.
    power : float
        The mean of the gain's squared magnitude.
    doppler : float
        The mean Doppler shift, in cycles a sample, apart from any ``frequency_offset``.
    input : int
        The row of x that it carries.
    """

    delay: float
    gain: complex
    power: float
    doppler: float
    input: int


class AutoSparls(AdaptiveFilter):
    """A sparse recursive least-squares filter that tunes itself.

    It models the channel as a few fading paths at any delay, plus a diffuse part for all else. It
    finds the paths, the noise level, and how fast each part moves.

    Parameters
    ----------
    num_taps : int
        The length, for each input.
    forgetting : float, optional
        Fixes the memory at ``1 / (1 - forgetting)`` samples.
    track_frequency : bool
        Follow a carrier offset of d against x. The error and the taps stay in the frame of d, so
        the taps turn at the offset.
    distortion : bool
        Also cancel DC, the mixer's image and the amplifier's distortion. ``taps`` and ``paths``
        stay the linear part.
    num_inputs : int
        How many reference signals there are.
    dtype : numpy.complex64 or numpy.float32
    """

    max_taps = 1 << 18
    _checks: ClassVar[dict[str, checks.Check]] = {
        "forgetting": checks.optional(checks.forgetting_factor),
        "track_frequency": checks.flag,
    }
    _kernel = auto_sparls
    _state: State
    _log: Log

    def __init__(
        self,
        num_taps: int,
        *,
        forgetting: float | None = None,
        track_frequency: bool = False,
        distortion: bool = False,
        num_inputs: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        self._distortion = checks.flag("distortion", distortion)
        super().__init__(
            num_taps, num_inputs, dtype, forgetting=forgetting, track_frequency=track_frequency
        )

    @property
    def noise_var(self) -> float:
        """The power of what x cannot explain in d."""
        return self.status()["noise_var"]

    @property
    def memory(self) -> float:
        """How many past samples the taps rest on, in effect."""
        return self.status()["memory"]

    @property
    def frequency_offset(self) -> float:
        """Of d against x, in cycles a sample. It is 0 without ``track_frequency``."""
        return self.status()["frequency_offset"]

    @property
    def paths(self) -> list[Path]:
        """In order of delay, each with ``delay``, ``gain``, ``power``, ``doppler``, ``input``."""
        found = self._state.gains.paths[: self._state.gains.num_paths]
        inputs, delays = np.divmod(found["position"], self.num_taps)
        shifts = found["turning"] / np.maximum(found["power"], 1e-100) / (2 * np.pi)
        columns = (delays, self._look().path_gains[0], found["power"], shifts, inputs.astype(int))
        rows = zip(*(column[: len(found)].tolist() for column in columns), strict=True)
        return sorted((Path(*row) for row in rows), key=lambda path: (path.delay, path.input))

    @property
    def distortion(self) -> bool:
        """Whether the filter also cancels distortion. It is fixed when the filter is made."""
        return self._distortion

    def distortion_levels(self) -> dict[str, float | None]:
        """``dc_db``, ``image_db`` and ``amplifier_db``: each one's power over the linear output's.

        A kind of distortion that the filter has not found is None.
        """
        return distortion.levels(self._state)

    def status(self) -> dict[str, float]:
        return dict(zip(_STATUS, self._look().status[:, 0].tolist(), strict=True))

    def validate(self, **changes: Any) -> dict[str, Any]:
        checked = super().validate(**changes)
        if checked.get("track_frequency") and self.dtype.kind != "c":
            raise ValueError("track_frequency needs complex signals: use dtype=numpy.complex64")
        return checked

    def configure(self, **changes: Any) -> None:
        turned = self.taps if self.track_frequency else None
        super().configure(**changes)
        if turned is not None and not self.track_frequency:  # the phase goes into the taps
            self.taps = turned

    def snapshots(self, x: ArrayLike, d: ArrayLike, out: Any, stops: ArrayLike) -> Snapshots:
        taps, status = super().snapshots(x, d, out, stops)[:2]
        log, self._log = self._log, self._new_log(np.zeros(0, np.int64))
        return Snapshots(taps, status, log.path_counts, log.path_delays, log.path_gains)

    def reset(self) -> None:
        self._log = self._new_log(np.zeros(0, np.int64))
        super().reset()

    def _new_line(self) -> DelayLine:
        history = max(
            transform_size(self.num_taps), 2 * self.num_taps, SPECTRUM_SAMPLES + self.num_taps
        )
        spare = distortion.spare_rows(self.num_inputs) * self._distortion
        return DelayLine(self.num_taps, self.num_inputs, history + TILE, self.dtype, spare)

    def _new_log(self, stops: NDArray[np.int64], taps: NDArray[Any] | None = None) -> Log:
        count = len(stops)
        return Log(
            stops,
            np.zeros((count, self.num_inputs * self.num_taps), self.dtype)
            if taps is None
            else taps,
            np.zeros((len(_STATUS), count)),
            np.zeros(count, np.int64),
            np.zeros((count, MAX_PATHS), np.float32),
            np.zeros((count, MAX_PATHS), self.dtype),
        )

    def _load_kernels(self) -> None:
        line, stream = self._line.arrays, np.zeros(1, self.dtype)
        self._fill = fill_delay_line.entry(line, 0, stream[None], stream, 0, 0)
        self._run = auto_sparls.known(
            self.dtype, self._state, line, 0, stream, 0, 0, True, self._log
        )

    def _new_state(self) -> State:
        self._reviser, self._search_at = Reviser(self._line, self._distortion), _SEARCH_SAMPLES[0]
        return new_state(self.num_taps, self.num_inputs, self.dtype)

    def _tune(self) -> None:
        t = self._state
        t.shared["growth"] = 1 / self.forgetting if self.forgetting else 0
        if self.forgetting:
            t.gains.paths["model"] = STILL
        carrier = t.carrier.scalars[0]
        if self.track_frequency and not carrier["on"]:
            t.carrier.steps[0], t.carrier.phasors[0], carrier["turn"] = 1, 1, 1
        t.doppler.scalars["turned"] *= carrier["on"]
        carrier["on"] = self.track_frequency

    def _look(self) -> Log:
        """What the filter holds now."""
        log, shared = self._new_log(np.zeros(1, np.int64)), self._state.shared[0]
        logged, shared["logged"] = shared["logged"], 0
        self._run(self._state, self._line.arrays, 0, log.taps[0], 0, 0, True, log)
        shared["logged"] = logged
        return log

    def _read_taps(self) -> NDArray[Any]:
        return np.asarray(self._look().taps[0])

    def _write_taps(self, taps: NDArray[Any]) -> None:
        t, line, positions = self._state, self._line.arrays, np.flatnonzero(taps)
        if len(positions) > _GIVEN_PATHS:
            handover.set_diffuse_taps(t, line, taps.ravel())
            t.diffuse.scalars["audible"], t.diffuse.scalars["trust"] = True, TRUST_LIMIT
            return
        given, count = taps.ravel()[positions], len(positions)
        paths, shapes = handover.placed(positions.astype(float), line)
        paths["power"] = np.abs(given.astype(complex)) ** 2 + 1e-100
        paths["needed"] = 1 / (_GIVEN_DOUBT * paths["power"])
        state, covariance = np.zeros((ORDER, count), given.dtype), np.zeros((ORDER, count) * 2)
        state[0], covariance[0, :, 0] = given, np.diag(_GIVEN_DOUBT * paths["power"])
        belief = handover.Belief(paths, shapes, state, covariance, np.eye(count))
        self._state = handover.install(t, belief, np.full(count, -1))

    def _trace(
        self,
        x: NDArray[Any],
        d: NDArray[Any],
        error: NDArray[Any],
        stops: NDArray[np.int64],
        taps: NDArray[Any],
    ) -> dict[str, NDArray[np.float64]]:
        self._log = self._new_log(stops, taps)
        self._state.shared["logged"] = 0
        try:
            self.process(x, d, error)
        except BaseException:
            self._log = self._new_log(stops[:0])
            raise
        return dict(zip(_STATUS, self._log.status, strict=True))

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        done = start
        while True:
            line = self._line.arrays
            done = self._run(
                self._state, line, at - (done - start), error, done, stop, adapt, self._log
            )
            shared = self._state.shared[0]
            if shared["wake"] == RUNNING:
                return done
            if shared["wake"] == DIVERGED:
                self.restarts += 1
                self._start()
                self._state.shared["logged"] = shared["logged"]
            else:
                shared["wake"], newest = RUNNING, at + 1 - (done - start)
                with one_blas_thread():
                    self._state = self._reviser.revise(self._state, newest)
                    if self.track_frequency:
                        self._search_carrier(newest)

    def _search_carrier(self, at: int) -> None:
        """While the filter explains little of d, look for an offset that it cannot follow."""
        t, shared = self._state, self._state.shared[0]
        bank = t.snapshots.scalars[0]
        count = int(min(bank["filled"] * bank["period"], _SEARCH_SAMPLES[1]))
        if not is_lost(shared) or count < _SEARCH_SAMPLES[0] or shared["clock"] < self._search_at:
            return
        self._search_at = shared["clock"] + count
        x, errors, _ = self._line.recall(at, count + self.num_taps - 1)
        offset = carrier_offset(x, errors[-count:])
        if offset is not None and abs(offset) * count > (1 if t.gains.num_paths else 0.1):
            frequency = t.carrier.scalars["frequency"][0] + 2 * np.pi * offset
            self._start()
            self._state.shared["logged"] = shared["logged"]
            self._state.carrier.scalars["frequency"] = frequency
