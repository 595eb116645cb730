# SPDX-License-Identifier: GPL-3.0-or-later
"""The sign-error LMS of examples/, which the package knows nothing of."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from gnuradio.sparls.cli import main
from gnuradio.sparls.study import compare, figures

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "sign_lms.py"
SignLms = runpy.run_path(str(EXAMPLE))["SignLms"]
SMALL = {"taps": 8, "paths": 2, "noise_var": 0.01, "doppler": 0, "samples": 2000, "trials": 3}


def test_it_learns_a_channel_in_a_flowgraph(capsys):
    taps = runpy.run_path(str(EXAMPLE), run_name="__main__")["estimator"].taps()
    np.testing.assert_allclose(taps, [0, 0.8, 0, 0.3j], atol=0.01)


def test_its_error_in_the_study_is_that_of_theory_at_the_best_step():
    """With small steps, the taps' error settles at ``step * taps * sigma / sqrt(pi)``."""
    tuned, _ = compare(
        [(SignLms, {"step": [1e-4, 0.02, 0.5]}), "rls"], **SMALL | {"trials": 6.0}, jobs=1
    )
    assert (tuned["algorithm"], tuned["best_setting"]) == ("SignLms(step=best)", "step=0.02")
    assert tuned["gain_over_rls_db"] < -5
    theory = 10 * np.log10(0.02 * 8 * 0.1 / np.sqrt(np.pi))
    assert tuned["nmse_db"] == pytest.approx(theory, abs=max(1, tuned["nmse_db_ci"]))


def test_the_command_runs_it_on_workers_and_again_after_an_edit(tmp_path, monkeypatch, capsys):
    def nmse(jobs):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
        entry = "mine.py:SignLms(step=0.02)"
        assert main(["study", "--only=grid", f"--jobs={jobs}", *flags, "--algorithms", entry]) == 0
        with open("sparls-study/grid.csv") as file:
            return float(next(csv.DictReader(file))["nmse_db"]), capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "_draw", lambda *arguments: None)
    Path("mine.py").write_text(EXAMPLE.read_text())
    first, _ = nmse(jobs=2)
    assert first == compare([(SignLms, {"step": 0.02})], **SMALL, jobs=1)[0]["nmse_db"]
    assert "Resuming" in nmse(jobs=1)[1]
    Path("mine.py").write_text(EXAMPLE.read_text().replace("taps + self", "taps + 10 * self"))
    edited, said = nmse(jobs=1)
    assert edited > first + 5 and "Resuming" not in said


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"algorithms": []}, "at least one algorithm"),
        ({"algorithms": [SignLms(8)]}, "subclass of sparls.Filter"),
        ({"algorithms": [(SignLms, {"step": []})]}, "at least one value"),
        ({"algorithms": [SignLms, type("SignLms", (SignLms,), {})]}, "rename one"),
        ({"doppler": []}, "doppler needs"),
        ({"noise_var": 0}, "noise_var must be"),
        ({"trials": 1}, "trials must be"),
    ],
)
def test_a_mistake_is_named(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        compare(**{"algorithms": ["nlms"]} | SMALL | change)
