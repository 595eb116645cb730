# SPDX-License-Identifier: GPL-3.0-or-later
import csv
import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from gnuradio.sparls.cli import main
from gnuradio.sparls.study import figures, grid, runner, workers
from gnuradio.sparls.study.checkpoint import Checkpoint

SMALL = "--taps 12 --paths 2 --noise-var 1e-3 --doppler 0 2e-3 --samples 400 --trials 7"
GRID = f"{SMALL} --only grid --algorithms nlms oracle"


def study(out, flags):
    try:
        return main(["study", "--out", str(out), "--jobs", "1", *flags.split()])
    except SystemExit as refusal:
        return refusal.code


def read(path):
    """The rows of a result, without the measured times."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "_draw", lambda *arguments: None)


@pytest.fixture
def batches_run(monkeypatch, no_pictures):
    """The batches that get computed. The third is interrupted."""
    seen, real = [], runner.run_trials

    def watched(*batch):
        seen.append(batch)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return real(*batch)

    monkeypatch.setattr(runner, "run_trials", watched)
    return seen


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    assert study(out, GRID) == 0
    return read(out / "grid.csv")


def test_the_default_parts_run_without_gnu_radio(tmp_path):
    program = (
        "import sys; sys.modules['gnuradio.gr'] = sys.modules['pmt'] = None; "
        "from gnuradio.sparls.cli import main; sys.exit(main())"
    )
    flags = "study --noise-var 1e-3 --doppler 0 --samples 1000 --trials 2 --jobs 1"
    subprocess.run([sys.executable, "-c", program, *flags.split()], cwd=tmp_path, check=True)
    out = tmp_path / "sparls-study"
    for name in ("figure3", "figure4", "grid"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    (row,) = read(out / "paper.csv")
    assert (row["format_version"], row["forgetting"], row["gamma"]) == ("1", "0.99", "30.0")
    nmse = {row["algorithm"]: float(row["nmse_db"]) for row in read(out / "grid.csv")}
    assert max(nmse["auto"], nmse["oracle"]) < min(nmse["rls"], nmse["nlms"])


def test_an_interrupted_run_resumes_and_repeats_nothing(tmp_path, expected, batches_run, capsys):
    assert study(tmp_path, GRID) == 130
    assert not (tmp_path / "grid.csv").exists()
    assert not capsys.readouterr().out
    assert study(tmp_path, GRID) == 0
    assert f"Resuming from {tmp_path}/trials.sqlite: 7 of 14 trials" in capsys.readouterr().out
    assert len(batches_run) == 3 + 2
    assert read(tmp_path / "grid.csv") == expected


def test_another_seed_or_other_code_reuses_nothing(tmp_path, expected, no_pictures, monkeypatch):
    assert study(tmp_path, GRID) == 0
    assert study(tmp_path, f"{GRID} --seed 1") == 0
    assert read(tmp_path / "grid.csv")[0]["nmse_db"] != expected[0]["nmse_db"]
    monkeypatch.setattr(runner, "code_digest", lambda: "another version")
    assert study(tmp_path, GRID) == 0
    with closing(sqlite3.connect(tmp_path / "trials.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM batches").fetchone() == (3 * 4,)


def test_the_pilot_saves_work_and_changes_no_result(tmp_path, no_pictures, monkeypatch):
    def run(name):
        assert study(tmp_path / name, f"{GRID} --trials 20") == 0
        with closing(sqlite3.connect(tmp_path / name / "trials.sqlite")) as database:
            (work,) = database.execute("SELECT sum(length(scores)) FROM batches").fetchone()
        return read(tmp_path / name / "grid.csv"), work

    quick, less = run("pilot")
    monkeypatch.setattr(grid, "PILOT_TRIALS", 20)
    exhaustive, more = run("exhaustive")
    assert quick == exhaustive
    assert less < 0.75 * more


def test_two_processes_give_the_same_numbers(tmp_path, expected, no_pictures):
    assert study(tmp_path, f"{GRID} --jobs 2") == 0
    assert read(tmp_path / "grid.csv") == expected


def test_a_killed_process_is_reported_with_the_way_to_resume():
    with workers.workers(2, None) as spread, pytest.raises(OSError, match="same command resumes"):
        list(spread(os._exit, [1]))


@pytest.fixture(scope="module")
def cluster():
    """One thread in one process, on loopback: the case in which joblib would bypass Dask."""
    distributed = pytest.importorskip("distributed")
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, **loopback
    ) as started:
        yield started


def test_dask_gives_the_same_numbers(tmp_path, expected, no_pictures, cluster, monkeypatch):
    monkeypatch.setattr(workers, "DASK_BACKLOG", 3)
    before = cluster.scheduler.n_tasks
    assert study(tmp_path, f"{GRID} --scheduler {cluster.scheduler_address}") == 0
    assert cluster.scheduler.n_tasks - before >= 4
    assert read(tmp_path / "grid.csv") == expected


def test_a_dask_worker_with_other_code_is_refused(tmp_path, cluster, monkeypatch, capsys):
    monkeypatch.setattr(runner, "code_digest", lambda: "another version")
    assert study(tmp_path, f"{GRID} --scheduler {cluster.scheduler_address}") == 1
    assert "has other gr-sparls code" in capsys.readouterr().err


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "DASK_TIMEOUT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert study(tmp_path, f"{GRID} --scheduler {address}") == 1
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err


def test_the_search_finds_the_best_and_the_figures_use_it(tmp_path, no_pictures):
    flags = f"{SMALL} --only paper --search --forgetting 0.8 0.9 0.995 --gamma 0.1 25 1e5"
    assert study(tmp_path, flags) == 0
    static, fading = read(tmp_path / "paper.csv")
    assert float(static["forgetting"]) == 0.995 > float(fading["forgetting"])
    assert float(fading["gamma"]) == 25
    tried = read(tmp_path / "search.csv")
    assert len(tried) == 2 * (3 + 3)
    winners = [
        row["nmse_db"] for row in tried if (row["algorithm"], row["best"]) == ("sparls", "1")
    ]
    assert winners == [static["sparls_nmse_db"], fading["sparls_nmse_db"]]
    assert "0.995 (edge)" in (tmp_path / "search.md").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--trials 1", "--trials: must be at least 2"),
        ("--doppler 70", "--doppler: must be from 0 to 0.5"),
        ("--noise-var nan", "--noise-var: must be"),
        ("--taps 3", "--paths (5) cannot be more than --taps (3)"),
        ("--taps 50 --only paper", "add --search"),
        ("--algorithms kalman", "choose from auto, "),
        ("--algorithms none.py:Mine", "no such file"),
        ("--algorithms math:Mine", "math has no 'Mine'"),
        ("--algorithms math:pi", "subclass of sparls.Filter"),
        ("--algorithms nlms(0.1)", "settings must look like"),
        ("--algorithms nlms(step=5)", "step must be"),
        ("--algorithms nlms(stpe=1)", "stpe"),
        ("--gamma 3", "add --search"),
        ("--search --only grid", "--only grid"),
        ("--search --forgetting 0", "forgetting must be"),
        ("--taps 60000 --only grid", "--algorithms"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, capsys, flags, message):
    assert study(tmp_path, flags) != 0
    assert message in capsys.readouterr().err


def test_a_damaged_checkpoint_is_named_and_left_alone(tmp_path, capsys):
    (tmp_path / "trials.sqlite").write_text("not a database, but somebody's notes")
    assert study(tmp_path, GRID) == 1
    assert "delete it to start again" in capsys.readouterr().err
    assert (tmp_path / "trials.sqlite").read_text().endswith("notes")


def test_trials_of_the_first_release_are_kept_named_and_not_used(tmp_path, no_pictures, capsys):
    def stored():
        with closing(sqlite3.connect(tmp_path / "trials.sqlite")) as database:
            return set(database.execute("SELECT * FROM batches"))

    flags = "--taps 12 --paths 2 --noise-var 1e-3 --doppler 0 --samples 400 --trials 2 --only grid"
    with closing(sqlite3.connect(tmp_path / "trials.sqlite")) as database:
        database.executescript(Path(__file__).with_name("first_release.sql").read_text())
    old = stored()
    assert study(tmp_path, f"{flags} --algorithms auto") == 0
    said = capsys.readouterr().out
    assert "another version of the filters" in said and "Resuming" not in said
    assert len(old) == 1 and len(stored()) == 2 and old < stored()


def test_a_version_1_checkpoint_opens_and_a_later_one_is_refused(tmp_path):
    path = tmp_path / "trials.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.executescript(Path(__file__).with_name("checkpoint_v1.sql").read_text())
        with closing(Checkpoint(path)) as checkpoint:
            assert checkpoint["sample"].tolist() == [0.25, 1, 5, 100, 0.5]
        database.executescript("UPDATE about SET format_version = 2")
    with pytest.raises(ValueError, match="format version 2"):
        Checkpoint(path)
