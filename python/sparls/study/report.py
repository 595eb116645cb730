# SPDX-License-Identifier: GPL-3.0-or-later
"""The results as text: CSV files, and summaries in Markdown."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .scores import Row, mean_over_cells
from .trial import ORACLE

FORMAT_VERSION = 1
LABELS = {
    "auto": "AutoSparls",
    "sparls": "Sparls, default settings",
    "rls": "best RLS",
    "nlms": "best NLMS",
    "lms": "LMS, default step",
    ORACLE: "oracle (told the delays)",
}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch name that becomes ``path`` on success, so no result is left half written."""
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["format_version", *rows[0]])
        writer.writeheader()
        writer.writerows({"format_version": FORMAT_VERSION} | row for row in rows)


def where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Sequence[Row], name: str) -> list:
    return list(dict.fromkeys(row[name] for row in rows))


def table(header: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def by_cell(rows: Sequence[Row], text: Callable[[Row], str]) -> str:
    """A table laid out as the paper's are: noise down, Doppler across."""
    dopplers = distinct(rows, "doppler")
    entries = {(row["noise_var"], row["doppler"]): text(row) for row in rows}
    body = [
        [f"{noise:g}", *(entries.get((noise, doppler), "") for doppler in dopplers)]
        for noise in distinct(rows, "noise_var")
    ]
    return table(["noise \\ Doppler", *(f"{doppler:g}" for doppler in dopplers)], body)


def _mean(rows: Sequence[Row], name: str, form: str) -> str:
    value, margin = mean_over_cells(rows, name)
    return f"{value:{form}} +/- {margin:{form.lstrip('+')}}"


def search_summary(rows: Sequence[Row]) -> str:
    def entry(row: Row, name: str) -> str:
        cell = {key: row[key] for key in ("noise_var", "doppler", "algorithm")}
        tried = distinct(where(rows, **cell), name)
        return f"{row[name]:g}" + " (edge)" * (row[name] in (min(tried), max(tried)))

    forgetting = by_cell(where(rows, algorithm="rls", best=1), lambda r: entry(r, "forgetting"))
    gamma = by_cell(where(rows, algorithm="sparls", best=1), lambda r: entry(r, "gamma"))
    return (
        f"Best forgetting factor for RLS:\n\n{forgetting}\n\n"
        f"Best gamma for SPARLS with that forgetting factor:\n\n{gamma}\n\n"
        "An edge is the first or last value tried: --forgetting and --gamma try others."
    )


def paper_summary(rows: Sequence[Row]) -> str:
    groups = {f"{value:g}": where(rows, doppler=value) for value in distinct(rows, "doppler")}
    body = [
        [
            name,
            _mean(group, "gain_db", ".2f"),
            _mean(group, "multiplication_ratio", ".1%"),
            _mean(group, "time_ratio", ".1%"),
            f"{sum(row['sparls_support'] for row in group) / len(group):.0f}",
        ]
        for name, group in (groups | {"all": list(rows)}).items()
    ]
    header = ["Doppler", "gain (dB)", "multiplications", "time", "non-zero taps"]
    return f"SPARLS relative to RLS with the same forgetting factor:\n\n{table(header, body)}"


def grid_summary(rows: Sequence[Row]) -> str:
    titles = {
        "nmse_db": "NMSE",
        "gain_over_rls_db": "gain over best RLS",
        "gain_over_oracle_db": "gain over oracle",
    }
    titles = {name: title for name, title in titles.items() if name in rows[0]}
    gains = list(titles)[1:]
    body = []
    for algorithm in distinct(rows, "algorithm"):
        own = where(rows, algorithm=algorithm)
        line = [LABELS.get(algorithm, algorithm), _mean(own, "nmse_db", ".2f")]
        for name in gains:
            worst = min(row[name] for row in own)
            itself = name == f"gain_over_{algorithm}_db"
            line.append("" if itself else f"{_mean(own, name, '+.2f')} ({worst:+.1f})")
        body.append(line)
    return (
        f"Means over {len(own)} cells, in dB, with the worst cell in brackets:\n\n"
        f"{table(['filter', *titles.values()], body)}"
    )
