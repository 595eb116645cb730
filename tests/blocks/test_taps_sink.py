# SPDX-License-Identifier: GPL-3.0-or-later
"""Recording taps messages, and starting from the record."""

import shutil
import time

import numpy as np
import pmt
import pytest
from blocks.flowgraphs import finish, power_db, run, signals, source
from gnuradio import gr, sparls
from gnuradio.sparls.blocks import messages
from gnuradio.sparls.taps_file import read_taps


def recording(f, inputs, interval, sink):
    tb, block = gr.top_block(), sparls.estimator(f, interval)
    for port, samples in enumerate(inputs):
        tb.connect(source(samples), (block, port))
    tb.msg_connect(block, "taps", sink, "taps")
    return tb


@pytest.mark.parametrize(("dtype", "num_inputs"), [(np.complex64, 1), (np.float32, 2)])
def test_every_message_is_recorded_and_the_last_starts_a_run(tmp_path, dtype, num_inputs):
    x, d, _ = signals(2000, dtype=dtype)
    inputs, path = [x, x[::-1]][:num_inputs], tmp_path / "taps.npz"
    f, twin, held = (sparls.Nlms(16, step=0.5, num_inputs=num_inputs, dtype=dtype) for _ in "123")
    tb = recording(f, [*inputs, d], 10, sparls.taps_sink(path, delay_samples=-8, sample_rate=1e6))
    tb.start()
    finish(tb)
    history = read_taps(path)
    assert (history.delay_samples, history.sample_rate) == (-8, 1e6)
    assert history.offsets.tolist() == list(range(10, 2001, 10))
    for end, taps in zip(history.offsets, history.taps, strict=True):
        twin.process([v[end - 10 : end] for v in inputs], d[end - 10 : end])
        np.testing.assert_array_equal(taps, twin.taps)
    block = sparls.estimator(held, initial_taps=path, adapt=False)
    assert power_db(run(block, [*inputs, d]).outputs[0]) < -35


def test_a_slow_disk_slows_the_stream_and_not_fills_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "BACKLOG_MESSAGES", 20)
    sink, backlog = sparls.taps_sink(tmp_path / "taps.npz"), []
    append = sink._writer.append

    def slow_append(*arguments):
        backlog.append(sink.nmsgs(messages.TAPS))
        time.sleep(0.0005)
        append(*arguments)

    sink._writer.append = slow_append
    tb = recording(sparls.Nlms(16, step=0.5), signals(600)[:2], 1, sink)
    tb.start()
    finish(tb)
    assert len(read_taps(tmp_path / "taps.npz").offsets) == 600
    assert 10 < max(backlog) <= 40


def test_foreign_and_malformed_messages(tmp_path, capfd):
    sink = sparls.taps_sink(tmp_path / "taps.npz")
    taps = pmt.to_pmt(np.arange(16, dtype=np.complex64))
    bad = [
        pmt.PMT_T,
        pmt.cons(pmt.PMT_NIL, pmt.make_u8vector(16, 0)),
        pmt.cons(pmt.PMT_NIL, pmt.make_c32vector(3, 0)),
        pmt.cons(pmt.to_pmt({"offset": "soon"}), taps),
        pmt.cons(pmt.to_pmt({"num_inputs": 5}), taps),
    ]
    for message in [
        pmt.cons(pmt.PMT_NIL, taps),
        *bad,
    ]:  # the first is the stock fading model's form
        sink.post(messages.TAPS, message)
    tb = recording(sparls.Nlms(16, step=0.5), signals(100)[:2], 50, sink)
    tb.start()
    finish(tb)
    assert read_taps(tmp_path / "taps.npz").offsets.tolist() == [0, 50, 100]
    assert "".join(capfd.readouterr()).count("ignored a message on `taps`") == len(bad)


def test_a_run_with_no_message_leaves_an_earlier_file(tmp_path, capfd):
    path = tmp_path / "taps.npz"
    path.write_text("earlier")
    tb = recording(sparls.Nlms(16, step=0.5), signals(100)[:2], 1024, sparls.taps_sink(path))
    tb.start()
    finish(tb)
    assert path.read_text() == "earlier"
    assert "no taps arrived" in "".join(capfd.readouterr())


def test_a_missing_folder_is_reported(tmp_path):
    path = tmp_path / "out" / "taps.npz"
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        sparls.taps_sink(path)
    path.parent.mkdir()
    sink = sparls.taps_sink(path)
    shutil.rmtree(path.parent)
    tb = recording(sparls.Nlms(16, step=0.5), signals(100)[:2], 50, sink)
    tb.start()
    finish(tb)
    assert isinstance(sink.failure, OSError)
