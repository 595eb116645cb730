# SPDX-License-Identifier: GPL-3.0-or-later
"""A user's own filter. `test_interface.py` holds one to all that the others do."""

import numpy as np
import pytest
from filters.streams import PlainLms, nmse_db, scene
from gnuradio.sparls.filters import Filter, Lms
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_update(update):
    return type("Mine", (Filter,), {"update": lambda self, *arguments: update(*arguments)})


@pytest.mark.parametrize("num_inputs", [1, 3])
def test_lms_in_numpy_equals_the_compiled_one(num_inputs):
    x, d, _ = scene(1500, 7, num_inputs=num_inputs)
    plain, compiled = (kind(7, step=0.01, num_inputs=num_inputs) for kind in (PlainLms, Lms))
    assert_allclose(plain.process(x, d), compiled.process(x, d), atol=1e-5)
    assert_allclose(plain.taps, compiled.taps, atol=1e-5)


def test_the_window_is_newest_first_across_calls():
    seen = []
    f = with_update(lambda taps, window, error: seen.append(window.copy()) or taps)(3)
    f.process([0, 1], [0, 0])
    f.process([2, 3], [0, 0])
    assert_array_equal(seen, [[0, 0, 0], [1, 0, 0], [2, 1, 0], [3, 2, 1]])


def test_numbers_and_flags_in_the_class_are_its_parameters():
    class Child(PlainLms):
        order, leaky, label = 2, False, "not a parameter"

    f = Child(4, order=3.0)
    f.leaky, f.step = 1.0, 1
    assert repr(f.parameters) == "{'step': 1.0, 'order': 3, 'leaky': True}"
    assert (f.order, Child(4).order, list(PlainLms(4).parameters)) == (3, 2, ["step"])
    for name, value in (("step", np.nan), ("step", "1"), ("leaky", 2), ("stpe", 1)):
        with pytest.raises(ValueError, match=name):
            setattr(f, name, value)
    with pytest.raises(TypeError, match="another name"):
        type("Clash", (PlainLms,), {"support": 3})


def test_a_subclass_may_keep_state_of_its_own():
    class Momentum(PlainLms):
        def __init__(self, num_taps, step):
            self.step = step
            super().__init__(num_taps)
            self.inertia = 0.5

        def start(self):
            self.velocity = 0

        def update(self, taps, window, error):
            self.velocity = self.inertia * self.velocity + self.step * error * window.conj()
            self.last_error = error
            taps += self.velocity
            return taps

    x, d, taps = scene(2000)
    f = Momentum(24, 0.003)
    first = f.process(x, d)
    assert nmse_db(f.taps, taps) < -30
    assert f.parameters == {"step": 0.003}
    f.reset()
    assert_array_equal(f.process(x, d), first)


def test_a_division_by_a_silent_window_keeps_the_taps():
    x, d, taps = scene(1000)
    f = with_update(lambda h, u, e: h + 0.2 * e * u.conj() / np.vdot(u, u))(24)
    f.process(x, d)
    f.process(np.zeros(24), np.r_[np.convolve(x, taps)[1000:], 0])
    f.process(np.zeros(50), np.zeros(50))
    assert nmse_db(f.taps, taps) < -30


@pytest.mark.parametrize("step", [0.5, 1e200])
def test_divergence_is_reported_and_gives_no_nan(step):
    x, d, _ = scene(1000)
    f = PlainLms(24, step=step)
    with pytest.warns(RuntimeWarning, match="PlainLms diverged"):
        assert np.abs(f.process(x, d)).max() < 1001 * np.abs(d).max()
    assert f.restarts and np.isfinite(f.taps).all()


@pytest.mark.parametrize(
    ("result", "named"),
    [(None, "None"), (np.zeros(3), r"\(3,\)"), (np.zeros(4, complex), "complex")],
)
def test_an_update_that_returns_no_taps_is_named(result, named):
    f = with_update(lambda *arguments: result)(4, dtype=np.float32)
    with pytest.raises(ValueError, match=f"Mine.update must return the new taps.*{named}"):
        f.process([1], [1])
