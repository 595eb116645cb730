# SPDX-License-Identifier: GPL-3.0-or-later
"""Rls, Nlms and Lms against batch least squares and against theory."""

import numpy as np
import pytest
from filters.streams import (
    DTYPES,
    NOISE_VAR,
    above_noise_db,
    channel,
    db,
    power,
    received,
    scene,
    source,
    white,
)
from gnuradio.sparls import Lms, Nlms, Rls
from gnuradio.sparls.filters import twins
from scipy.io import wavfile
from scipy.linalg import toeplitz


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("forgetting", [0.95, 0.999, 1])
def test_rls_finds_the_weighted_least_squares_taps(forgetting, dtype):
    x = source("ar1", 3000, 0, dtype)
    d = received(x, channel(19, 19, 0, dtype), noise_var=0.1)
    weights = np.sqrt(forgetting) ** np.arange(len(x))[::-1]
    best = np.linalg.lstsq(weights[:, None] * toeplitz(x, np.zeros(19)), weights * d, None)[0]
    f = Rls(19, forgetting=forgetting, dtype=dtype)
    f.process(x, d)
    np.testing.assert_allclose(f.taps, best, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "parameters", "misadjustment"),
    [
        (Rls, {"forgetting": 0.995}, 32 * 0.005 / 1.995),
        (Nlms, {"step": 0.5}, 0.5 / 1.5),
        (Lms, {"step": 0.01}, 0.32 / (2 - 0.32)),
    ],
)
def test_the_excess_error_is_what_theory_gives(kind, parameters, misadjustment):
    x, d, taps = scene(60_000, 32)
    noise = d - received(x, taps, noise_var=0)
    excess = (kind(32, **parameters).process(x, d) - noise)[10_000:]
    assert power(excess) / NOISE_VAR == pytest.approx(misadjustment, rel=0.1)


@pytest.mark.parametrize("forgetting", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("colour", ["white", "band", "tone"])
def test_rls_stays_sound_over_thousands_of_memories(colour, forgetting):
    x = source(colour, 100_000, 0)
    f = Rls(12, forgetting=forgetting)
    error = f.process(x, received(x, channel(12, 3, 0)))
    assert f.restarts == 0
    assert abs(db(error[-10_000:], error[1000:11_000])) < 1
    assert above_noise_db(error[-10_000:]) < (15 if forgetting == 0.5 else 3)


@pytest.mark.parametrize("level", [1e-11, 1e11])
@pytest.mark.parametrize("make", [lambda: Rls(24, forgetting=0.99), lambda: Nlms(24, step=0.5)])
def test_rls_and_nlms_do_the_same_at_any_power(make, level):
    x, d, _ = scene(1000)
    scaled = make().process(x * level, d * level) / level
    np.testing.assert_allclose(scaled, make().process(x, d), atol=1e-4)


def test_nlms_keeps_its_taps_through_the_ends_of_bursts():
    x = white(20_000, 0) * (np.arange(20_000) % 500 < 400)
    error = Nlms(24, step=0.5).process(x, received(x, channel(24, 3, 0)))
    assert above_noise_db(error[2000:].reshape(-1, 500)[:, :50]) < 4


def speech(recordings):
    x, d = (wavfile.read(recordings / "speaker-mic" / f"test_{n}.wav")[1] for n in ("lpb", "mic"))
    d = d[2545 : 2545 + len(x)]
    return x[: len(d)].astype(np.float32), d.astype(np.float32)


def test_nlms_keeps_its_taps_through_the_pauses_of_speech(recordings):
    x, d = speech(recordings)
    error = Nlms(2048, step=0.5, dtype=np.float32).process(x, d)
    assert db(error[len(d) // 2 :], d[len(d) // 2 :]) < -24


def test_the_guards_of_rls_cost_nothing_across_a_pause_in_speech(recordings):
    x, d = speech(recordings)
    x, d = x[30_000:50_000], d[30_120:50_120]
    plain, _ = twins.rls(x, d, 32, forgetting=0.9995)
    assert db(Rls(32, forgetting=0.9995, dtype=np.float32).process(x, d), plain) < 0.2


@pytest.mark.parametrize("forgetting", [0.01, 0.8])
@pytest.mark.parametrize("num_taps", [10, 100, 300])
def test_a_memory_far_below_the_length_is_named_and_lengthened(num_taps, forgetting):
    x, d, _ = scene(4000, num_taps)
    with pytest.warns(RuntimeWarning, match="raise `forgetting`"):
        f = Rls(num_taps, forgetting=forgetting ** (100 / num_taps))
    assert db(f.process(x, d)[2000:], d) < -10
