# SPDX-License-Identifier: GPL-3.0-or-later
"""Faults that a block meets in a long run: bad messages, exceptions, threads and rewiring."""

import gc
import subprocess
import sys
import threading
import weakref

import numpy as np
import pmt
import pytest
from blocks.flowgraphs import finish, listen, noise, power_db, run, signals, source, until
from gnuradio import blocks, gr, sparls
from gnuradio.sparls.filters import ALGORITHMS, make_filter

CONTROL = pmt.intern("control")
X, D, H = signals(4000)


def endless(block, tb=None):
    """A flowgraph that feeds the block for ever."""
    tb = tb or gr.top_block()
    for port, samples in enumerate((X, D)):
        tb.connect(source(samples, repeat=True), (block, port))
    tb.connect(block, blocks.null_sink(gr.sizeof_gr_complex))
    return tb


def advance(block):
    """Wait until the block has begun and ended a call."""
    for _ in range(2):
        before = block.nitems_read(0)
        until(lambda before=before: block.nitems_read(0) > before)


def stop(tb):
    tb.stop()
    finish(tb)


@pytest.mark.filterwarnings("ignore:.*skipped NaN")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_nothing_that_leaves_the_block_is_nan(name):
    x, d = X.copy(), D.copy()
    x[2000], d[2100], d[2200] = np.nan, np.inf, complex(0, np.nan)
    f = make_filter(name, 16, input_power=1, noise_var=1e-4)
    result = run(sparls.estimator(f, 500), [x, d], vlens=(1, 1, 16))
    assert all(np.isfinite(output).all() for output in result.outputs)
    assert all(np.isfinite(v).all() for m, taps in result.messages for v in (taps, *m.values()))
    assert power_db(result.outputs[0][2300:]) < power_db(result.outputs[0][1500:2000]) + 1
    assert f.skipped >= 3


def test_a_diverging_filter_names_its_parameter_and_the_stream_goes_on():
    block = sparls.estimator(sparls.Lms(16, step=0.01))
    gain = np.float32([1, 1000, 1]).repeat(len(X))
    with pytest.warns(RuntimeWarning, match="diverged.*step"):
        result = run(block, [np.tile(X, 3) * gain, np.tile(D, 3) * gain], vlens=(1, 1))
    assert all(np.isfinite(output).all() for output in result.outputs)
    assert power_db(result.outputs[0][-500:]) < -35


def test_the_block_takes_65536_taps():
    x, size = noise(4000), 1 << 16
    result = run(sparls.estimator(sparls.AutoSparls(size), 2000), [x, 0.5j * np.roll(x, 900)])
    taps = result.messages[-1][1]
    assert (len(taps), taps[900]) == (size, pytest.approx(0.5j, abs=0.01))


BAD_MESSAGES = [
    pmt.PMT_NIL,
    pmt.intern("reset"),
    pmt.from_double(0.5),
    pmt.cons(pmt.from_long(1), pmt.from_long(2)),
    pmt.cons(pmt.make_dict(), pmt.make_u8vector(3, 0)),
    pmt.to_pmt({1: 2}),
    pmt.dict_add(pmt.make_dict(), pmt.to_pmt([1]), pmt.PMT_T),
    pmt.dict_add(pmt.make_dict(), pmt.intern("step"), pmt.make_s64vector(2, 0)),
    *(
        pmt.to_pmt(changes)
        for changes in [
            {"step": 2.5},
            {"step": float("nan")},
            {"step": "big"},
            {"step": 1j},
            {"step": [0.1]},
            {"step": None},
            {"steep": 0.1},
            {"self": 0.1},
            {"adapt": "no"},
            {"hold": np.ones(2)},
            {"taps": np.ones(3)},
            {"taps": [[1.0], [1.0, 2.0]]},
            {"taps": {"a": 1}},
            {"taps": "taps.npz"},
            {"taps_interval": -1},
            {"hold": True, "step": -1.0},
        ]
    ),
]


