# SPDX-License-Identifier: GPL-3.0-or-later
"""Choosing among a file's named parts: variables, columns and recordings."""

import re
from collections.abc import Sequence

_IQ_WORDS = (("i", "q"), ("re", "im"), ("real", "imag"))
_MOST_LISTED = 40  # Names in a message; a file can have thousands.


def pick_name(name: str, kind: str, names: Sequence[str], choice: str | None) -> str:
    """Return the chosen one of a file's named parts, or list them."""
    if choice is None and len(names) == 1:
        return names[0]
    if choice in names:
        return str(choice)
    alike = [item for item in names if choice is not None and item.lower() == choice.lower()]
    if len(alike) == 1:
        return alike[0]
    if not names:
        raise ValueError(f"{name} has no {kind} with samples in it")
    problem = f"has several {kind}s" if choice is None else f"has no {kind} {choice!r}"
    raise ValueError(f"{name} {problem}; choose one of {listing(name, names)}")


def listing(name: str, parts: Sequence[object]) -> str:
    """Spell out how each part of a file is chosen."""
    text = ", ".join(f"{name}:{part}" for part in parts[:_MOST_LISTED])
    return text + (f" ... {name}:{parts[-1]}" if len(parts) > _MOST_LISTED else "")


def iq_pair(names: Sequence[str]) -> list[str]:
    """Return the names of I and Q, in that order, if exactly one pair is so named."""
    words = {name: _words(name) for name in names}
    for i_word, q_word in _IQ_WORDS:
        i, q = ([name for name in names if word in words[name]] for word in (i_word, q_word))
        if len(i) == len(q) == 1 and i != q:
            return i + q
    return []


def _words(name: str) -> list[str]:
    name = re.sub(r"in.?phase", "i", name.lower()).replace("quadrature", "q")
    # As in Realteil and Imaginärteil, or réelle and imaginaire.
    name = re.sub(r"\br(?:ea|[eé]e)l[^\W\d_]*", "real", name)
    return re.findall(r"[a-z]+", re.sub(r"\bimag[^\W\d_]*", "imag", name))
