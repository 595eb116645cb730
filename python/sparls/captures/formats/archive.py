# SPDX-License-Identifier: GPL-3.0-or-later
"""Tar and zip archives, behind one interface."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from .frames import Extent, Source
from .guards import parsing, require_bounded
from .signatures import container, read_head


class Archive:
    """An open archive, whose members together unpack to a bounded size.

    ``kind`` is what to call it in a message.
    """

    def __init__(self, path: Path, kind: str) -> None:
        self._path, self._kind = path, kind
        head = read_head(path)
        self._is_zip, self._is_plain = (
            head.startswith(b"PK\3\4"),
            container(head) == "a tar archive",
        )
        with parsing(path, kind):
            self._file: Any = zipfile.ZipFile(path) if self._is_zip else tarfile.open(path)  # noqa: SIM115
        self._members, total = {}, 0
        try:
            # The check comes at each member, since listing a tar archive unpacks it.
            for name, size, member in self._list():
                require_bounded(path, total := total + size)
                self._members[PurePosixPath(name)] = member
        except BaseException:
            self.close()
            raise
        self.names = list(self._members)

    def _list(self) -> Iterator[tuple[str, int, Any]]:
        with parsing(self._path, self._kind):
            if self._is_zip:
                yield from ((item.filename, item.file_size, item) for item in self._file.infolist())
            else:
                yield from ((item.name, item.size, item) for item in self._file if item.isfile())

    def _open(self, name: PurePosixPath) -> Any:
        return (self._file.open if self._is_zip else self._file.extractfile)(self._members[name])

    def read(self, name: PurePosixPath) -> bytes:
        """Return the whole of a small member."""
        with parsing(self._path, self._kind), self._open(name) as member:
            return bytes(member.read())

    def locate(self, name: PurePosixPath) -> tuple[Source, Extent]:
        """Return where a member can be read at random: in place, or unpacked to a nameless file."""
        entry = self._members[name]
        if self._is_plain and not entry.issparse():
            return self._path, (entry.offset_data, entry.size)
        size = entry.file_size if self._is_zip else entry.size
        if size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
            raise OSError(
                f"{folder} has no room for the {size:,} bytes that {self._path} unpacks to; "
                "set TMPDIR to a folder that has, or unpack it yourself"
            )
        spool = tempfile.TemporaryFile()  # noqa: SIM115
        with parsing(self._path, self._kind), self._open(name) as member:
            shutil.copyfileobj(member, spool)
        return spool, (0, spool.tell())

    def close(self) -> None:
        """Close the archive. What ``locate`` returned stays readable."""
        self._file.close()
