# SPDX-License-Identifier: GPL-3.0-or-later
"""Guards around libraries that parse and unpack files."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# A compressed file may unpack to this many times its size. Received samples, which hold noise,
# shrink less than tenfold, and a small file must not be able to fill the memory or the disk.
_MAX_EXPANSION = 100
# This much is always allowed, since a looped code or silence shrinks almost without limit.
_ALWAYS_ALLOWED_BYTES = 256 * 2**20
# These are the machine's trouble, and say nothing about the file.
_SYSTEM_ERRORS = (errno.EACCES, errno.ENOSPC, errno.EMFILE, errno.EAGAIN, errno.ENOENT)


def require_bounded(path: Path, unpacked_bytes: int) -> None:
    """Refuse to unpack far more than a recording of this file's size can hold."""
    size = path.stat().st_size
    limit = max(_MAX_EXPANSION * size, _ALWAYS_ALLOWED_BYTES)
    if unpacked_bytes > limit:
        raise ValueError(
            f"{path} has {size:,} bytes but would unpack to {unpacked_bytes:,}, over the limit of "
            f"{limit:,}. If you trust it, unpack it yourself or save it without compression"
        )


@contextmanager
def parsing(path: Path, kind: str, cure: str = "") -> Iterator[None]:
    """Turn a library's many ways to say that a file is damaged into one ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        code = error.errno if isinstance(error, OSError) else None
        if code == errno.ENOMEM:
            raise MemoryError from error
        if code in _SYSTEM_ERRORS:
            raise
        raise ValueError(f"{path} is cut off, or is no {kind} ({error}){cure}") from error
