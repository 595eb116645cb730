# SPDX-License-Identifier: GPL-3.0-or-later
"""What makes a Python block safe in the scheduler: no hang, no dangling pointer, no race."""

import ctypes
import inspect
import threading
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

WORK_DONE = -1  # gr.WORK_DONE is an enum that the gateway cannot convert
# Items a call that a block asks for. More spread Python's overhead thinner, and cost cache.
LARGE_CHUNK = 1 << 17
# Seconds between a failure and stopping the flowgraph: time for finished output to drain.
DRAIN_SECONDS = 0.5

# The scheduler holds a bare pointer to a Python block, so somebody must hold a reference.
_running: set["Guarded"] = set()
_ownerless: set["Guarded"] = set()

_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return ``value`` as an int, or raise a ValueError that names it."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, got {value!r}")
    return int(value)


class Guarded:
    """Mix in ahead of a GNU Radio base class: ``class b(Guarded, gr.sync_block)``.

    An exception in ``work``, ``general_work``, `on_start`, `on_stop` or a `listen` handler is
    logged, kept in ``failure``, and ends the flowgraph. The block lives as long as its flowgraph.
    Setters go through `stage`, and getters through `idle`.
    """

    gateway: Any

    def __init__(self, name: str, in_sig: Any, out_sig: Any) -> None:
        super().__init__(name, in_sig, out_sig)  # type: ignore[call-arg]
        self.failure: Exception | None = None
        self._staged: deque[Callable[[], object]] = deque()
        self._state_lock = threading.RLock()
        self._flowgraph: Callable[[], Any] = lambda: None
        self._stopper: threading.Timer | None = None
        self._large_chunk = self._large_outputs = 0
        self._pinned: dict[int, int] = {}  # by thread, what PyGILState_Release must be given

    def on_start(self) -> None:
        """Called on the block's thread whenever the flowgraph starts or is unlocked."""

    def on_stop(self) -> None:
        """Called on the block's thread whenever the flowgraph stops or is rewired."""

    @property
    def running(self) -> bool:
        """Whether the scheduler has a thread in this block."""
        return self in _running

    @contextmanager
    def idle(self) -> Iterator[bool]:
        """Yield whether the block is stopped. If it is, it stays so until the ``with`` ends."""
        with self._state_lock:
            yield not self.running

    def stage(self, change: Callable[[], object]) -> None:
        """From any thread: call ``change`` now if stopped, or else before the next samples."""
        with self.idle() as idle:
            if idle:
                change()
            else:
                self._staged.append(change)

    def try_configure(self, changes: dict[str, Any]) -> None:
        """The block's ``configure``, but log a bad value.

        This is for Companion's callbacks, where an exception aborts the Qt application. It takes a
        dict, because Companion rewrites a keyword that has the name of one of its variables.
        """
        try:
            self.configure(**changes)  # type: ignore[attr-defined]
        except (ValueError, OSError) as error:
            self.gateway.logger.warn(f"ignored a change: {error}")

    def listen(self, port: str, handler: Callable[[Any], object]) -> Callable[[Any], None]:
        """Add a message input, and return its guarded handler.

        ``handler`` is a method of the block. A ValueError from it is logged, and drops only that
        message.
        """
        # A cycle would keep the block's buffers, which are scarce shared memory, after its end.
        block, method = weakref.proxy(self), handler.__name__

        def handle(message: Any) -> None:
            try:
                block._apply_staged()
                getattr(block, method)(message)
            except ValueError as error:
                block.gateway.logger.warn(f"ignored a message on `{port}`: {error}")
            except Exception as error:
                block.fail(error)

        name = f"_handle_{port}"  # the gateway looks a handler up by name
        setattr(self, name, handle)
        self.gateway.message_port_register_in(pmt.intern(port))
        self.gateway.set_msg_handler_pybind(pmt.intern(port), name)
        return handle

    def use_large_chunks(self, num_outputs: int, decimation: int = 1) -> None:
        """Enlarge the buffers on every input, and on the first ``num_outputs`` outputs.

        Only a decimator's claimed rate makes the scheduler enlarge the buffers upstream without
        forcing a chunk size. The claim stands while buffers are made, and is withdrawn while the
        block runs, so the block must forward tags by itself.
        """
        self._large_chunk, self._large_outputs = max(LARGE_CHUNK, decimation), num_outputs
        self.gateway.set_relative_rate(1, self._large_chunk)
        self.gateway.set_tag_propagation_policy(gr.TPP_DONT)
        for port in range(num_outputs):
            self.gateway.set_min_output_buffer(port, 2 * LARGE_CHUNK)

    def fail(self, error: Exception) -> None:
        """Log ``error`` and end the flowgraph."""
        if self.failure is not None:
            return
        self.failure = error
        details = "" if isinstance(error, OSError) else "\n" + traceback.format_exc()
        self.gateway.logger.error(f"stopping the flowgraph: {error!r}{details}")
        # The end of the stream reaches neither a message source nor an unconnected branch.
        self._stopper = threading.Timer(DRAIN_SECONDS, self._stop_flowgraph)
        self._stopper.daemon = True
        self._stopper.start()

    def _stop_flowgraph(self) -> None:
        if (flowgraph := self._flowgraph()) is not None:
            flowgraph.stop()

    def _apply_staged(self) -> None:
        while self._staged:
            self._staged.popleft()()

    # What GNU Radio calls.

    def to_basic_block(self) -> Any:
        """Called by ``connect``: tie this block's life to that of the flowgraph."""
        flowgraph = _connecting_flowgraph()
        if flowgraph is None:
            _ownerless.add(self)  # nothing tells when a hierarchical block's C++ half is gone
        elif self._flowgraph() is not flowgraph:
            vars(flowgraph).setdefault("_sparls_blocks", set()).add(self)
            self._flowgraph = weakref.ref(flowgraph)
            weakref.finalize(flowgraph, _end_abandoned, flowgraph._impl, weakref.ref(self))
        return self.gateway.to_basic_block()

    def handle_general_work(self, *arguments: Any) -> int:
        if self.failure is None:
            try:
                self._apply_staged()
                if isinstance(self, gr.sync_block):
                    return _sync_work(self, *arguments)
                return super().handle_general_work(*arguments)  # type: ignore[misc]
            except Exception as error:
                self.fail(error)
        return WORK_DONE

    def start(self) -> bool:
        with self._state_lock:
            _running.add(self)
            # Or the gateway makes and frees a Python thread state for every call: 40% of its cost.
            self._pinned[threading.get_ident()] = ctypes.pythonapi.PyGILState_Ensure()
            self.failure = None
            if self._stopper is not None:
                self._stopper.cancel()
            if self._large_chunk:
                self.gateway.set_relative_rate(1, 1)
            try:
                self.on_start()
            except Exception as error:
                self.fail(error)
        return True

    def stop(self) -> bool:
        with self._state_lock:
            try:
                self._apply_staged()
                self.on_stop()
            except Exception as error:
                self.fail(error)
            if self._large_chunk:
                self.gateway.set_relative_rate(1, self._large_chunk)
            for port in range(self._large_outputs):
                # GNU Radio keeps a buffer's size as its maximum, and then ignores the minimum.
                if self.gateway.max_output_buffer(port) >= 2 * LARGE_CHUNK:
                    self.gateway.set_max_output_buffer(port, -1)
            if threading.get_ident() in self._pinned:
                ctypes.pythonapi.PyGILState_Release(self._pinned.pop(threading.get_ident()))
            _running.discard(self)
        return True


