# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.sparls.study import grid, paper
from gnuradio.sparls.study.scores import Scores, mean_over_cells, ratio_of_sums
from gnuradio.sparls.study.trial import ORACLE, Cell, Contender, draw, run_trials, score
from hypothesis import given
from hypothesis import strategies as st


def run(cell, contenders, trials):
    return Scores(cell, contenders, run_trials(cell, contenders, range(trials)))


@pytest.mark.parametrize(("algorithm", "unknowns"), [("rls", 20), (ORACLE, 3)])
def test_static_error_is_that_of_least_squares(algorithm, unknowns):
    cell, contender = Cell(20, 3, 1e-3, 0.0, 4000, 1), Contender.of(algorithm, forgetting=1.0)
    expected = unknowns * 1e-3 * 20 * np.mean(1 / np.arange(2000, 4000))
    assert run(cell, [contender], 60).mean(contender, "tap_error") == pytest.approx(
        expected, rel=0.15
    )


def test_the_oracle_in_fast_fading_equals_weighted_least_squares_on_the_true_delays():
    cell = Cell(30, 4, 1e-4, 0.01, 1000, 2)
    x, d, delays, gains = signals = draw(cell, 0)
    rows = np.stack([np.pad(x, (k, 0))[:1000] for k in delays], axis=1).astype(complex)
    errors = []
    for n in range(500, 1000, 5):
        weights = 0.7 ** (np.arange(n)[::-1] / 2)
        fit = np.linalg.lstsq(rows[:n] * weights[:, None], d[:n] * weights, rcond=None)[0]
        errors.append(np.sum(np.abs(fit - gains[n - 1]) ** 2))
    result = score(Contender.of(ORACLE, forgetting=0.7), cell, signals)
    assert result.tap_error == pytest.approx(np.mean(errors), rel=0.01)


def test_signals_have_the_papers_powers_and_differ_between_trials_and_cells():
    cell = Cell(100, 5, 1e-3, 0.01, 20_000, 0)
    first = draw(cell, 0)
    assert np.var(first.x) == pytest.approx(0.01, rel=0.03)
    assert np.var(first.d) == pytest.approx(0.011, rel=0.1)
    assert np.array_equal(first.d, draw(cell, 0).d)
    for other in (draw(cell, 1), draw(Cell(100, 5, 1e-2, 0.01, 20_000, 0), 0)):
        assert abs(np.corrcoef(first.x, other.x)[0, 1]) < 0.03


def test_sparls_beats_rls_on_the_papers_static_channel_with_less_work():
    cell = Cell(100, 5, 1e-3, 0.0, 2000, 0)
    forgetting, gamma = paper.published_tables([cell])[cell]
    assert (forgetting, gamma) == (0.99, 30)
    sparls = paper.sparls_contender(cell, forgetting, gamma)
    assert dict(sparls.parameters)["alpha"] == pytest.approx(1e-3**0.5 / 2)
    rls = Contender.of("rls", forgetting=forgetting)
    scores = run(cell, [sparls, rls], 8)
    assert scores.gain_db(sparls, over=rls).value > 6
    assert scores.ratio(sparls, rls, "multiplications").value < 0.5


def test_a_reference_gets_a_short_memory_in_fading_and_a_long_one_without():
    def best_forgetting(doppler):
        cell = Cell(100, 5, 1e-4, doppler, 4000, 0)
        return dict(run(cell, grid.settings(ORACLE, cell), 3).best(ORACLE).parameters)["forgetting"]

    assert best_forgetting(0.01) <= 0.7
    assert best_forgetting(0.0) >= 0.999


def test_intervals_cover_the_truth_as_often_as_they_claim():
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(600):
        power = rng.gamma(5, size=50)
        estimate = ratio_of_sums(0.1 * power * rng.gamma(8, 1 / 8, 50), power).in_db()
        rows.append(estimate.columns("nmse"))
    assert 0.92 < np.mean([abs(row["nmse"] + 10) < row["nmse_ci"] for row in rows]) < 0.975
    mean = mean_over_cells(rows, "nmse")
    spread = np.std([row["nmse"] for row in rows]) / np.sqrt(600)
    assert mean.margin == pytest.approx(1.96 * spread, rel=0.12)


@given(st.integers(0, 2**64), st.integers(1, 4))
def test_a_trial_does_not_depend_on_its_batch(seed, paths):
    cell, contenders = Cell(4, paths, 1e-2, 1e-3, 200, seed), [Contender.of(ORACLE, forgetting=0.9)]
    together, alone = (run_trials(cell, contenders, range(first, 2)) for first in (0, 1))
    assert np.array_equal(together[1, :, :3], alone[0, :, :3])
