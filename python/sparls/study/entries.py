# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user enters in the study: a filter, ours or their own, and the settings to try."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..filters import ALGORITHMS, AdaptiveFilter
from .trial import ORACLE

NAMES = (*ALGORITHMS, ORACLE)
_WITH_SETTINGS = re.compile(r"([^()]*)(\(.*\))", re.DOTALL)


class Entry(NamedTuple):
    """One line of the results. In each cell it gets the best of its settings."""

    label: str
    kind: str | type[AdaptiveFilter]  # one of NAMES, or a class
    settings: Mapping[str, list[Any]]  # the values to try, for each parameter


def entry(algorithm: Any) -> Entry:
    """Read a name, a class, ``"file.py:Class"``, or a pair of one of those and its settings.

    A string may also end in its settings, as ``"nlms(step=[0.1, 0.5])"`` does.
    """
    kind, settings = algorithm if isinstance(algorithm, tuple) else (algorithm, {})
    if isinstance(kind, str) and (match := _WITH_SETTINGS.fullmatch(kind)):
        kind, settings = match[1].strip(), _keywords(match[2])
    if isinstance(kind, str) and ":" in kind:
        kind = _load(kind)
    if not (kind in NAMES or (isinstance(kind, type) and issubclass(kind, AdaptiveFilter))):
        raise ValueError(
            f"unknown algorithm {kind!r}: choose from {', '.join(NAMES)}, or give a subclass of "
            "sparls.Filter, on the command line as file.py:Class"
        )
    values = {name: np.atleast_1d(np.array(v, object)).tolist() for name, v in settings.items()}
    if not all(values.values()):
        raise ValueError(f"each parameter needs at least one value to try, got {values}")
    label = kind if isinstance(kind, str) else kind.__name__
    listed = ", ".join(f"{name}={v[0] if len(v) == 1 else 'best'}" for name, v in values.items())
    return Entry(f"{label}({listed})" if values else label, kind, values)


def fingerprint(kind: str | type) -> str:
    """Identify a user's class by the files that define it, so that an edit is never missed."""
    if isinstance(kind, str):
        return kind
    package, digest = __name__.rsplit(".", 2)[0], hashlib.sha256()
    own = [parent for parent in kind.__mro__ if not parent.__module__.startswith(package)]
    for member in (member for parent in own for member in vars(parent).values()):
        if isinstance(member, int | float):
            digest.update(repr(member).encode())
        elif inspect.isfunction(function := inspect.unwrap(member)):
            source = Path(function.__code__.co_filename)
            digest.update(source.read_bytes() if source.is_file() else uuid.uuid4().bytes)
    return f"{kind.__qualname__} {digest.hexdigest()}"


def _keywords(text: str) -> dict[str, Any]:
    """The values in ``(name=value, ...)``, which must be literals."""
    try:
        call = ast.parse(f"f{text}", mode="eval").body
        if isinstance(call, ast.Call) and not call.args:
            return {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError):
        pass
    raise ValueError(f"settings must look like (step=0.1) or (step=[0.1, 0.5]), got {text}")


def _load(text: str) -> Any:
    """The object that ``file.py:name`` or ``module:name`` means."""
    place, _, name = text.rpartition(":")
    file = Path(place if place.endswith(".py") else f"{place}.py")
    try:
        module = _run_file(file) if file.is_file() else importlib.import_module(place)
    except (ImportError, SyntaxError, TypeError) as error:
        reason = error if file.is_file() or not place.endswith(".py") else "there is no such file"
        raise ValueError(f"cannot load {place}: {reason}") from None
    if not hasattr(module, name):
        raise ValueError(f"{place} has no {name!r}: give the name of its filter class")
    return getattr(module, name)


def _run_file(file: Path) -> Any:
    """Import a file under no lasting name. Its classes then go to the workers whole."""
    spec = importlib.util.spec_from_file_location(f"_study_{file.stem}", file)
    assert spec is not None and spec.loader is not None
    sys.path.append(str(file.resolve().parent))  # for the modules beside it
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]
    return module