def _end_abandoned(flowgraph: Any, block: "weakref.ref[Guarded]") -> None:
    """Stop a flowgraph that still runs when the script drops it, or exits.

    Its destructor would wait for the block while holding the GIL, which the block needs.
    """
    if block() not in _running:
        return
    gr.top_block_stop_unlocked(flowgraph)
    if threading.main_thread().is_alive():
        # The garbage collector may have called on the very thread that has to end.
        waiter = threading.Thread(target=gr.top_block_wait_unlocked, args=(flowgraph,))
        waiter.start()
        waiter.join(DRAIN_SECONDS)
    else:
        gr.top_block_wait_unlocked(flowgraph)


def _sync_work(block: Any, count: int, _: Any, inputs: list[Any], outputs: list[Any]) -> int:
    """What the gateway does for a sync block, without defining a class for each buffer."""
    done: int = block.work(
        _arrays(inputs, block.in_sig(), block.fixed_rate_noutput_to_ninput(count)),
        _arrays(outputs, block.out_sig(), count),
    )
    block.consume_items(done)
    return done


def _arrays(capsules: list[Any], signature: Any, count: int) -> list[np.ndarray]:
    """The scheduler's buffers, as arrays of ``count`` items."""
    arrays = []
    for capsule, item in zip(capsules, signature.port_types(len(capsules)), strict=True):
        layout = {"typestr": item.base.str, "shape": (count, *item.shape), "version": 3}
        layout["data"] = _address(capsule, None), False
        arrays.append(np.asarray(SimpleNamespace(__array_interface__=layout)))
    return arrays


def _connecting_flowgraph() -> Any:
    """The top block whose ``connect`` or ``msg_connect`` is on the stack, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == gr.hier_block2.__module__:
            caller = frame.f_locals.get("self")
            if caller is not None:
                return caller if isinstance(caller, gr.top_block) else None
        frame = frame.f_back
    return None
