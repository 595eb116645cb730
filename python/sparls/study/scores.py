# SPDX-License-Identifier: GPL-3.0-or-later
"""From the scores of many trials to figures with confidence intervals."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .trial import Cell, Contender, Score

CONFIDENCE = 0.95

Row = dict[str, Any]


class Estimate(NamedTuple):
    """A figure, and the half-width of its confidence interval."""

    value: float
    margin: float

    def in_db(self) -> "Estimate":
        return Estimate(10 * np.log10(self.value), 10 / np.log(10) * self.margin / self.value)

    def columns(self, name: str) -> Row:
        return {name: float(self.value), f"{name}_ci": float(self.margin)}


def ratio_of_sums(top: np.ndarray, bottom: np.ndarray) -> Estimate:
    """``sum(top) / sum(bottom)`` over paired trials, with its margin by the delta method."""
    ratio = top.sum() / bottom.sum()
    standard_error = stats.sem(top - ratio * bottom) / bottom.mean()
    return Estimate(ratio, stats.t.ppf((1 + CONFIDENCE) / 2, len(top) - 1) * standard_error)


def mean_over_cells(rows: Sequence[Row], name: str) -> Estimate:
    """The mean of a column. Cells are independent, so their margins add in power."""
    margin = np.linalg.norm([row[f"{name}_ci"] for row in rows]) / len(rows)
    return Estimate(float(np.mean([row[name] for row in rows])), float(margin))


class Scores:
    """The trials of one cell, in which every contender met the same signals."""

    def __init__(self, cell: Cell, contenders: Sequence[Contender], values: np.ndarray) -> None:
        self.cell = cell
        self.contenders = list(contenders)
        self._values = values.astype(float)

    def settings(self) -> Row:
        """The columns that say how a row was made."""
        return {**asdict(self.cell), "trials": len(self._values)}

    def each(self, contender: Contender, field: str) -> np.ndarray:
        """One field of ``Score``, trial by trial."""
        return self._values[:, self.contenders.index(contender), Score._fields.index(field)]

    def mean(self, contender: Contender, field: str) -> float:
        return float(self.each(contender, field).mean())

    def ratio(self, top: Contender, bottom: Contender, field: str) -> Estimate:
        return ratio_of_sums(self.each(top, field), self.each(bottom, field))

    def nmse_db(self, contender: Contender) -> Estimate:
        error, power = self.each(contender, "tap_error"), self.each(contender, "tap_power")
        return ratio_of_sums(error, power).in_db()

    def gain_db(self, contender: Contender, over: Contender) -> Estimate:
        """How far ``contender`` is ahead of ``over``."""
        return self.ratio(over, contender, "tap_error").in_db()

    def best(self, algorithm: str) -> Contender:
        """The setting of an algorithm with the lowest NMSE."""
        settings = [c for c in self.contenders if c.algorithm == algorithm]
        return min(settings, key=lambda c: self.mean(c, "tap_error"))
