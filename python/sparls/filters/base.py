# SPDX-License-Identifier: GPL-3.0-or-later
"""What all filters share: the interface, its checks, and the care for bad samples."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import checks
from ..kernels.delay_line import DelayLine, fill_delay_line
from ..kernels.jit import Kernel

MAX_INPUTS = 64
RUNAWAY = 1e6  # an output this far above the peak power of d has diverged: delay against alarms
LARGEST_OUTPUT = 1e70  # a power that leaves float32 too little room, whatever d is


def record(**fields: DTypeLike) -> NDArray[Any]:
    """A kernel's scalars, as one zeroed record that it reads and writes by name."""
    return np.zeros(1, np.dtype(list(fields.items()), align=True))


class Snapshots(NamedTuple):
    """What a filter held at each of several stops in a stream."""

    taps: NDArray[Any]  # a row of ``taps.ravel()`` for each stop
    status: dict[str, NDArray[np.float64]]
    # Only from a filter that finds paths. Stop j has the first ``path_counts[j]`` of row j.
    path_counts: NDArray[np.int64] | None = None
    path_delays: NDArray[np.float32] | None = None  # input k's are counted from k * num_taps
    path_gains: NDArray[Any] | None = None  # of the filter's dtype


class AdaptiveFilter(ABC):
    """An FIR filter that learns the taps ``h`` of ``d[n] ~ sum_k h[k] x[n-k]``.

    A subclass gives its live parameters with their checks in ``_checks``, and keeps what it has
    learned in ``_state``: a tuple of arrays for its ``_kernel``. That kernel is called as
    ``kernel(state, line, at, error, start, stop, adapt)`` to fill ``error[start:stop]`` from the
    samples at ``at, at - 1, ...`` of the delay line. It returns where it stopped, which is early
    if it needs :meth:`_attend`.

    Attributes
    ----------
    adapt : bool
        False holds the taps, and goes on filtering.
    skipped : int
        How many samples were NaN or infinite in x or d. Their error is zero.
    restarts : int
        How often the filter diverged and started again from zero taps.
    """

    max_taps: ClassVar[int]  # over all inputs together
    _checks: ClassVar[dict[str, checks.Check]]
    _kernel: ClassVar[Kernel]
    _cure: ClassVar[str] = "check that x and d are sound"
    _state: Any
    _sealed = False  # once it is made, a new public attribute is a misspelt or foreign parameter

    def __init_subclass__(cls) -> None:
        if (construct := vars(cls).get("__init__")) is None:
            return

        @wraps(construct)
        def construct_and_seal(self: "AdaptiveFilter", *args: Any, **keywords: Any) -> None:
            construct(self, *args, **keywords)
            self._sealed = type(self).__init__ is construct_and_seal  # the outermost one

        cls.__init__ = construct_and_seal  # type: ignore[method-assign]

    def __init__(self, num_taps: int, num_inputs: int, dtype: DTypeLike, **parameters: Any) -> None:
        self._num_inputs: int = checks.whole(1, MAX_INPUTS)("num_inputs", num_inputs)
        most = self.max_taps // self._num_inputs
        self._num_taps: int = checks.whole(1, most)("num_taps", num_taps)
        self._dtype = checks.sample_type(dtype)
        self._parameters = self.validate(**parameters)
        self.adapt = True
        self.skipped = 0
        self.restarts = 0
        self.reset()
        self._load_kernels()

    @classmethod
    def suggest(cls, num_taps: int, input_power: float, noise_var: float) -> dict[str, Any]:
        """Parameters that suit a slow channel of ``num_taps`` taps in all, at these powers."""
        return {}

    @property
    def num_taps(self) -> int:
        """The length of the filter, for each input."""
        return self._num_taps

    @property
    def num_inputs(self) -> int:
        """How many reference signals the filter takes."""
        return self._num_inputs

    @property
    def dtype(self) -> np.dtype:
        """The type of the error and the taps: complex64 or float32."""
        return self._dtype

    @property
    def taps(self) -> NDArray[Any]:
        """A copy of the taps that the next sample will meet. Assign to start from known taps."""
        return self._read_taps().astype(self._dtype, copy=False).reshape(self._shape)

    @taps.setter
    def taps(self, taps: ArrayLike) -> None:
        values = checks.samples("taps", taps, self._dtype)
        if values.shape not in (self._shape, (self._num_inputs, self._num_taps)):
            raise ValueError(f"taps must have the shape {self._shape}, got {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError("taps must be finite, but some are NaN or infinite")
        self._start()
        if values.any():
            self._write_taps(values.reshape(self._num_inputs, self._num_taps))

    @property
    def support(self) -> NDArray[np.intp]:
        """The indices of the non-zero taps; with several inputs, into ``taps.ravel()``."""
        return np.flatnonzero(self.taps)

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the parameters that :meth:`configure` can change."""
        return dict(self._parameters)

    def validate(self, **changes: Any) -> dict[str, Any]:
        """Check parameters as :meth:`configure` would, and return them without applying them."""
        for name in changes.keys() - self._checks.keys():
            raise ValueError(
                f"{type(self).__name__} has no live parameter {name!r}; "
                f"it has {', '.join(self._checks) or 'none'}"
            )
        return {name: self._checks[name](name, value) for name, value in changes.items()}

    def configure(self, **changes: Any) -> None:
        """Change parameters, and keep what has been learned. If one is wrong, none changes."""
        self._parameters.update(self.validate(**changes))
        self._tune()

    def status(self) -> dict[str, float]:
        """What the filter has found besides its taps."""
        return {}

    def reset(self) -> None:
        """Forget the taps and all past samples. Parameters, ``adapt`` and the counts stay."""
        self._line = self._new_line()
        self._start()

    def process(self, x: ArrayLike, d: ArrayLike, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Filter and learn, and return the a-priori error ``d - y``.

        ``d`` has any length n, and ``x`` the shape (n,) or (num_inputs, n). The state carries over,
        and how a stream is cut into calls changes no bit of the result. ``out`` takes the error.
        """
        x, d, error = self._checked(x, d, out)
        line, skipped, restarts = self._line, self.skipped, self.restarts
        start, count, adapt = 0, len(d), bool(self.adapt)
        while start < count:
            stop = min(count, start + line.make_room())
            self.skipped += self._fill(line.arrays, line.newest - 1, x, d, start, stop)
            while start < stop:
                done = self._advance(line.newest - 1, error, start, stop, adapt)
                line.newest -= done - start
                start = done
        if self.skipped and not skipped:
            self._warn("skipped NaN or infinite samples in x or d; its `skipped` counts them")
        if self.restarts and not restarts:
            self._warn(f"diverged, and restarted from zero taps: {self._cure}")
        return error

    def trace(
        self, x: ArrayLike, d: ArrayLike, out: NDArray[Any], stops: ArrayLike
    ) -> tuple[NDArray[Any], dict[str, NDArray[np.float64]]]:
        """Like :meth:`process`, and return the taps and the status after each of ``stops`` samples.

        ``stops`` ascends from 1 to n at most. Row j of the taps is ``taps.ravel()`` at stop j.
        """
        return self.snapshots(x, d, out, stops)[:2]

    def snapshots(self, x: ArrayLike, d: ArrayLike, out: Any, stops: ArrayLike) -> Snapshots:
        """Like :meth:`trace`, with the paths too. It is internal, and serves the blocks."""
        x, d, error = self._checked(x, d, out)
        stops = np.array(stops, np.int64, ndmin=1)
        if len(stops) and (stops[0] < 1 or stops[-1] > len(d) or (stops[1:] <= stops[:-1]).any()):
            raise ValueError(f"stops must ascend from 1 to {len(d)} at most, got {stops}")
        taps = np.zeros((len(stops), self._num_inputs * self._num_taps), self._dtype)
        return Snapshots(taps, self._trace(x, d, error, stops, taps))

    def __repr__(self) -> str:
        settings = {**self._parameters, "num_inputs": self._num_inputs, "dtype": self._dtype.name}
        listed = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"{type(self).__name__}({self._num_taps}, {listed})"

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_parameters", ()):
            return self._parameters[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._checks and "_parameters" in vars(self):
            self.configure(**{name: value})
        elif name == "adapt":
            object.__setattr__(self, name, checks.flag(name, value))
        elif name[0] != "_" and self._sealed and not hasattr(self, name):
            self.validate(**{name: value})  # refuses it, where Python would let it do nothing
        else:
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_fill", "_run")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._load_kernels()

    @contextmanager
    def _unsealed(self) -> Iterator[None]:
        """Let a subclass's own code add attributes."""
        sealed, self._sealed = self._sealed, False
        try:
            yield
        finally:
            self._sealed = sealed

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._num_taps,) if self._num_inputs == 1 else (self._num_inputs, self._num_taps)

    def _load_kernels(self) -> None:
        line, stream = self._line.arrays, np.zeros(1, self._dtype)
        self._fill = fill_delay_line.entry(line, 0, stream[None], stream, 0, 0)
        self._run = self._kernel.entry(self._state, line, 0, stream, 0, 0, True)

    def _checked(self, x: Any, d: Any, out: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        x, d = checks.samples("x", x, self._dtype), checks.samples("d", d, self._dtype)
        if d.ndim != 1:
            raise ValueError(f"d must be one stream, of shape (n,), got the shape {d.shape}")
        if x.ndim == 1 and self._num_inputs == 1:
            x = x[None]
        if x.ndim != 2 or len(x) != self._num_inputs:
            wanted = "(n,)" if self._num_inputs == 1 else f"({self._num_inputs}, n)"
            raise ValueError(
                f"with num_inputs={self._num_inputs}, x must have the shape {wanted}, got {x.shape}"
            )
        if x.shape[1] != len(d):
            raise ValueError(
                f"x and d must have the same length, got {x.shape[1]} and {len(d)}: "
                "cut both to the shorter"
            )
        if out is None:
            return x, d, np.empty(len(d), self._dtype)
        fits = isinstance(out, np.ndarray) and out.shape == d.shape and out.dtype == self._dtype
        if not (fits and out.flags.carray):
            raise ValueError(f"out must be a writable, contiguous {self._dtype} array as long as d")
        return x, d, out

    def _warn(self, text: str) -> None:
        warnings.warn(f"{type(self).__name__} {text}", RuntimeWarning, stacklevel=3)

    def _trace(
        self,
        x: NDArray[Any],
        d: NDArray[Any],
        error: NDArray[Any],
        stops: NDArray[np.int64],
        taps: NDArray[Any],
    ) -> dict[str, NDArray[np.float64]]:
        """Fill ``error`` and the zeroed ``taps``, and return the status at each stop."""
        status = {name: np.empty(len(stops)) for name in self.status()}
        start = 0
        for row, stop in enumerate(stops.tolist()):
            self.process(x[:, start:stop], d[start:stop], error[start:stop])
            taps[row], start = self._read_taps().ravel(), stop
            for name, value in self.status().items():
                status[name][row] = value
        self.process(x[:, start:], d[start:], error[start:])
        return status

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        """Work on ``error[start:stop]``, and return how far that got."""
        done: int = self._run(self._state, self._line.arrays, at, error, start, stop, adapt)
        if done < stop:
            self._attend()
        return done

    def _attend(self) -> None:
        """Serve a kernel that stopped early. Unless a subclass knows better, it has diverged."""
        self.restarts += 1
        self._start()

    def _new_line(self) -> DelayLine:
        return DelayLine(self._num_taps, self._num_inputs, self._history(), self._dtype)

    def _history(self) -> int:
        """How many past samples the filter looks at."""
        return self._num_taps

    def _start(self) -> None:
        """Forget what was learned, but not the delay line."""
        self._state = self._new_state()
        self._tune()

    @abstractmethod
    def _new_state(self) -> Any:
        """The state of a filter that has learned nothing."""

    @abstractmethod
    def _tune(self) -> None:
        """Copy the parameters to where the kernel reads them."""

    @abstractmethod
    def _read_taps(self) -> NDArray[Any]:
        """A new array with the taps of each input in turn."""

    @abstractmethod
    def _write_taps(self, taps: NDArray[Any]) -> None:
        """Put taps of shape (num_inputs, num_taps) into a new state."""
