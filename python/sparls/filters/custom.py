# SPDX-License-Identifier: GPL-3.0-or-later
"""The base class of a user's own filter: one method in plain NumPy, and no kernel."""

from abc import abstractmethod
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import checks
from ..kernels.delay_line import LOST, fill_delay_line
from .base import LARGEST_OUTPUT, RUNAWAY, AdaptiveFilter


class Filter(AdaptiveFilter):
    """An adaptive filter of your own. Subclass it, and write :meth:`update`.

    Each number or flag in the class's body is a parameter, with that default. The constructor
    takes it by keyword, and it can be changed while the filter runs. The subclass gets the whole
    interface of the other filters, with their care for NaN and divergence.

    Examples
    --------
    >>> class LeakyLms(Filter):
    ...     step, leak = 0.01, 1e-5
    ...     def update(self, taps, window, error):
    ...         return (1 - self.leak) * taps + self.step * error * window.conj()
    >>> LeakyLms(16, step=0.02).parameters
    {'step': 0.02, 'leak': 1e-05}
    """

    max_taps = 1 << 20
    _checks: ClassVar[dict[str, checks.Check]] = {}
    _cure = "check `update`, and lower its step"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declared = {
            name: checks.like(getattr(cls, name))
            for parent in reversed(cls.__mro__)
            for name in vars(parent)
            if name[0] != "_" and name != "max_taps" and isinstance(getattr(cls, name), Real)
        }
        for name in declared.keys() & {*dir(Filter), "adapt", "skipped", "restarts"}:
            raise TypeError(f"every filter has `{name}` already: give the parameter another name")
        cls._checks = declared

    def __init__(
        self,
        num_taps: int,
        *,
        num_inputs: int = 1,
        dtype: DTypeLike = np.complex64,
        **parameters: Any,
    ) -> None:
        defaults = {name: getattr(self, name) for name in self._checks}
        super().__init__(num_taps, num_inputs, dtype, **defaults | parameters)

    @abstractmethod
    def update(self, taps: NDArray[Any], window: NDArray[Any], error: Any) -> ArrayLike:
        """Return the new taps. It is called for each sample that is fit to learn from.

        Parameters
        ----------
        taps
            The taps so far, in double precision. They may be changed in place.
        window
            ``window[k]`` is ``x[n-k]``. Several inputs follow one another, here and in ``taps``.
        error
            ``d[n] - taps @ window``
        """

    def start(self) -> None:
        """Set up any state besides the taps. It is called whenever the filter starts afresh."""

    def _start(self) -> None:
        super()._start()
        self._peak = self._given_gain = 0.0  # the most power in d so far; that of assigned taps
        self.start()

    def _new_state(self) -> NDArray[Any]:
        return np.zeros(self.num_inputs * self.num_taps, np.promote_types(self.dtype, float))

    def _tune(self) -> None:
        vars(self).update(self._parameters)  # in front of the class's defaults

    def _load_kernels(self) -> None:
        stream = np.zeros(1, self.dtype)
        self._fill = fill_delay_line.entry(self._line.arrays, 0, stream[None], stream, 0, 0)

    def _read_taps(self) -> NDArray[Any]:
        return np.array(self._state)

    def _write_taps(self, taps: NDArray[Any]) -> None:
        self._state[:] = taps.ravel()
        self._given_gain = _energy(self._state)

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        count, length = stop - start, self.num_taps
        x, d, marks = self._line.recall(at + 1 - count, count + length - 1)
        newest_first = np.array(x[:, ::-1], self._state.dtype, order="C")
        newest_first.flags.writeable = False
        samples = zip(d[-count:].astype(self._state.dtype), marks[-count:].tolist(), strict=True)
        with np.errstate(all="ignore"), self._unsealed():
            for n, (wanted, mark) in enumerate(samples):
                window = newest_first[:, count - 1 - n : count - 1 - n + length].ravel()
                miss = wanted - self._output(window, wanted, adapt)
                error[start + n] = 0 if mark & LOST else miss
                if adapt and not mark:
                    self._learn(window, miss)
        return stop

    def _output(self, window: NDArray[Any], wanted: Any, adapt: bool) -> Any:
        """The output, or zero after a restart if it has run away."""
        output = self._state.dot(window)
        given = self._given_gain and self._given_gain * _energy(window)
        self._peak = max(self._peak, abs(wanted) ** 2, given)
        if abs(output) ** 2 < (RUNAWAY * self._peak if adapt and self._peak else LARGEST_OUTPUT):
            return output
        self._attend()
        return 0

    def _learn(self, window: NDArray[Any], error: Any) -> None:
        old = self._state
        new = np.asarray(self.update(old.copy(), window, error))
        if new.shape != old.shape or not np.can_cast(new.dtype, old.dtype):
            found = "None" if new.dtype == object else f"{new.dtype} of shape {new.shape}"
            raise ValueError(
                f"{type(self).__name__}.update must return the new taps, as {old.dtype} of shape "
                f"{old.shape}, but returned {found}"
            )
        if _energy(new) < LARGEST_OUTPUT:
            old[:] = new
        elif window.any():  # 0 / 0 on a silent window is no divergence: the taps just stay
            self._attend()


def _energy(values: NDArray[Any]) -> float:
    return float(np.vdot(values, values).real)
