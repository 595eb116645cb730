# SPDX-License-Identifier: GPL-3.0-or-later
"""The one definition of ``taps.npz``, a filter's taps over time. It needs only NumPy."""

import os
import shutil
import tempfile
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

FORMAT_VERSION = 1


@dataclass(frozen=True)
class TapsHistory:
    """The contents of a taps file.

    Attributes
    ----------
    taps
        complex64 or float32, shape (snapshots, taps), or (snapshots, inputs, taps).
    offsets
        For each snapshot, the samples of the stream that had been consumed.
    delay_samples
        The delay of tap 0.
    sample_rate
        Samples a second, or None if unknown.
    """

    taps: np.ndarray
    offsets: np.ndarray
    delay_samples: float
    sample_rate: float | None


class TapsWriter:
    """Write a taps file of any length in constant memory.

    Snapshots wait on disk. ``path`` changes only in `flush` and `close`, and in one step, so an
    interrupted run leaves an earlier file whole. As a context manager it closes on success and
    discards on an exception.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        delay_samples: float = 0,
        sample_rate: float | None = None,
    ) -> None:
        self.path = Path(path)
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder; name a file, such as taps.npz")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self.path}: its folder does not exist")
        if sample_rate is not None and not 0 < sample_rate < np.inf:
            raise ValueError(f"sample_rate must be positive or None, got {sample_rate}")
        self._scalars = {
            "format_version": np.int64(FORMAT_VERSION),
            "delay_samples": np.float64(delay_samples),
            "sample_rate": np.float64(np.nan if sample_rate is None else sample_rate),
        }
        self._taps = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
        self._offsets = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
        self._shape: tuple[int, ...] = (0,)
        self._dtype: np.dtype = np.dtype("<c8")
        self.count = 0

    def append(self, taps: Any, offset: int) -> None:
        """Add a snapshot of shape (taps,) or (inputs, taps). The first fixes shape and type."""
        taps = np.asarray(taps)
        if taps.dtype.kind not in "iufc" or taps.ndim not in (1, 2) or not taps.size:
            raise ValueError(
                f"taps must be numbers in 1 or 2 dimensions, got {taps.dtype} {taps.shape}"
            )
        position = np.array(int(offset), "<i8")
        dtype = np.dtype("<c8" if taps.dtype.kind == "c" else "<f4")
        if not self.count:
            self._shape, self._dtype = taps.shape, dtype
        elif taps.shape != self._shape or dtype.itemsize > self._dtype.itemsize:
            raise ValueError(
                f"{self.path} holds {self._dtype} taps of shape {self._shape}, "
                f"got {dtype} of shape {taps.shape}"
            )
        self._taps.write(taps.astype(self._dtype).tobytes())
        self._offsets.write(position.tobytes())
        self.count += 1

    def flush(self) -> None:
        """Replace the file with everything appended so far. Appending may go on."""
        partial = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex}")
        try:
            with zipfile.ZipFile(partial, "w") as archive:
                for name, value in self._scalars.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        np.save(member, value)
                _add_spool(archive, "offsets", self._offsets, "<i8", (self.count,))
                _add_spool(archive, "taps", self._taps, self._dtype.str, (self.count, *self._shape))
            os.replace(partial, self.path)
        finally:
            partial.unlink(missing_ok=True)

    def close(self) -> None:
        """Write the file and stop. A second call does nothing."""
        if not self._taps.closed:
            self.flush()
            self.discard()

    def discard(self) -> None:
        """Stop without touching the file."""
        self._taps.close()
        self._offsets.close()

    def __enter__(self) -> "TapsWriter":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self.discard()


def _add_spool(
    archive: zipfile.ZipFile, name: str, spool: IO[bytes], dtype: str, shape: tuple[int, ...]
) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        spool.seek(0)
        try:
            shutil.copyfileobj(spool, member)
        finally:
            spool.seek(0, os.SEEK_END)


def read_taps(path: str | os.PathLike[str]) -> TapsHistory:
    """Read a taps file. ``read_taps(path).taps[-1]`` is the last estimate."""
    with open(path, "rb") as file:
        try:
            stored = np.lib.npyio.NpzFile(cast(Any, file))
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                rate = float(stored["sample_rate"])
                return TapsHistory(
                    stored["taps"],
                    stored["offsets"],
                    float(stored["delay_samples"]),
                    rate if np.isfinite(rate) else None,
                )
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is not a whole taps file ({error}); "
                "`sparls estimate` and the taps sink write them"
            ) from error
    raise ValueError(f"{path} has format_version {version}; upgrade gr-sparls to read it")
