# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator's streams, messages and tags, against the filter on arrays."""

import copy

import numpy as np
import pytest
from blocks.flowgraphs import finish, listen, noise, power_db, run, signals, source, tag
from gnuradio import blocks, channels, gr
from gnuradio.sparls.blocks import estimator, jakes_channel
from gnuradio.sparls.channels import JakesChannel, draw_link
from gnuradio.sparls.filters import ALGORITHMS, Nlms, make_filter
from hypothesis import given
from hypothesis import strategies as st


def new(name="sparls", num_taps=16, **arguments):
    return make_filter(name, num_taps, input_power=1, noise_var=1e-4, **arguments)


@pytest.mark.parametrize("dtype", [np.complex64, np.float32])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_streams_and_messages_equal_the_filter_on_arrays(name, dtype):
    x, d, _ = signals(3001, dtype=dtype)
    f = new(name, dtype=dtype)
    block = estimator(copy.deepcopy(f), 700)
    result = run(block, [x, d], vlens=(1, 1), chunk=333)
    errors = []
    for end, (fields, taps) in zip(range(700, 3001, 700), result.messages, strict=True):
        part = slice(end - 700, end)
        errors.append(f.process(x[part], d[part]))
        assert taps.dtype == dtype
        np.testing.assert_array_equal(taps, f.taps)
        np.testing.assert_array_equal(fields.pop("support"), f.support)
        if name == "auto":
            paths = [(path.delay, path.gain) for path in f.paths]
            sent = np.transpose([fields.pop("path_delays"), fields.pop("path_gains")])
            np.testing.assert_allclose(sent, paths, atol=1e-5)
        expected = {"offset": end, "residual_power": np.mean(np.abs(errors[-1]) ** 2)}
        assert fields == pytest.approx(expected, rel=1e-4)
    error = np.concatenate([*errors, f.process(x[2800:], d[2800:])])
    assert result.outputs[0].tobytes() == error.tobytes()
    np.testing.assert_array_equal(result.outputs[1], d - error)
    np.testing.assert_array_equal(block.taps(), f.taps)


def test_the_tests_do_control_the_chunks():
    class Counting(estimator):
        def work(self, inputs, outputs):
            sizes.append(len(inputs[0]))
            return super().work(inputs, outputs)

    sizes = []
    run(Counting(new("nlms")), signals(100)[:2], chunk=7)
    assert max(sizes) == 7


@given(
    name=st.sampled_from(sorted(ALGORITHMS)),
    chunk=st.sampled_from([1, 2, 7, 64, 10**6]),
    interval=st.integers(1, 400),
    decimation=st.sampled_from([1, 1, 3, 50]),
    outputs=st.integers(0, 3),
)
def test_any_chunking_interval_decimation_and_outputs(name, chunk, interval, decimation, outputs):
    x, d, _ = signals(311)
    f = new(name)
    block = estimator(copy.deepcopy(f), interval, decimation=decimation)
    result = run(block, [x, d], vlens=(1, 1, 16)[:outputs], chunk=chunk)
    n = len(x) // decimation * decimation
    steps = [(f.process(x[k : k + 1], d[k : k + 1])[0], f.taps) for k in range(n)]
    error, taps = (np.array(column) for column in zip(*steps, strict=True))
    expected = (
        error[::decimation],
        (d[:n] - error)[::decimation],
        taps[decimation - 1 :: decimation],
    )
    for got, wanted in zip(result.outputs, expected, strict=False):
        np.testing.assert_array_equal(got, wanted.ravel())
    assert [m["offset"] for m, _ in result.messages] == list(range(interval, n + 1, interval))
    for fields, sent in result.messages:
        np.testing.assert_array_equal(sent, taps[fields["offset"] - 1])


def test_several_references_come_before_d():
    (x0, d0, h0), (x1, d1, h1) = signals(4000), signals(4000, seed=5)
    f = new(num_inputs=2)
    result = run(estimator(copy.deepcopy(f), 4000), [x0, x1, d0 + 2j * d1], vlens=(1, 1, 32))
    np.testing.assert_array_equal(result.outputs[0], f.process([x0, x1], d0 + 2j * d1))
    [(fields, taps)] = result.messages
    assert fields["num_inputs"] == 2
    np.testing.assert_allclose(taps.reshape(2, 16), [h0, 2j * h1], atol=0.01)
    np.testing.assert_array_equal(result.outputs[2][-32:], taps)


def test_a_filter_with_its_own_process_is_honoured():
    class Doubled(Nlms):
        def process(self, x, d):
            return super().process(x, 2 * d)

    x, d, _ = signals(500)
    f = Doubled(16, step=0.5)
    result = run(estimator(copy.deepcopy(f), 250), [x, d])
    np.testing.assert_array_equal(result.outputs[0], f.process(x, d))
    np.testing.assert_array_equal(result.messages[1][1], f.taps)


def test_a_carrier_offset_is_in_the_message():
    x, d, _ = signals(20_000)
    d *= np.exp(2j * np.pi * -0.002 * np.arange(len(d)))
    result = run(estimator(new("auto", track_frequency=True)), [x, d])
    assert result.messages[-1][0]["frequency_offset"] == pytest.approx(-0.002, abs=1e-5)


@pytest.mark.parametrize(
    ("delay", "cure"), [(-3, "in, align the streams"), (5, None), (40, "taps above 40")]
)
def test_it_warns_once_of_a_path_outside_its_window(delay, cure, capfd):
    x, d, _ = signals(140_000)
    run(estimator(Nlms(16, step=0.1), 0.0), [x, d + 0.05j * np.roll(x, delay)], vlens=())
    log = "".join(capfd.readouterr())
    assert log.count(f"at a delay of {delay} samples") == log.count("Delay Aligner") == bool(cure)
    assert not cure or cure in log


