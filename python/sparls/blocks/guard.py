# SPDX-License-Identifier: GPL-3.0-or-later
"""What makes a Python block safe in GNU Radio's scheduler: no hang, no dangling pointer, no race.

Each workaround here answers one behaviour of GNU Radio 3.10.

An exception in ``work`` or in a message handler leaves ``run()`` hanging.
    So both are wrapped: the block logs it, ends its stream, and stops the flowgraph.
Setters run on the caller's thread, during ``work``.
    So they are queued, and applied between two calls.
The scheduler has only a bare pointer to a Python block, and crashes if Python frees it.
    So the flowgraph is given a reference. ``connect`` does not tell a block which flowgraph that
    is, and no call asks, so it is read off the call stack. Keeping every block for ever would be
    plainer, but buffers are scarce shared memory, and a sweep would run out.
A running flowgraph's destructor waits for its blocks while it holds the GIL, which they need.
    So a finalizer stops the flowgraph first.
A call into Python costs as much as thousands of samples, and a block cannot size its input buffers.
    Only a decimator's rate enlarges them. So the block claims one while buffers are made.
Up to 3.10.4 a Python block has no ``logger``.
    So it makes its own.
"""

import inspect
import threading
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pmt
from gnuradio import gr

WORK_DONE = -1  # gr.WORK_DONE is an enum that the gateway cannot convert
# Items a call that a block asks for. More spread Python's overhead thinner, and cost cache.
LARGE_CHUNK = 1 << 17
# Seconds between a failure and stopping the flowgraph: time for finished output to drain.
DRAIN_SECONDS = 0.5

_running: set["Guarded"] = set()
_ownerless: set["Guarded"] = set()


class Guarded:
    """Mix in ahead of a GNU Radio base class: ``class b(Guarded, gr.sync_block)``.

    An exception in ``work``, ``general_work``, `on_start`, `on_stop` or a `listen` handler is
    logged, kept in ``failure``, and ends the flowgraph. The block lives as long as its flowgraph.
    Setters go through `stage`, and getters through `idle`.
    """

    gateway: Any

    def __init__(self, name: str, in_sig: Any, out_sig: Any) -> None:
        super().__init__(name, in_sig, out_sig)  # type: ignore[call-arg]
        self.logger = gr.logger(name)
        self.failure: Exception | None = None
        self._staged: deque[Callable[[], object]] = deque()
        self._state_lock = threading.RLock()
        self._flowgraph: Callable[[], Any] = lambda: None
        self._stopper: threading.Timer | None = None
        self._large_chunk = self._large_outputs = 0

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
            self.logger.warn(f"ignored a change: {error}")

    def listen(self, port: str, handler: Callable[[Any], object]) -> Callable[[Any], None]:
        """Add a message input, and return its guarded handler.

        ``handler`` is a method of the block. A ValueError from it is logged, and drops only that
        message.
        """
        block, method = weakref.proxy(self), handler.__name__  # a cycle would keep the buffers

        def handle(message: Any) -> None:
            try:
                block._apply_staged()
                getattr(block, method)(message)
            except ValueError as error:
                block.logger.warn(f"ignored a message on `{port}`: {error}")
            except Exception as error:
                block.fail(error)

        name = f"_handle_{port}"  # the gateway looks a handler up by name
        setattr(self, name, handle)
        self.gateway.message_port_register_in(pmt.intern(port))
        self.gateway.set_msg_handler_pybind(pmt.intern(port), name)
        return handle

    def use_large_chunks(self, num_outputs: int, least: int = 1) -> None:
        """Enlarge the buffers on every input, to twice ``least`` or more, and on the first outputs.

        The rate that this claims would misplace tags, so the block must forward them by itself.
        """
        self._large_chunk, self._large_outputs = max(LARGE_CHUNK, least), num_outputs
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
        self.logger.error(f"stopping the flowgraph: {error!r}{details}")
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
                return super().handle_general_work(*arguments)  # type: ignore[misc]
            except Exception as error:
                self.fail(error)
        return WORK_DONE

    def start(self) -> bool:
        with self._state_lock:
            _running.add(self)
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
            _running.discard(self)
        return True


def _end_abandoned(flowgraph: Any, block: "weakref.ref[Guarded]") -> None:
    """Stop a flowgraph that still runs when the script drops it, or exits."""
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


def _connecting_flowgraph() -> Any:
    """The top block whose ``connect`` or ``msg_connect`` is on the stack, or None."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == gr.hier_block2.__module__:
            caller = frame.f_locals.get("self")
            if caller is not None:
                return caller if isinstance(caller, gr.top_block) else None
    return None
