# SPDX-License-Identifier: GPL-3.0-or-later
"""HDF5 files, which include MATLAB's version 7.3. Samples stay on disk until they are read."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .capture import Capture
from .channels import is_numeric
from .guards import parsing, require_bounded
from .variables import Variable, is_rate_name, pick_variable

_parsing = partial(parsing, kind="HDF5 file that h5py can read")


@dataclass(frozen=True)
class _Dataset:
    """Opens its file for each slice, since an open HDF5 file is locked against its writer."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    unpacked_bytes: int

    def bounded(self) -> "_Dataset":
        require_bounded(self.path, self.unpacked_bytes)
        return self

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        import h5py

        with _parsing(self.path), h5py.File(self.path, "r") as file:
            return file[self.name][index]


def read(path: Path, choice: str | None, separator: str = "/") -> Capture:
    """Open one dataset. ``separator`` joins the names of the groups above it."""
    import h5py

    variables = {}

    def visit(name: str, item: Any) -> None:
        found = _rate_attributes(name, item)
        if isinstance(item, h5py.Dataset) and _holds_numbers(item):
            # The samples of a virtual or external dataset lie in other files.
            size = 0 if item.is_virtual or item.external else item.size * item.dtype.itemsize
            dataset = _Dataset(path.absolute(), name, item.shape, item.dtype, size)
            found[name] = Variable(item.size, dataset.bounded)
        variables.update({key.replace("/", separator): value for key, value in found.items()})

    with _parsing(path), h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return pick_variable(path, variables, choice and choice.replace("/", separator).lstrip("."))


def _holds_numbers(dataset: Any) -> bool:
    """Rule out text, and what MATLAB stores as integers but means otherwise."""
    is_internal = dataset.name.startswith("/#") or "MATLAB_sparse" in dataset.parent.attrs
    # Characters and logicals have the first mark, and objects the second.
    marks = {"MATLAB_int_decode", "MATLAB_object_decode", "MATLAB_empty"} & set(dataset.attrs)
    return bool(dataset.size) and is_numeric(dataset.dtype) and not is_internal and not marks


def _rate_attributes(name: str, item: Any) -> dict[str, Variable]:
    """Return the attributes that state a sample rate, as variables below their owner."""
    attributes = item.attrs
    rates = {key: np.asarray(attributes[key]) for key in attributes if is_rate_name(key)}
    if "sample_rate_numerator" in attributes:  # Digital RF
        denominator = attributes.get("sample_rate_denominator", 1)
        rates["sample_rate"] = np.asarray(attributes["sample_rate_numerator"] / denominator)
    return {
        f"{name}/{key}".lstrip("/"): Variable(1, value.view)
        for key, value in rates.items()
        if value.size == 1 and value.dtype.kind in "iuf"
    }
