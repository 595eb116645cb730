# SPDX-License-Identifier: GPL-3.0-or-later
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from equalization.bursts import QAM16, QPSK, burst, equalize, gaussian, wrong
from gnuradio.filter import firdes
from gnuradio.sparls.equalization import Equalizer
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("error:.*encountered in")  # NumPy's overflow and 0 / 0


@pytest.mark.parametrize("busy", [False, True])
def test_random_channels_come_out_without_error(busy):
    bursts = [burst(seed, busy=busy) for seed in range(12)]
    assert [len(wrong(b, equalize(b)[0])) for b in bursts] == [0] * 12


@pytest.mark.parametrize("gain", [1e-6, 1e6j])
@pytest.mark.parametrize("tag", [100, 117, 140, 148])
def test_gain_and_the_place_of_the_tag_do_not_matter(gain, tag):
    b = burst(1)
    output, state = equalize(b, b.samples * gain, [tag])
    assert len(wrong(b, output, tag)) == 0
    assert not output[:tag].any()
    true = np.pad(b.taps, (148 - tag, tag - 92)) * gain
    assert np.linalg.norm(state.taps - true) < 0.1 * abs(gain)


@pytest.mark.parametrize(
    "settings",
    [
        dict(points=np.array([-1.0, 1.0]), snr_db=16),
        dict(points=QAM16, snr_db=28, training=128),
        dict(taps=np.ones(1), snr_db=300),
        dict(taps=gaussian(np.random.default_rng(0), 40) / 6, training=200),
        dict(training=1500),
        dict(data=20),
    ],
    ids=["bpsk", "16qam", "ideal", "dense", "long training", "short burst"],
)
def test_other_signals(settings):
    b = burst(2, **settings)
    assert len(wrong(b, equalize(b)[0])) == 0


@pytest.mark.parametrize("offset", [-2e-3, 1e-4])
@pytest.mark.parametrize("training", [64, 600])
def test_carrier_offset_is_found_and_followed(offset, training):
    b = burst(3, 3000, training=training)
    output, state = equalize(b, b.samples * np.exp(2j * np.pi * offset * np.arange(len(b.samples))))
    assert len(wrong(b, output)) == 0
    assert state.frequency_offset == pytest.approx(offset, abs=5e-5)


def test_a_turning_path_is_followed_unless_the_channel_is_held():
    b = burst(4, 8000, taps=np.r_[0.8, np.zeros(30)])
    echo = 0.6 * np.pad(b.sent, (130, 100))
    samples = b.samples + echo * np.exp(2j * np.pi * 5e-5 * np.arange(len(echo)))
    assert len(wrong(b, equalize(b, samples)[0])) == 0
    assert len(wrong(b, equalize(b, samples, adapt=False)[0])) > 1000


@pytest.mark.parametrize("offset", [0, 1e-4])
def test_a_held_channel_does_not_drift_in_phase(offset):
    for b in (burst(seed, 30_000) for seed in range(3)):
        samples = b.samples * np.exp(2j * np.pi * offset * np.arange(len(b.samples)))
        assert len(wrong(b, equalize(b, samples, adapt=False)[0])) == 0


