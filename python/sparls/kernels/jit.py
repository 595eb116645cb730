# SPDX-License-Identifier: GPL-3.0-or-later
"""How kernels are compiled and cached.

No fast-math flag is set: those flags delete NaN checks, and let results depend on how a loop was
split. Kernels ask for fused multiply-adds by name instead, through :mod:`.lanes`.
"""

import hashlib
import logging
import pickle
import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

log = logging.getLogger("gnuradio.sparls")
Function = TypeVar("Function", bound=Callable[..., Any])

ZERO = cast(int, np.int64(0))  # as an argument, a literal 0 would compile a step once more

# Without Numba's runtime (_nrt) a kernel cannot allocate, and counts no references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def step(function: Function) -> Function:
    """Compile one step of a kernel, to be inlined wherever a kernel calls it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def rare_step(function: Function) -> Function:
    """Compile a step that runs seldom, and so is better kept out of the hot loop."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


@cache
def _imports(source: Path) -> list[Path]:
    """The modules that a module imports by relative names."""
    found = []
    for dots, module, names in _RELATIVE_IMPORT.findall(source.read_text("utf-8")):
        for name in [module] if module else re.findall(r"\w+", names):
            found.append(source.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py")
    return [path for path in found if path.is_file()]


def _digest(source: Path) -> str:
    """A fingerprint of a module, and of all that it imports from this package."""
    sources = [source] if source.is_file() else []
    for path in sources:
        sources += sorted(set(_imports(path)) - set(sources))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


@cache
def _say_once(message: str) -> None:
    log.warning(message)


class _Announce(event.Listener):
    """Says that a compilation runs. Numba sends no event for a kernel found in its cache."""

    def __init__(self, dispatcher: Any, message: str) -> None:
        self.dispatcher, self.message = dispatcher, message

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            _say_once(self.message)

    def on_end(self, ended: event.Event) -> None:
        pass


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C end as KeyboardInterrupt. Numba may swallow that, or wrap it in another error."""
    plain, pressed = signal.default_int_handler, []
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not plain
    ):
        yield
        return

    def handler(number: int, frame: Any) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, plain)
        if pressed:
            raise KeyboardInterrupt from None


class Kernel:
    """A compiled function that releases the GIL, cannot allocate, and is cached on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = function.__name__
        self._entries: dict[Any, Callable[..., Any]] = {}
        # Numba's cache watches only the kernel's own file, and would miss a change to a step that
        # lives in another. It names its files after this attribute.
        function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename))

    def __call__(self, *args: Any) -> Any:
        return self.entry(*args)(*args)

    def entry(self, *args: Any) -> Callable[..., Any]:
        """Compile or load for arguments like these, and return a callable that checks no types."""
        signature = tuple(numba.typeof(arg) for arg in args)
        if signature not in self._entries:
            try:
                entry = self._compile(signature, cached=True)
            except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
                entry = self._compile(signature, cached=False)  # no usable cache folder
            self._entries[signature] = entry
        return self._entries[signature]

    def known(self, key: Any, *args: Any) -> Callable[..., Any]:
        """Like :meth:`entry` but quicker, where ``key`` alone decides the arguments' types."""
        if ("known", key) not in self._entries:
            self._entries["known", key] = self.entry(*args)
        return self._entries["known", key]

    def _compile(self, signature: tuple[Any, ...], *, cached: bool) -> Any:
        dispatcher = numba.njit(cache=cached, nogil=True, **_OPTIONS)(self.function)
        fate = (
            "This happens once, and takes under a minute."
            if cached
            else "That recurs, since it cannot be cached: set NUMBA_CACHE_DIR to a writable folder."
        )
        message = f"gr-sparls is compiling its code for this processor. {fate}"
        announce = event.install_listener("numba:compile", _Announce(dispatcher, message))
        with _interruptible(), announce:
            entry = dispatcher.compile(signature)
        self._entries[signature, "owner"] = dispatcher  # the machine code lives as long as it does
        return entry


kernel = Kernel
