# SPDX-License-Identifier: GPL-3.0-or-later
"""The scores of finished trials, kept on disk so that an interrupted study resumes."""

import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 1


class Checkpoint:
    """An SQLite table from a batch's key to its scores. A batch is stored whole or not at all."""

    def __init__(self, path: Path | None) -> None:
        """With no path the table is kept in memory."""
        self.path = path
        try:
            self._db = sqlite3.connect(path or ":memory:", isolation_level=None)
        except sqlite3.Error as error:
            raise OSError(f"cannot open {path} ({error}): choose another --out") from None
        self._ask(f"CREATE TABLE IF NOT EXISTS about AS SELECT {FORMAT_VERSION} AS format_version")
        if (found := self._ask("SELECT format_version FROM about")) != FORMAT_VERSION:
            self.close()
            raise ValueError(
                f"{path} has format version {found}, and this gr-sparls reads {FORMAT_VERSION}: "
                "upgrade it, or choose another --out"
            )
        self._ask("CREATE TABLE IF NOT EXISTS batches (key TEXT PRIMARY KEY, scores BLOB)")
        self._earlier = self._ask("SELECT coalesce(max(rowid), 0) FROM batches")

    def __contains__(self, key: str) -> bool:
        return self._ask("SELECT 1 FROM batches WHERE key = ?", key) is not None

    def __getitem__(self, key: str) -> np.ndarray:
        """The scores of a batch, flattened."""
        return np.frombuffer(self._ask("SELECT scores FROM batches WHERE key = ?", key), "<f4")

    def __setitem__(self, key: str, scores: np.ndarray) -> None:
        self._ask("REPLACE INTO batches VALUES (?, ?)", key, scores.astype("<f4").tobytes())

    def is_from_earlier_run(self, key: str) -> bool:
        """Whether a batch was there when the file was opened."""
        found = self._ask("SELECT 1 FROM batches WHERE key = ? AND rowid <= ?", key, self._earlier)
        return found is not None

    def count_without(self, prefix: str) -> int:
        """How many batches have a key that starts otherwise."""
        return int(self._ask("SELECT count(*) FROM batches WHERE instr(key, ?) != 1", prefix))

    def close(self) -> None:
        self._db.close()

    def _ask(self, statement: str, *values: Any) -> Any:
        """Run a statement, and return its first value or None."""
        try:
            row = self._db.execute(statement, values).fetchone()
        except sqlite3.Error as error:
            raise OSError(
                f"cannot use {self.path} ({error}): if it is damaged, delete it to start again; "
                "otherwise choose another --out"
            ) from None
        return None if row is None else row[0]
