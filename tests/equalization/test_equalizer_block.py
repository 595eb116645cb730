# SPDX-License-Identifier: GPL-3.0-or-later
import gc
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from blocks.flowgraphs import finish, run, source, tag, until
from equalization.bursts import QPSK, burst, equalize, wrong
from equalizer_stock import Case, error_rates
from gnuradio import blocks, channels, digital, filter, gr, sparls
from gnuradio.sparls.equalization import Equalizer

ROOT = Path(__file__).parents[2]
CONSTELLATION = digital.constellation_calcdist(QPSK, [], 4, 1).base()


def block_for(b, sps=1, **arguments):
    return sparls.equalizer(48 * sps, sps, CONSTELLATION, True, b.training, "start", **arguments)


@pytest.mark.parametrize(("sps", "chunk"), [(1, 7), (1, 10**6), (2, 101)])
def test_block_equals_the_array_code_to_the_last_symbol(sps, chunk):
    b = burst(0, 3000, points=np.array(CONSTELLATION.points()))
    samples, start = b.samples.repeat(sps).astype(np.complex64), b.start * sps + sps - 1
    tags = [tag(3, "other", 5), tag(start, "start"), tag(len(samples) - 1, "last")]
    block = block_for(b, sps)
    result = run(block, [samples], tags={0: tags}, chunk=chunk)

    expected, _ = equalize(b, samples, [start], sps=sps, num_taps=48 * sps)
    np.testing.assert_array_equal(result.outputs[0], expected)
    assert len(wrong(b, expected)) == 0
    last = len(b.samples) - 1
    assert result.tags[0] == [
        (3 // sps, "other", 5),
        (b.start, "start", True),
        (last, "last", True),
    ]
    assert [fields["offset"] for fields, _ in result.messages] == [1024, 2048, 3072]
    true = np.pad(b.taps.repeat(sps), 48 * sps)[start - 100 * sps :][: 96 * sps + 1]
    for taps in (result.messages[-1][1], block.taps()):
        assert np.linalg.norm(taps - true) < 0.15 * sps


def test_a_receiver_of_stock_blocks_with_carrier_and_clock_offsets():
    rng, pulse = np.random.default_rng(1), filter.firdes.root_raised_cosine(2, 2, 1, 0.35, 23)
    training, paths = rng.choice(QPSK, 64), np.zeros(81, complex)
    frames = np.c_[np.tile(training, (5, 1)), rng.choice(QPSK, (5, 2000))]
    paths[[0, 23, 51, 80]] = 0.4, 0.75j, -0.4 + 0.1j, 0.3 - 0.1j
    template = np.convolve(np.kron(training, [1, 0]), pulse)[11:139]
    flowgraph, sink = gr.top_block(), blocks.vector_sink_c()
    flowgraph.connect(
        blocks.vector_source_c(np.pad(frames.ravel(), 1000)),
        filter.interp_fir_filter_ccf(2, pulse),
        channels.channel_model(0.14, frequency_offset=1e-4, epsilon=1.0001, taps=paths),
        filter.fir_filter_ccf(1, np.divide(pulse, 2)),
        digital.corr_est_cc(template, 2, 1, 0.3),
        sparls.equalizer(96, 2, CONSTELLATION, True, training, "corr_est"),
        sink,
    )
    flowgraph.run()
    starts = [t.offset for t in sink.tags() if str(t.key) == "corr_est"]
    output = np.array(sink.data())[np.add.outer(starts, np.arange(frames.shape[1]))]
    assert np.mean(QPSK[np.abs(output[..., None] - QPSK).argmin(axis=-1)] != frames) < 1e-3


def stock_errors(b, num_taps, step):
    start, lms = b.start + num_taps // 2, digital.adaptive_algorithm_lms(CONSTELLATION, step)
    block = digital.linear_equalizer(num_taps, 1, lms.base(), False, b.training, "start")
    samples = b.samples.astype(np.complex64)
    output = run(block, [samples], tags={0: [tag(start, "start")]}, messages=False).outputs[0]
    return np.count_nonzero(wrong(b, output, start) >= len(b.training))


def test_fewer_errors_than_the_stock_equalizer_with_a_sixteenth_of_its_training():
    ours = sum(len(wrong(b, equalize(b)[0])) for b in (burst(k, busy=True) for k in range(8)))
    bursts = [burst(k, training=1024, busy=True) for k in range(8)]
    stock = min(
        sum(stock_errors(b, num_taps, step / num_taps) for b in bursts)
        for num_taps in (96, 192)
        for step in (0.35, 0.7)
    )
    assert ours < stock < 0.1 * 8000  # the stock block works too, with the same tag convention


@pytest.mark.parametrize(
    "case",
    [
        Case("mpsk_stage6", False, 0.0001),
        Case("linear_equalizer_compare", False, 1.5),
        Case("le_vs_dfe", True, 2.0),
    ],
)
def test_no_more_errors_than_the_stock_block_in_its_own_flowgraphs(case):
    ours, stock = error_rates(case, 6000, seed=0)
    assert ours <= min(stock, 0.005)


def test_a_block_downstream_can_end_the_flowgraph():
    flowgraph, sink = gr.top_block(), blocks.vector_sink_c()
    blind = sparls.equalizer(8.0, 2.0, CONSTELLATION, taps_interval=100.0)
    flowgraph.connect(blocks.null_source(8), blind, blocks.head(8, 500), sink)
    flowgraph.start()
    finish(flowgraph)
    assert list(sink.data()) == [0] * 500


def test_survives_lock_and_the_loss_of_every_reference():
    b, flowgraph, sink = burst(1), gr.top_block(), blocks.vector_sink_c()
    frames = source(b.samples.astype(np.complex64), [tag(b.start, "start")], repeat=True)
    flowgraph.connect(frames, block_for(b), sink)
    gc.collect()
    flowgraph.start()
    until(lambda: len(sink.tags()) > 1)
    flowgraph.lock()  # GNU Radio drops what is in its buffers, and counts from zero again
    sink.reset()
    flowgraph.unlock()
    until(lambda: len(sink.tags()) > 15)
    flowgraph.stop()
    finish(flowgraph)
    assert len(wrong(b, np.array(sink.data()), sink.tags()[-2].offset)) == 0


def test_runs_again_after_the_end_of_a_stream():
    b, flowgraph, sink = burst(2), gr.top_block(), blocks.vector_sink_c()
    samples = source(b.samples.astype(np.complex64), [tag(b.start, "start")])
    flowgraph.connect(samples, block_for(b), sink)
    for _ in range(2):
        samples.rewind()
        flowgraph.start()
        finish(flowgraph)
    first, second = np.reshape(sink.data(), (2, len(b.samples)))
    np.testing.assert_array_equal(first, second)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_finished_flowgraph_gives_its_buffers_back():
    def shared_mappings():
        gc.collect()
        return Path("/proc/self/maps").read_text().count(" rw-s ")

    b, before = burst(2, 20), shared_mappings()
    run(block_for(b), [b.samples.astype(np.complex64)], tags={0: [tag(b.start, "start")]})
    assert shared_mappings() <= before


def test_a_tag_that_never_comes_is_reported():
    script = (
        "from gnuradio import blocks, gr, sparls; tb = gr.top_block()\n"
        "block = sparls.equalizer(8, 1, [1, -1], True, [1, -1] * 8, 'typo')\n"
        "tb.connect(blocks.vector_source_c([1] * 999), block, blocks.null_sink(8)); tb.run()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout + done.stderr).count("no `typo` tag") == 1


def test_an_exception_ends_the_flowgraph(monkeypatch):
    b = burst(3)
    block = block_for(b)
    monkeypatch.setattr(Equalizer, "pull", lambda *_: 1 / 0)
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.null_source(8), block, blocks.null_sink(8))
    flowgraph.start()
    finish(flowgraph)
    assert isinstance(block.failure, ZeroDivisionError)


def test_an_algorithm_in_place_of_the_constellation_is_refused():
    lms = digital.adaptive_algorithm_lms(CONSTELLATION, 0.01)
    with pytest.raises(ValueError, match="constellation object"):
        sparls.equalizer(8, 1, lms, True, [1, -1] * 8, "start")


def test_example_script(capsys):
    runpy.run_path(str(ROOT / "examples" / "equalizer.py"))
    assert "errors: 0 of 5000" in capsys.readouterr().out
