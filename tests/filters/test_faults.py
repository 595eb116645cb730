# SPDX-License-Identifier: GPL-3.0-or-later
"""What a live radio does to a filter: bad samples, silence, steps in power, narrow input."""

import warnings

import numpy as np
import pytest
from filters.streams import (
    DTYPES,
    KINDS,
    NOISE_VAR,
    above_noise_db,
    build,
    channel,
    db,
    nmse_db,
    received,
    scene,
    settling_time,
    source,
    through,
    white,
)
from gnuradio.sparls import JakesChannel
from gnuradio.sparls.filters import ALGORITHMS
from hypothesis import given
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_filter = pytest.mark.parametrize("name", ALGORITHMS)
a_users_filter_too = pytest.mark.parametrize("name", KINDS)
both_types = pytest.mark.parametrize("dtype", DTYPES)
BEFORE, AFTER = 10_000, 5000


def assert_recovers(f, new, x, d):
    """On the last ``AFTER`` samples, it settles about as soon as a new filter does."""
    error = f.process(x, d)
    assert np.isfinite(error).all()
    assert np.isfinite(f.taps).all()
    x, d, error = x[-AFTER:], d[-AFTER:], error[-AFTER:]
    fresh = new.process(x, d)
    assert settling_time(fresh, d) < AFTER / 4
    assert settling_time(error, d) <= 1.5 * settling_time(fresh, d) + 400
    assert db(error[-1000:], fresh[-1000:]) < 1.5


@a_users_filter_too
@both_types
@pytest.mark.parametrize("where", ["x", "d", "both"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -3e38])
def test_bad_samples_are_counted_reported_once_and_skipped(name, bad, where, dtype):
    x, d, _ = scene(5000, dtype=dtype)
    clean = build(name, dtype=dtype).process(x, d)
    places = [0, 3000, *range(3500, 3600)]
    for values in {"x": [x], "d": [d], "both": [x, d]}[where]:
        (values.imag if dtype == np.complex64 else values)[places] = bad
    f = build(name, dtype=dtype)
    with pytest.warns(RuntimeWarning, match="skipped NaN or infinite") as reports:
        error = np.concatenate(list(map(f.process, x.reshape(10, -1), d.reshape(10, -1))))
    assert (len(reports), f.skipped, f.restarts) == (1, len(places), 0)
    assert np.isfinite(error).all()
    assert not error[places].any()
    for gone in (slice(3024, 3224), slice(3623, 3823)):  # as soon as they have left the taps
        assert db(error[gone], clean[gone]) < 0.5


@a_users_filter_too
def test_a_bad_sample_on_one_input_of_several_is_skipped(name):
    x, d, _ = scene(4000, 10, num_inputs=3)
    x[2, 3000] = np.nan
    f = build(name, 10, num_inputs=3)
    with pytest.warns(RuntimeWarning, match="skipped"):
        assert above_noise_db(f.process(x, d)[3010:3200]) < 2


@every_filter
@pytest.mark.parametrize(("millions", "noise"), [(10, 0), (1, NOISE_VAR**0.5)])
def test_it_converges_again_after_silence(name, millions, noise):
    f = build(name, 8)
    f.process(*scene(2000, 8)[:2])
    zeros, d = np.zeros(250_000, np.complex64), noise * white(250_000, 1)
    for _ in range(4 * millions):
        error = f.process(zeros, d)
    np.testing.assert_array_equal(error, d)
    assert_recovers(f, build(name, 8), *scene(AFTER, 8, seed=1)[:2])


@every_filter
@pytest.mark.parametrize("tail", [1e-12, 1e-20, 1e-42])
def test_it_converges_again_after_x_has_all_but_died_away(name, tail):
    x, _, taps = scene(BEFORE + AFTER)
    x[2000:BEFORE] *= np.geomspace(1, tail, BEFORE - 2000)
    assert_recovers(build(name), build(name), x, received(x, taps))


@every_filter
@both_types
@pytest.mark.parametrize("step", [1e-3, 1e3])
@pytest.mark.parametrize("what", ["signals", "signals and channel", "transmitter", "x", "d"])
def test_it_converges_again_after_a_60_db_step(name, what, step, dtype):
    """Settings that depend on the power suit the power after the step."""
    x, _, taps = scene(BEFORE + AFTER, dtype=dtype)
    early = BEFORE - 24  # the step has passed the taps when the new filter starts
    level = np.repeat(np.float32([1 / step, 1]), [early, len(x) - early])
    sent = x if what in ("x", "d") else x * level
    echo, noise = through(sent, taps), received(0 * x, taps)
    if what == "signals and channel":
        echo[BEFORE:] = through(sent, channel(24, 3, 1, dtype))[BEFORE:]
    d = echo + noise * (level if what.startswith("signals") else 1)
    x, d = x * level if what != "d" else x, d * level if what == "d" else d
    with warnings.catch_warnings():
        if name == "lms":  # its step does not suit the loud part
            warnings.filterwarnings("ignore", "Lms diverged")
        assert_recovers(build(name, dtype=dtype), build(name, dtype=dtype), x, d)