def test_the_slow_edges_of_a_band_are_no_path_outside_the_window(capfd):
    link = draw_link("LTE EVA 70 Hz", 30, 0, 140_000)
    run(estimator(Nlms(64, step=0.3), 0), [link.x, link.d], vlens=())
    assert "outside" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("decimation", [1, 4])
def test_each_tag_passes_once_to_each_output(decimation):
    tags = {
        0: [tag(0, "both", 1), tag(41, "on_x"), tag(90, "rx_time", 1)],
        1: [tag(0, "both", 1), tag(90, "rx_time", 2), tag(399, "twice", 1), tag(399, "twice", 2)],
    }
    block = estimator(new(), decimation=decimation)
    result = run(block, signals(400)[:2], tags=tags, vlens=(1, 1, 16), chunk=9)
    expected = [(0, "both", 1), (41, "on_x", True), (90, "rx_time", 2)]
    expected += [(399, "twice", 1), (399, "twice", 2)]
    assert result.tags == [[(at // decimation, key, value) for at, key, value in expected]] * 3


@pytest.mark.parametrize(("chunk", "decimation"), [(1, 1), (50, 1), (10**6, 1), (7, 8)])
def test_tags_act_at_their_exact_sample(chunk, decimation):
    x, d, _ = signals(400)
    tags = {
        0: [tag(30, "quiet"), tag(61, "quiet", False), tag(203, "retune", 0), tag(350, "other")],
        1: [tag(100, "burst", 0), tag(150, "burst"), tag(203, "retune", 0)],
    }
    f = new("nlms")
    keys = {"reset_tag": "retune", "hold_tag": "quiet", "adapt_tag": "burst"}
    block = estimator(copy.deepcopy(f), decimation=decimation, **keys)
    result = run(block, [x, d], tags=tags, vlens=(1, 1, 16), chunk=chunk)
    errors, taps = [], []
    for k in range(400):
        f.adapt = not (30 <= k < 61 or 100 <= k < 150)
        if k == 203:
            f.reset()
        errors.append(f.process(x[k : k + 1], d[k : k + 1])[0])
        taps.append(f.taps)
    np.testing.assert_array_equal(result.outputs[0], errors[::decimation])
    np.testing.assert_array_equal(result.outputs[2], np.ravel(taps[decimation - 1 :: decimation]))


def test_held_initial_taps_cancel_from_the_first_sample():
    x, d, h = signals(500)
    block = estimator(new("auto"), initial_taps=h.tolist(), adapt=False)
    assert power_db(run(block, [x, d]).outputs[0]) < -38
    np.testing.assert_array_equal(block.taps(), h)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"taps_interval": -1}, "taps_interval must be"),
        ({"taps_interval": 2.5}, "taps_interval must be"),
        ({"decimation": 0}, "decimation must be"),
        ({"initial_taps": [1, 2]}, r"shape \(16,\)"),
        ({"initial_taps": [1j] * 16}, "do not fit a float32"),
        ({"initial_taps": [1e60] * 16}, "finite"),
        ({"adapt": "no"}, "True or False"),
        ({"hold_tag": 3}, "hold_tag must be"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        estimator(new(dtype=np.float32), **arguments)


def test_it_tracks_the_stock_fading_model():
    tb, n = gr.top_block(), 30_000
    still = [0.0] * 3
    stock = channels.selective_fading_model2(
        8, 1e-4, False, 4, 7, [2.0, 11.0, 25.0], still, still, [1.0, 0.6, 0.4], 32
    )
    stock.set_max_noutput_items(100)  # it publishes after every call, without an offset
    x, block = source(noise(n)), estimator(new("auto", 32), 100)
    whole_calls = blocks.copy(gr.sizeof_gr_complex)
    whole_calls.set_output_multiple(100)
    stock.set_output_multiple(100)
    tb.connect(x, whole_calls, stock, (block, 1))
    tb.connect(x, (block, 0))
    inboxes = listen(tb, stock), listen(tb, block)
    tb.start()
    finish(tb)
    true, found = (np.array([taps for _, taps in inbox.read()]) for inbox in inboxes)
    assert true.shape == found.shape == (n // 100, 32)
    assert power_db(true[150:] - true[:150], true) > -3  # the channel does fade
    assert power_db(found[50:] - true[50:], true[50:]) < -25


@pytest.mark.parametrize("chunk", [17, 10**6])
def test_the_channel_block_equals_the_array_model(chunk):
    x, model = noise(1000), JakesChannel(20, 3, 1e-3, 1e-2, 4)
    block = jakes_channel(20, 3, 1e-3, 1e-2, 4, taps_interval=250)
    result = run(block, [x], tags={0: [tag(5, "a")]}, chunk=chunk)
    for end, (fields, taps) in zip((250, 500, 750, 1000), result.messages, strict=True):
        part = slice(end - 250, end)
        np.testing.assert_array_equal(result.outputs[0][part], model.process(x[part]))
        np.testing.assert_array_equal(taps, model.taps)
        assert (fields["offset"], list(fields["support"])) == (end, list(model.delays))
    np.testing.assert_array_equal(block.taps(), model.taps)
    assert result.tags == [[(5, "a", True)]]


def test_the_channel_block_takes_good_changes_only():
    block = jakes_channel(20, 3, 1e-3, 1.0, 4)
    block.set_doppler(0)
    block.set_noise_var(0)
    with pytest.raises(ValueError, match="doppler must be"):
        block.configure(noise_var=1, doppler=2)
    x, taps = noise(300), block.taps()
    np.testing.assert_allclose(run(block, [x]).outputs[0], np.convolve(x, taps)[:300], atol=1e-5)