def test_bad_control_messages_are_logged_and_the_next_one_works(capfd):
    f = sparls.Nlms(16, step=0.5)
    block = sparls.estimator(f, 1000)
    for message in [*BAD_MESSAGES, pmt.to_pmt({"taps_interval": 2000})]:
        block.post(CONTROL, message)
    result = run(block, [X, D])
    assert [m["offset"] for m, _ in result.messages] == [2000, 4000]
    np.testing.assert_array_equal(result.outputs[0], sparls.Nlms(16, step=0.5).process(X, D))
    log = "".join(capfd.readouterr())
    assert log.count("ignored a message on `control`") == len(BAD_MESSAGES) - 1  # NIL is {}


def test_control_messages_change_hold_and_reset_a_running_filter():
    block = sparls.estimator(sparls.Nlms(16, step=0.5))
    tb = endless(block)
    tb.start()
    block.post(CONTROL, pmt.cons(pmt.intern("step"), pmt.from_double(0.01)))
    until(lambda: block.filter.step == 0.01 and power_db(block.taps() - H, H) < -20)
    block.post(CONTROL, pmt.to_pmt({"reset": True, "hold": True}))
    until(lambda: not block.taps().any())
    advance(block)
    assert not block.taps().any()
    block.post(CONTROL, pmt.to_pmt({"taps": 2 * H}))
    until(lambda: np.array_equal(block.taps(), 2 * H))
    block.post(CONTROL, pmt.to_pmt({"adapt": True}))
    until(lambda: power_db(block.taps() - H, H) < -20)
    stop(tb)


