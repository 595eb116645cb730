# SPDX-License-Identifier: GPL-3.0-or-later
"""The sounder in a flowgraph: its two rates, its messages and its tags."""

import numpy as np
import pytest
from blocks.flowgraphs import finish, listen, noise, power_db, run, source, tag
from blocks.radios import NOISE, band_limited, excess_db, noisy, receive
from gnuradio import blocks, channels, gr, sparls

X = band_limited(100_000)
D = noisy(receive(X, 300, 0.01, 50))


def test_behind_the_stock_channel_model_the_drift_may_pass_max_delay():
    tb, x, sink = gr.top_block(), source(X, repeat=True), blocks.vector_sink_c()
    model = channels.channel_model(NOISE**0.5, -0.03, 1.0001, [0.8, 0, 0, 0, 0, 0.5j])
    block = sparls.sounder(48.0, 8.0, taps_interval=5000.0)
    tb.connect(x, (block, 0), sink)
    tb.connect(x, model, blocks.head(gr.sizeof_gr_complex, 200_000), (block, 1))
    inbox = listen(tb, block)
    tb.start()
    finish(tb)
    assert len(sink.data()) == 200_000 and excess_db(sink.data()[50_000:]) < 1
    fields, taps = inbox.read()[-1]
    assert fields["locked"] is True and fields["offset"] == 200_000
    assert fields["residual_power"] == pytest.approx(NOISE, rel=0.3)
    assert fields["frequency_offset"] == pytest.approx(-0.03, abs=1e-6)
    assert fields["clock_ppm"] == pytest.approx(-100, abs=0.5)
    assert np.abs(fields["path_delays"] - np.abs(taps).argmax()).min() < 0.6
    assert fields["delay"] + np.abs(taps).argmax() == pytest.approx(-3 - 20, abs=0.6)
    assert block.status() == {name: fields[name] for name in block.status()}
    np.testing.assert_array_equal(block.taps(), taps)


@pytest.mark.parametrize("chunk", [1000, 10**6])
def test_rx_time_bridges_an_overflow_beyond_max_delay_and_tags_pass(chunk):
    d = np.delete(D, slice(30_000, 55_000))
    stamps = [tag(0, "rx_time", (7, 0.98)), tag(0, "rx_rate", 1e6), tag(0, "rx_freq", 1e9)]
    stamps += [tag(100, "rx_rate", "fast"), tag(30_000, "rx_time", (8, 0.035))]
    result = run(sparls.sounder(64, 1000), [X, d], tags={1: stamps}, chunk=chunk)
    assert excess_db(result.outputs[0][33_000:]) < 1
    assert [at for at, _, _ in result.tags[0]] == [0, 0, 0, 100, 30_000]


def test_with_distortion_the_transmitters_image_and_compression_are_no_noise():
    x = band_limited(100_000, share=0.25)
    mixed = x + 0.05 * x.conj()
    d = noisy(receive(mixed * (1 - 0.05 * np.abs(mixed) ** 2), 300, 0.01, 30))
    linear, full = (run(sparls.sounder(64, distortion=on), [x, d]) for on in (False, True))
    assert excess_db(linear.outputs[0][60_000:]) > 6
    assert excess_db(full.outputs[0][60_000:]) < 1


def test_rx_freq_brings_the_full_search_forward():
    d = np.r_[D[:30_000], noisy(receive(X, -500, -0.04, 50))[30_000:]]
    tags = {1: [tag(0, "rx_freq", 1e9), tag(30_000, "rx_freq", 2e9)]}
    assert excess_db(run(sparls.sounder(64), [X, d], tags=tags).outputs[0][42_000:52_000]) < 1


def test_with_no_output_connected_it_takes_every_sample():
    messages = run(sparls.sounder(64, taps_interval=1000), [X, D], vlens=()).messages
    assert [fields["offset"] for fields, _ in messages] == list(range(1000, 100_001, 1000))


def test_on_noise_it_passes_d_publishes_nothing_as_a_channel_and_says_why(capfd):
    d = noise(20_000, 2)
    result = run(sparls.sounder(64, 500), [noise(20_000, 1), d])
    np.testing.assert_array_equal(result.outputs[0], d)
    assert len(result.messages) == 19
    assert not any(m["locked"] or len(m["path_delays"]) or h.any() for m, h in result.messages)
    assert "raise max_delay from 500" in "".join(capfd.readouterr())


@pytest.mark.parametrize("name", ["num_taps", "max_delay", "taps_interval", "distortion"])
def test_bad_arguments_are_named(name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        sparls.sounder(**{"num_taps": 8, name: -1.5})


def test_between_two_usrps(recordings):
    x, d = (np.fromfile(recordings / "usrp-qpsk" / f"{n}.cf32", np.complex64) for n in ("tx", "rx"))
    block = sparls.sounder(256)
    error = run(block, [x, d], messages=False).outputs[0]
    assert power_db(error[len(error) // 2 :], d[len(d) // 2 :]) < -18
    assert block.status()["frequency_offset"] * 1e6 == pytest.approx(70.8, abs=5)
