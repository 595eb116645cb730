# SPDX-License-Identifier: GPL-3.0-or-later
"""The aligner, on known delays and on real recordings."""

import numpy as np
import pytest
import soundfile
from blocks.flowgraphs import finish, noise, power_db, run, source, tag
from gnuradio import blocks, gr, sparls
from gnuradio.sparls.sync.delay_tracker import DelayTracker
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal


def received(x, delay, offset=0.0, snr_db=20, echo=20):
    d = np.roll(x, delay) + 0.4j * np.roll(x, delay + echo)
    d = d * np.exp(2j * np.pi * offset * np.arange(len(x))) + 0.3 * x.std()
    return (d + x.std() * 10 ** (-snr_db / 20) * noise(len(x), 99)).astype(np.complex64)


def moves(x, d, num_taps=64, max_delay=4096):
    lock, n, found = DelayTracker(num_taps, max_delay, d.dtype), 0, []
    while n < min(len(x), len(d)):
        n += lock.push(x[n : len(d)], d[n : len(x)])
        if lock.check():
            found.append(lock.delay)
    return found


def covers(start, delay, echo=20, num_taps=64):
    return start <= delay and delay + echo < start + num_taps


@settings(max_examples=12)
@given(
    delay=st.integers(-4000, 4000),
    offset=st.floats(-0.05, 0.05),
    snr_db=st.floats(0, 40),
    oversampling=st.sampled_from([1, 4]),
    scale=st.sampled_from([1e-6, 1, 1e6]),
)
def test_it_finds_any_delay_under_any_offset(delay, offset, snr_db, oversampling, scale):
    x = signal.resample_poly(noise(17_000 // oversampling, abs(delay)), oversampling, 1)
    assert covers(moves(x, received(x, delay, offset, snr_db) * np.float32(scale))[-1], delay)


@pytest.mark.parametrize("offset", [0, 1e-4, 4e-4])
@pytest.mark.parametrize("sequence", ["maximal length", "Zadoff-Chu"])
def test_it_finds_a_looped_sounding_sequence(sequence, offset):
    k = np.arange(839)
    chirp = np.exp(-25j * np.pi * k * (k + 1) / 839)
    x = np.resize(chirp if sequence == "Zadoff-Chu" else signal.max_len_seq(10)[0] - 0.5, 34_000)
    assert all(covers(start, 300) for start in moves(x, received(x, 300, offset)) or [np.inf])


def test_it_waits_for_the_signal_and_follows_lost_samples():
    x = noise(250_000)
    d = np.delete(received(x, 500, 0.003), slice(200_000, 200_900))
    d[:100_000] = 0.1 * noise(100_000, 1)
    d[150_000] = x[160_000] = np.nan
    first, second = moves(x, d)
    assert covers(first, 500) and covers(second, -400)


@pytest.mark.parametrize(("at", "lost"), [(300_000, 97), (302_900, 640), (303_700, 3000)])
def test_a_slip_late_in_a_run_is_followed_promptly(at, lost):
    x = noise(at + 16_000)
    _, second = moves(x, np.delete(received(x, 500), slice(at, at + lost)))
    assert covers(second, 500 - lost)


def test_a_weak_late_path_is_kept_inside_the_window():
    x = np.resize(signal.max_len_seq(9)[0] - 0.5, 34_000)
    d = received(x, 100, snr_db=30) + np.complex64(0.1) * np.roll(x, 150).astype(np.float32)
    assert covers(moves(x, d)[-1], 100, 50)


def test_fading_does_not_move_it():
    x, channel = noise(200_000), sparls.JakesChannel(50, 5, 2e-5, 1e-2, 3)
    found = moves(x, np.roll(channel.process(x), 700), 128)
    assert 1 <= len(found) <= 2
    assert covers(found[-1], 700 + channel.delays[0], np.ptp(channel.delays), 128)


@pytest.mark.parametrize("kind", ["noise", "silence", "shared tone", "square symbols"])
def test_unrelated_streams_never_match(kind):
    x, d = noise(34_000, 1), noise(34_000, 2)
    tone = 5 * np.exp(0.1j * np.arange(len(x)))
    x, d = {
        "noise": (x, d),
        "silence": (x, 0 * d),
        "shared tone": (x + tone, d + tone),
        "square symbols": (np.sign(x[:1700]).repeat(20), np.sign(d[:1700]).repeat(20)),
    }[kind]
    assert moves(x, d.astype(np.complex64)) == []


def test_it_says_when_nothing_matched(capfd):
    block, x, d = sparls.aligner(32, 500), noise(5000, 1), noise(5000, 2)
    result = run(block, [x, d], vlens=(1, 1), messages=False)
    np.testing.assert_array_equal(result.outputs, [x, d])
    assert block.delay() is None
    assert "raise max_delay from 500" in "".join(capfd.readouterr())


@pytest.mark.parametrize("chunk", [101, 10**6])
@pytest.mark.parametrize(("delay", "dtype"), [(300, np.complex64), (-300, np.float32)])
def test_the_stream_that_is_ahead_waits_with_its_tags(delay, dtype, chunk):
    x = noise(6000, dtype=dtype)
    inputs, block = [x, np.roll(x, delay)], sparls.aligner(10, dtype=dtype)
    tags = {port: [tag(10, "early"), tag(3000, "late")] for port in (0, 1)}
    result = run(block, inputs, tags=tags, vlens=(1, 1), chunk=chunk, messages=False)
    start = block.delay()
    assert start < delay < start + 9
    for port, lag in enumerate([max(start, 0), max(-start, 0)]):
        expected = np.concatenate([inputs[port][:1024], np.roll(inputs[port], lag)[1024:]])
        np.testing.assert_array_equal(result.outputs[port], expected)
        moved = (1024, "bulk_delay", start)
        assert result.tags[port] == [(10, "early", True), moved, (3000 + lag, "late", True)]


@pytest.mark.parametrize("delay", [0, 5000, -3000])
def test_a_live_sounder_on_two_free_running_usrps(recordings, delay):
    x, d = (np.fromfile(recordings / "usrp-qpsk" / f"{n}.cf32", np.complex64) for n in ("tx", "rx"))
    x, d = x[max(delay, 0) :], d[max(-delay, 0) :]
    tb, aligner, sink = gr.top_block(), sparls.aligner(32), blocks.vector_sink_c()
    f = sparls.AutoSparls(32, track_frequency=True)
    estimator = sparls.estimator(f, reset_tag="bulk_delay")
    for port, samples in enumerate((x, d)):
        tb.connect(source(samples), (aligner, port), (estimator, port))
    tb.connect(estimator, sink)
    tb.start()
    finish(tb)
    error = np.array(sink.data())
    assert covers(aligner.delay(), delay, 0, 32)
    assert power_db(error[len(error) // 2 :], d[len(d) // 2 :]) <= -15.5
    assert f.frequency_offset * 1e6 == pytest.approx(70.8, abs=10)


def test_it_finds_a_room_echo_in_speech(recordings):
    folder = recordings / "speaker-mic"
    x, d = (soundfile.read(folder / f"test_{n}.wav", dtype="float32")[0] for n in ("lpb", "mic"))
    assert covers(moves(x, d, 2048)[-1], 2609, 1000, 2048)
    assert moves(x, d[::-1], 2048) == []