def test_setters_are_safe_from_other_threads(capfd):
    block = sparls.estimator(make_filter("sparls", 16, input_power=1, noise_var=1e-4))
    tb, seen = endless(block), []

    def meddle():
        for k in range(200):
            block.reset()
            block.set_taps(H * k)
            block.set_adapt(k % 2)
            block.configure(forgetting=0.9 + k / 2000)
            seen.append(np.isfinite(block.taps()).all())

    tb.start()
    threads = [threading.Thread(target=meddle) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    with pytest.raises(ValueError, match="forgetting must be"):
        block.configure(forgetting=1.5, adapt=False)
    block.try_configure({"forgetting": 2})
    until(lambda: power_db(block.taps() - H, H) < -20)
    stop(tb)
    assert seen == [True] * 400
    assert (block.failure, block.filter.forgetting) == (None, 0.9 + 199 / 2000)
    assert "ignored a change: forgetting must be" in "".join(capfd.readouterr())


@pytest.mark.parametrize("method", ["process", "configure"])
def test_an_exception_ends_the_flowgraph_with_a_message(method, capfd):
    def broken(*_, **__):
        raise RuntimeError("the filter broke")

    block = sparls.estimator(sparls.Nlms(16, step=0.5))
    setattr(block.filter, method, broken)
    tb = endless(block)
    # A strobe alone would keep the flowgraph going.
    tb.msg_connect(blocks.message_strobe(pmt.to_pmt({"step": 0.1}), 10), "strobe", block, "control")
    tb.start()
    finish(tb)
    assert isinstance(block.failure, RuntimeError)
    assert "stopping the flowgraph: RuntimeError('the filter broke')" in "".join(capfd.readouterr())


def test_stop_start_lock_and_unlock_keep_the_estimate_and_the_count(capfd):
    block = sparls.estimator(sparls.Nlms(16, step=0.1), 1000)
    # A restart drops what is in the buffers, so x and d come from one, with no delay between them.
    tb, split = gr.top_block(), blocks.vector_to_streams(gr.sizeof_gr_complex, 2)
    tb.connect(blocks.vector_source_c(np.ravel([X, 0.5j * X], "F").tolist(), True, 2), split)
    tb.connect((split, 0), (block, 0), blocks.null_sink(gr.sizeof_gr_complex))
    tb.connect((split, 1), (block, 1))
    inbox = listen(tb, block)
    for _ in range(2):
        tb.start()
        advance(block)
        stop(tb)
    tb.start()
    tb.lock()
    output = blocks.probe_signal_c()
    tb.connect(block, output)
    tb.unlock()
    until(output.level)
    stop(tb)
    messages = inbox.read()
    assert "warning" not in "".join(capfd.readouterr())
    assert [m["offset"] for m, _ in messages] == [1000 * (k + 1) for k in range(len(messages))]
    assert max(np.abs(taps - 0.5j * np.eye(16)[0]).max() for _, taps in messages) < 0.01


@pytest.mark.parametrize("hierarchical", [False, True])
def test_a_block_lives_while_it_is_connected(hierarchical):
    tb, sink, size = gr.top_block(), blocks.vector_sink_c(), gr.sizeof_gr_complex
    block = outer = sparls.estimator(sparls.Nlms(16, step=0.5))
    if hierarchical:
        outer = gr.hier_block2("outer", gr.io_signature(2, 2, size), gr.io_signature(1, 1, size))
        outer.connect((outer, 0), (block, 0), outer)
        outer.connect((outer, 1), (block, 1))
    tb.connect(source(X), (outer, 0), sink)
    tb.connect(source(D), (outer, 1))
    alive = weakref.ref(block)
    del block, outer
    gc.collect()
    assert alive() is not None
    tb.start()
    finish(tb)
    assert len(sink.data()) == len(X)
    del tb  # with no help from the collector, or a sweep would run out of buffers
    assert hierarchical or alive() is None


ABANDONED = """
import gc, sys, time
from gnuradio import analog, gr, sparls

def start(name):
    tb, block = gr.top_block(), sparls.estimator(sparls.Nlms(16, step=0.5))
    for port in (0, 1):
        tb.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), (block, port))
    tb.msg_connect(block, "taps", sparls.taps_sink(name), "taps")
    tb.start()
    while block.nitems_read(0) < 2000:
        time.sleep(0.01)
    return tb

start("dropped.npz")
tb = start("collected.npz")
tb.cycle = tb
del tb
gc.collect()
tb = start("left.npz")
sys.exit(3)
"""


def test_a_flowgraph_that_is_dropped_or_left_running_ends_cleanly(tmp_path):
    assert subprocess.run([sys.executable, "-c", ABANDONED], cwd=tmp_path).returncode == 3
    for name in ("dropped", "collected", "left"):
        assert sparls.read_taps(tmp_path / f"{name}.npz").offsets[0] == 1024


def test_work_can_be_called_outside_a_flowgraph():
    x, d, outputs = X[:200], D[:200], np.empty((2, 200), np.complex64)
    assert sparls.estimator(sparls.Nlms(16, step=0.5)).work([x, d], [outputs[0]]) == 200
    np.testing.assert_array_equal(outputs[0], sparls.Nlms(16, step=0.5).process(x, d))
    assert sparls.aligner(16).work([x, d], outputs) == 200
    np.testing.assert_array_equal(outputs, [x, d])


EVERY_BLOCK = """
import sys
from gnuradio import analog, blocks, gr, sparls
from gnuradio.sparls.filters import ALGORITHMS, make_filter
from gnuradio.sparls.kernels import jit

tb, x, d = gr.top_block(), blocks.head(8, 6000), blocks.rotator_cc(0.01)
channel, aligner = sparls.jakes_channel(100, 100, 0, 1e-4, 0), sparls.aligner(200)
tb.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), x, (aligner, 0))
tb.connect(x, channel, d, (aligner, 1))
filters = [make_filter(name, 100, input_power=1, noise_var=1e-4) for name in ALGORITHMS]
ours = [sparls.estimator(f) for f in (*filters, sparls.AutoSparls(200))]
for block in ours:
    for port in (0, 1):
        tb.connect((aligner, port), (block, port))
tb.msg_connect(ours[0], "taps", sparls.taps_sink("taps.npz"), "taps")

sounder = sparls.sounder(200)
tb.connect(x, (sounder, 0))
tb.connect(d, (sounder, 1))

jit.Kernel._compile = None  # from here on, compiling or loading a kernel fails its block
for block in (ours[0], ours[-1]):
    block.configure(track_frequency=True)
tb.run()
assert not any(block.failure for block in (channel, aligner, sounder, *ours))
heavy = {"matplotlib", "sigmf", "soundfile", "joblib", "scipy.signal", "pyqtgraph"}
assert not heavy & sys.modules.keys()
"""


def test_blocks_compile_before_the_stream_and_load_no_heavy_library(tmp_path):
    subprocess.run([sys.executable, "-c", EVERY_BLOCK], cwd=tmp_path, check=True)
    assert len(sparls.read_taps(tmp_path / "taps.npz").offsets) == 5
