# SPDX-License-Identifier: GPL-3.0-or-later
"""Signals and flowgraph pieces that the block tests share."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pmt
from gnuradio import blocks, gr

PATIENCE = 60  # seconds, after which a flowgraph counts as hung


def noise(n, seed=0, dtype=np.complex64):
    parts = np.random.default_rng(seed).standard_normal(2 * n) / np.sqrt(2)
    return (parts.view(complex) if dtype == np.complex64 else parts[:n] * 2**0.5).astype(dtype)


def signals(n, num_taps=16, dtype=np.complex64, seed=0):
    """x, d and the taps of a static channel of three paths, at 40 dB SNR."""
    h = np.zeros(num_taps, dtype)
    h[[1, num_taps // 2, num_taps - 2]] = (0.8, 0.3 - 0.4j, 0.3j) if h.dtype.kind == "c" else 0.5
    x = noise(n, seed, dtype)
    return x, (np.convolve(x, h)[:n] + 0.01 * noise(n, seed + 1000, dtype)).astype(dtype), h


def power_db(values, reference=1.0):
    return 10 * np.log10(np.mean(np.abs(values) ** 2) / np.mean(np.abs(reference) ** 2))


def tag(offset, key, value=True):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), pmt.to_pmt(value), pmt.PMT_F))


def tags_of(sink):
    return sorted((t.offset, str(t.key), pmt.to_python(t.value)) for t in sink.tags())


def source(samples, tags=(), repeat=False):
    kind = blocks.vector_source_c if samples.dtype.kind == "c" else blocks.vector_source_f
    return kind(samples.tolist(), repeat, 1, list(tags))


class Inbox(gr.basic_block):
    """Keeps every message."""

    def __init__(self):
        super().__init__("inbox", None, None)
        self.port, self.messages = pmt.intern("in"), []
        self.message_port_register_in(self.port)
        self.set_msg_handler(self.port, self.keep)

    def keep(self, message):
        self.messages.append(message)

    def read(self):
        """Every message as (dict, taps), with those that the scheduler left in the queue."""
        while self.nmsgs(self.port):
            self.keep(self.delete_head_nowait(self.port))
        return [(pmt.to_python(pmt.car(m)), pmt.to_python(pmt.cdr(m))) for m in self.messages]


def listen(tb, block):
    inbox = Inbox()
    tb.msg_connect(block, "taps", inbox, "in")
    return inbox


def finish(tb):
    waiter = threading.Thread(target=tb.wait, daemon=True)
    waiter.start()
    waiter.join(PATIENCE)
    hung = waiter.is_alive()
    tb.stop()
    assert not hung, "the flowgraph did not end"


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the flowgraph made no progress"
        time.sleep(0.002)


def run(block, inputs, *, tags=None, vlens=(1,), chunk=10**7, messages=True):
    """Run arrays through a block that has an output of each of ``vlens``."""
    tb, dtype = gr.top_block(), inputs[0].dtype
    for port, samples in enumerate(inputs):
        tb.connect(source(samples, (tags or {}).get(port, ())), (block, port))
    sinks = [
        (blocks.vector_sink_c if dtype.kind == "c" else blocks.vector_sink_f)(v) for v in vlens
    ]
    for port, sink in enumerate(sinks):
        tb.connect((block, port), sink)
    inbox = listen(tb, block) if messages else Inbox()
    block.set_max_noutput_items(chunk)  # GNU Radio 3.10.5 ignores the argument of tb.start
    tb.start()
    finish(tb)
    return SimpleNamespace(
        outputs=[np.array(sink.data(), dtype) for sink in sinks],
        tags=[tags_of(sink) for sink in sinks],
        messages=inbox.read(),
    )
