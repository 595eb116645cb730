# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's simulations: its two tables, the search behind them, and its Figures 3 and 4."""

import math
from collections.abc import Mapping, Sequence

from .runner import Runner
from .scores import Row
from .trial import Cell, Contender

NUM_TAPS = 100
NUM_PATHS = 5
NOISE_VARS = (0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05)
DOPPLERS = (0.0, 0.0001, 0.0005, 0.001, 0.005, 0.01)
# Tables 1 and 2: a row for each noise variance, and a column for each Doppler shift.
FORGETTING = (
    (0.98, 0.95, 0.95, 0.99, 0.99, 0.99),
    (0.99, 0.97, 0.98, 0.99, 0.99, 0.99),
    (0.99, 0.97, 0.98, 0.99, 0.99, 0.99),
    (0.99, 0.99, 0.99, 0.99, 0.99, 0.99),
    (0.99, 0.99, 0.99, 0.99, 0.99, 0.99),
    (0.99, 0.99, 0.99, 0.99, 0.99, 0.99),
)
GAMMA = (
    (100, 100, 100, 100, 100, 100),
    (45, 40, 40, 60, 50, 50),
    (30, 25, 30, 25, 25, 25),
    (15, 15, 10, 10, 10, 10),
    (10, 10, 5, 5, 5, 5),
    (5, 5, 3, 2, 2, 2),
)
# What the search tries unless told: forgetting factors for 100 taps, and gamma times sigma.
SEARCH_FORGETTING = (0.9, 0.93, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995, 0.999)
SEARCH_GAMMA = (0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8)

# The filter's length over its memory, down to which the paper's step is stable at its input power.
_STABLE_SHARE = 0.9

# The forgetting factor and gamma of each cell.
Tables = Mapping[Cell, tuple[float, float]]


def published_tables(cells: Sequence[Cell]) -> Tables:
    """The paper's parameters, for those of the cells that it covers."""
    tables = {}
    for cell in cells:
        same_size = (cell.num_taps, cell.num_paths) == (NUM_TAPS, NUM_PATHS)
        if same_size and cell.noise_var in NOISE_VARS and cell.doppler in DOPPLERS:
            row, column = NOISE_VARS.index(cell.noise_var), DOPPLERS.index(cell.doppler)
            tables[cell] = FORGETTING[row][column], float(GAMMA[row][column])
    return tables


def stretched(forgettings: Sequence[float], factor: float) -> list[float]:
    """The forgetting factors whose memories are ``factor`` times as long."""
    return [round(forgetting ** (1 / factor), 8) for forgetting in forgettings]


def sparls_contender(cell: Cell, forgetting: float, gamma: float) -> Contender:
    """SPARLS with the paper's ``alpha = sigma / 2``, unless a long memory makes that unstable."""
    stable = (1 - forgetting) * cell.num_taps > _STABLE_SHARE
    alpha = math.sqrt(cell.noise_var) / 2 if stable else None
    return Contender.of("sparls", forgetting=forgetting, gamma=gamma, alpha=alpha)


def search(
    runner: Runner,
    cells: Sequence[Cell],
    forgettings: Sequence[float] | None = None,
    gammas: Sequence[float] | None = None,
) -> tuple[Tables, list[Row]]:
    """Find the best forgetting for RLS, then the best gamma for SPARLS with that forgetting.

    Returns the tables, and a row for every setting tried.
    """
    rows: list[Row] = []

    def winners(parameter: str, plan: Mapping[Cell, Sequence[Contender]]) -> dict[Cell, float]:
        found: dict = {}
        for scores in runner.run(f"search for {parameter}", plan):
            best = scores.best(scores.contenders[0].algorithm)
            found[scores.cell] = dict(best.parameters)[parameter]
            for contender in scores.contenders:
                tried = {
                    key: dict(contender.parameters).get(key) for key in ("forgetting", "gamma")
                }
                rows.append(
                    scores.settings()
                    | {"algorithm": contender.algorithm, **tried, "best": int(contender == best)}
                    | scores.nmse_db(contender).columns("nmse_db")
                )
        return found

    def rls_settings(cell: Cell) -> list[Contender]:
        values = forgettings or stretched(SEARCH_FORGETTING, cell.num_taps / NUM_TAPS)
        return [Contender.of("rls", forgetting=value) for value in values]

    def sparls_settings(cell: Cell) -> list[Contender]:
        values = gammas or [float(f"{k / math.sqrt(cell.noise_var):.2g}") for k in SEARCH_GAMMA]
        return [sparls_contender(cell, forgetting[cell], value) for value in values]

    forgetting = winners("forgetting", {cell: rls_settings(cell) for cell in cells})
    gamma = winners("gamma", {cell: sparls_settings(cell) for cell in cells})
    return {cell: (forgetting[cell], gamma[cell]) for cell in cells}, rows


def compare(runner: Runner, tables: Tables) -> list[Row]:
    """SPARLS beside RLS with the same forgetting: a row of Figures 3 and 4 for each cell."""
    plan = {
        cell: (
            sparls_contender(cell, forgetting, gamma),
            Contender.of("rls", forgetting=forgetting),
        )
        for cell, (forgetting, gamma) in tables.items()
    }
    rows = []
    for scores in runner.run("paper", plan):
        sparls, rls = scores.contenders
        row = scores.settings() | dict(sparls.parameters)
        for each in (sparls, rls):
            row |= scores.nmse_db(each).columns(f"{each.algorithm}_nmse_db")
            row[f"{each.algorithm}_multiplications"] = scores.mean(each, "multiplications")
            row[f"{each.algorithm}_seconds"] = scores.mean(each, "seconds")
        row["sparls_support"] = scores.mean(sparls, "support")
        row |= scores.gain_db(sparls, over=rls).columns("gain_db")
        row |= scores.ratio(sparls, rls, "multiplications").columns("multiplication_ratio")
        row |= scores.ratio(sparls, rls, "seconds").columns("time_ratio")
        rows.append(row)
    return rows