@every_filter
@pytest.mark.parametrize("where", ["x", "d"])
def test_one_wild_but_finite_sample_is_got_over(name, where):
    x, d, _ = scene(7000)
    {"x": x, "d": d}[where][2000] = 1e9
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Lms diverged")
        assert above_noise_db(build(name).process(x, d)[-1000:]) < 1.5


@pytest.mark.parametrize("name", ["auto", "sparls", "rls", "nlms"])
def test_it_follows_a_fading_channel_through_a_step_down(name):
    x = white(20_000, 0) * np.repeat(np.float32([1e3, 1]), 10_000)
    d = JakesChannel(24, 3, 2e-5, 0, seed=0).process(x)
    d += received(0 * x, [0]) * np.repeat(np.float32([1e3, 1]), 10_000)
    stepped = build(name).process(x, d)
    new = build(name).process(x[10_024:], d[10_024:])
    assert db(stepped[12_000:], new[-8000:]) < 3


@every_filter
def test_a_pause_with_a_noise_floor_costs_the_taps_little(name):
    x, _, taps = scene(6000)
    x[3000:5000] *= 1e-3
    f = build(name)
    f.process(x[:5000], received(x, taps, noise_var=1e-5)[:5000])
    # Nlms learns as fast from the floor as from the signal, so the floor's SNR is what it gets.
    assert nmse_db(f.taps, taps) < (3 if name == "nlms" else -30)


@every_filter
@both_types
@pytest.mark.parametrize("colour", ["tone", "dc", "band"])
@pytest.mark.parametrize(("noise_var", "next_channel"), [(0, 0), (NOISE_VAR, 0), (NOISE_VAR, 1)])
def test_it_converges_again_after_narrow_input(name, noise_var, next_channel, colour, dtype):
    x = np.concatenate([source(colour, 30_000, 0, dtype), white(AFTER, 1, dtype)])
    d = received(x, channel(24, 3, 0, dtype), 0, noise_var)
    d[-AFTER:] = received(x, channel(24, 3, next_channel, dtype))[-AFTER:]
    f = build(name, dtype=dtype)
    assert above_noise_db(f.process(x[:-AFTER], d[:-AFTER])[-5000:]) < 1.5
    assert_recovers(f, build(name, dtype=dtype), x[-AFTER:], d[-AFTER:])


@both_types
@pytest.mark.parametrize("excess", [30, 1e6, 1e200])
@pytest.mark.parametrize(
    ("name", "parameter", "stable", "others"),
    [
        ("sparls", "alpha", 5e-4, {}),
        ("sparls", "alpha", 5e-4, {"iterations": 50}),
        ("lms", "step", 0.005, {}),
    ],
)
def test_divergence_names_the_parameter_and_ends_when_it_is_lowered(
    name, parameter, stable, others, excess, dtype
):
    x, d, taps = scene(8000, dtype=dtype)
    f = build(name, dtype=dtype, **others, **{parameter: stable * excess})
    with pytest.warns(RuntimeWarning, match=f"diverged.*lower `{parameter}`") as reports:
        found, _ = f.trace(x[:300], d[:300], error := np.empty(300, dtype), np.arange(1, 301))
        error = np.append(error, f.process(x[300:2000], d[300:2000]))
    assert len(reports) == 1
    assert f.restarts > 0
    assert np.isfinite(found).all()
    assert np.abs(error).max() < 1001 * np.abs(d).max()
    f.configure(**{parameter: stable})
    f.process(x[2000:], d[2000:])
    assert nmse_db(f.taps, taps) < -30


def test_lms_says_so_when_a_step_up_makes_it_diverge():
    x, d, _ = scene(2000)
    f = build("lms")
    f.process(x, d)
    with pytest.warns(RuntimeWarning, match="Lms diverged, and restarted.*`step`"):
        assert np.isfinite(f.process(1e3 * x, 1e3 * d)).all()


LEVELS = st.sampled_from([0, 1e-44, 1e-25, 1e-15, 1e-6, 1, 1e6, 3e13, 1e30, np.nan])


@a_users_filter_too
@given(
    dtype=st.sampled_from(DTYPES),
    stretches=st.lists(
        st.tuples(st.sampled_from(["white", "dc"]), LEVELS, LEVELS, st.integers(1, 400)),
        min_size=2,
        max_size=6,
    ),
)
def test_no_sequence_of_levels_gets_a_nan_out(name, dtype, stretches):
    f = build(name, 20, dtype)
    for seed, (colour, x_level, d_level, n) in enumerate(stretches):
        x = source(colour, n, seed, dtype)
        d = received(x, channel(20, 3, seed, dtype))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(skipped NaN|diverged)")
            assert np.isfinite(f.process(x * np.float32(x_level), d * np.float32(d_level))).all()
        assert np.isfinite(f.taps).all()


@every_filter
def test_the_callers_floating_point_mode_is_put_back(name):
    build(name).process(*scene(100)[:2])
    assert np.float32(1e-38) / np.float32(100) > 0
