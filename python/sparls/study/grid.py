# SPDX-License-Identifier: GPL-3.0-or-later
"""Every filter on every cell, beside references that are tuned against the true channel."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from .entries import NAMES, Entry, entry, fingerprint
from .paper import NUM_PATHS, NUM_TAPS, stretched
from .runner import Runner
from .scores import Row, Scores
from .trial import ORACLE, Cell, Contender

# Sparls and LMS would run untuned, which says little about them, so they run only on request.
DEFAULT_NAMES = tuple(name for name in NAMES if name not in ("sparls", "lms"))
# The settings from which a reference gets its best, at the paper's numbers of taps and paths.
RLS_FORGETTING = (0.95, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)
ORACLE_FORGETTING = (0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 1.0)
NLMS_STEPS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
# A setting leaves the field if a pilot run shows it behind another by this much, beyond the
# confidence interval. More trials and more slack lose a best setting less often, and cost time.
PILOT_TRIALS, PILOT_SLACK_DB = 5, 0.1


def entries(algorithms: Sequence[Any], cell: Cell) -> list[Entry]:
    """Read what the user entered, and refuse at once what cannot run."""
    listed = [algorithms] if isinstance(algorithms, str | type) else algorithms
    found: dict[str, Entry] = {}
    for each in map(entry, listed):
        if found.setdefault(each.label, each) != each:
            raise ValueError(f"two different filters are called {each.label}: rename one")
        try:
            for contender in contenders(each, cell):
                contender.build(cell)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{each.label}: {error}. Mend it, or change --algorithms") from None
    if not found:
        raise ValueError(f"name at least one algorithm, from {', '.join(NAMES)}")
    return list(found.values())


def contenders(entered: Entry, cell: Cell) -> list[Contender]:
    """Every combination of the settings that the user gave, or else the study's own."""
    label, kind, values = entered
    if label == kind:
        return settings(label, cell)
    combinations = (tuple(zip(values, each, strict=True)) for each in product(*values.values()))
    return [Contender(label, each, kind, fingerprint(kind)) for each in combinations]


def settings(algorithm: str, cell: Cell) -> list[Contender]:
    """All the settings of a reference; or the one default setting of any other filter."""
    if algorithm == "nlms":
        return [Contender.of(algorithm, step=step) for step in NLMS_STEPS]
    if algorithm == "rls":
        forgettings = stretched(RLS_FORGETTING, cell.num_taps / NUM_TAPS)
    elif algorithm == ORACLE:
        forgettings = stretched(ORACLE_FORGETTING, cell.num_paths / NUM_PATHS)
    else:
        return [Contender(algorithm)]
    return [Contender.of(algorithm, forgetting=value) for value in forgettings]


def shortlist(pilot: Scores) -> list[Contender]:
    """The settings that may yet prove the best of their algorithm."""
    leads = {c: pilot.gain_db(pilot.best(c.algorithm), over=c) for c in pilot.contenders}
    return [c for c, lead in leads.items() if not lead.value - lead.margin > PILOT_SLACK_DB]


def compare(runner: Runner, cells: Sequence[Cell], algorithms: Sequence[Entry]) -> list[Row]:
    """A row for each cell and algorithm, with its gains over the references among them."""
    plan = {cell: [c for each in algorithms for c in contenders(each, cell)] for cell in cells}
    if runner.trials > 2 * PILOT_TRIALS:
        pilots = runner.with_trials(PILOT_TRIALS).run("pilot", plan)
        plan = {pilot.cell: shortlist(pilot) for pilot in pilots}
    rows = []
    for scores in runner.run("grid", plan):
        best = {each.label: scores.best(each.label) for each in algorithms}
        for name, contender in best.items():
            tuned = " ".join(f"{key}={value}" for key, value in contender.parameters)
            row = scores.settings() | {"algorithm": name, "best_setting": tuned}
            row |= scores.nmse_db(contender).columns("nmse_db")
            for reference in ("rls", ORACLE):
                if reference in best:
                    gain = scores.gain_db(contender, over=best[reference])
                    row |= gain.columns(f"gain_over_{reference}_db")
            rows.append(row | {key: scores.mean(contender, key) for key in ("support", "seconds")})
    return rows