@pytest.mark.parametrize("tag", [240, 241])
@pytest.mark.parametrize("seed", range(3))
def test_two_samples_a_symbol_with_paths_between_the_samples(seed, tag):
    b, rng = burst(seed, 2000), np.random.default_rng(seed)
    fine, paths = np.zeros(16 * (len(b.sent) + 200), complex), np.zeros(641, complex)
    fine[1600:-1600:16] = b.sent
    paths[[0, 640, *rng.choice(640, 2)]] = gaussian(rng, 4)
    pulse = firdes.root_raised_cosine(1, 16, 1, 0.35, 129)
    samples = np.convolve(fine, np.convolve(pulse, paths)[64:])[::8]
    samples += 0.1 * np.std(samples) * gaussian(rng, len(samples))
    output, _ = equalize(b, samples, [tag], sps=2, num_taps=96)
    assert len(output) == len(samples) // 2
    assert len(wrong(b, output, tag // 2)) == 0


def several_bursts():
    bursts = [burst(seed, data) for seed, data in [(5, 700), (6, 30), (7, 400)]]
    parts = [gain * b.samples for gain, b in zip([1, 0.01j, -3], bursts, strict=True)]
    firsts = np.cumsum([0, *map(len, parts)])
    starts = [first + b.start for first, b in zip(firsts, bursts, strict=False)]
    return bursts, np.concatenate(parts), starts


def test_each_burst_has_its_own_channel():
    bursts, samples, starts = several_bursts()
    output, _ = equalize(bursts[0], samples, starts)
    assert [len(wrong(b, output, at)) for b, at in zip(bursts, starts, strict=True)] == [0, 0, 0]


@settings(max_examples=4)
@given(st.lists(st.integers(0, 2000), max_size=30))
def test_chunking_changes_no_bit(cuts):
    bursts, samples, starts = several_bursts()
    starts += [starts[0] + 9]  # an echo's tag
    equalizer, edges = Equalizer(48, 1, QPSK, bursts[0].training), [0, *sorted(cuts), len(samples)]
    parts = [
        equalizer.process(samples[a:z], [start - a for start in starts if a <= start < z])
        for a, z in itertools.pairwise(edges)
    ]
    whole, _ = equalize(bursts[0], samples, starts)
    np.testing.assert_array_equal(np.concatenate([*parts, equalizer.flush()]), whole)


def test_a_tag_on_every_echo_counts_once():
    b = burst(8)
    output, state = equalize(b, starts=list(100 + np.flatnonzero(b.taps)))
    assert (len(wrong(b, output, 100)), state.trainings) == (0, 1)


def test_false_tags_before_and_within_a_burst_do_no_harm():
    b = burst(9, training=200)
    with pytest.warns(RuntimeWarning, match="no training sequence") as caught:
        output, state = equalize(b, starts=[0, b.start, 700])
    assert (len(wrong(b, output)), state.trainings, state.failures, len(caught)) == (0, 1, 2, 1)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e30, 1e4, 0])
@pytest.mark.parametrize("length", [1, 500])
@pytest.mark.filterwarnings("ignore:Equalizer took NaN")
def test_lock_survives_bad_samples(fault, length):
    b = burst(10, 3000)
    b.samples[1000 : 1000 + length] = fault
    output, state = equalize(b)
    assert np.isfinite(output).all()
    assert state.skipped == (0 if fault <= 1e4 else length)
    assert all(750 < index < 1100 + length for index in wrong(b, output))


def test_nan_in_the_training_is_told_once():
    b = burst(11)
    b.samples[[130, 150]] = np.nan
    with pytest.warns(RuntimeWarning, match="NaN") as caught:
        output, _ = equalize(b)
    assert (len(caught), len(wrong(b, output)[wrong(b, output) > 64])) == (1, 0)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("length", [1, 5, 1000])
@pytest.mark.filterwarnings("ignore:Equalizer found no training")
def test_silence_noise_and_scraps_give_finite_output(level, length):
    b = SimpleNamespace(points=QPSK, training=burst(0).training)
    output, _ = equalize(b, level * gaussian(np.random.default_rng(0), length), [0, length - 1])
    assert len(output) == length
    assert np.isfinite(output).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(sps=2.5), "sps must be a whole number"),
        (dict(num_taps=0), "num_taps"),
        (dict(num_taps=10**9), "num_taps"),
        (dict(points=[1]), "constellation"),
        (dict(training_sequence=[1, -1]), "8 or more symbols"),
        (dict(training_sequence=[0] * 8), "not all zero"),
        (dict(training_sequence="preamble"), "array of numbers"),
        (dict(adapt_after_training=[1, -1]), "True or False"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Equalizer(**dict(num_taps=8, sps=1, points=QPSK, training_sequence=[1, -1] * 8) | change)
