# SPDX-License-Identifier: GPL-3.0-or-later
"""The files that lead Companion to this copy of gr-sparls.

The block descriptions go in the user's own block folder. A ``.pth`` file and a loader go in the
user's site folder. The ``.pth`` file acts only in Companion's interpreter, so that virtual
environments, which read the same folder, keep their own copies of the package.
"""

import shutil
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

from .interpreter import Interpreter

PACKAGE = Path(__file__).resolve().parents[1]
_NAME = "gr-sparls"


def descriptions() -> dict[str, bytes]:
    """Our block descriptions by file name: from the package, or from the checkout around it."""
    for folder in (PACKAGE / "grc", PACKAGE.parents[1] / "grc"):
        if found := {path.name: path.read_bytes() for path in sorted(folder.glob("*.yml"))}:
            return found
    raise OSError(f"the block descriptions are missing from {PACKAGE}. Install gr-sparls again.")


def visible_descriptions(companion: Interpreter) -> dict[str, Path]:
    """The file that Companion uses for each of our descriptions: the last that it finds."""
    ours = descriptions()
    return {
        path.name: path
        for folder in companion.block_paths
        for path in Path(folder).rglob("*.yml")
        if path.name in ours and path.is_file()
    }


def _blocks_folder(companion: Interpreter) -> Path:
    return Path(companion.user_blocks or Path.home() / ".grc_gnuradio") / _NAME


def _python_files(companion: Interpreter) -> tuple[Path, Path]:
    site = Path(companion.user_site)
    return site / _NAME / "gnuradio" / "sparls.py", site / f"{_NAME}.pth"


def _dependency_folders(companion: Interpreter) -> list[str]:
    """Where pip put our dependencies, if Companion's Python can load their binaries."""
    if companion.prefix == sys.prefix or companion.version != "{}.{}".format(*sys.version_info):
        return []
    return sorted({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})


def plan(companion: Interpreter) -> dict[Path, bytes]:
    """The files that Companion needs, leaving out what it finds by itself."""
    ours, folder = descriptions(), _blocks_folder(companion)
    files = {folder / name: text for name, text in ours.items()}
    for name, path in visible_descriptions(companion).items():
        if path.parent != folder and path.read_bytes() == ours[name]:
            del files[folder / name]

    if companion.sparls_origin and Path(companion.sparls_origin).resolve().parent == PACKAGE:
        return files
    if not companion.user_site:
        raise ValueError(
            f"{companion.executable} ignores the user's site folder. Unset PYTHONNOUSERSITE, "
            "or install gr-sparls with that interpreter's own pip."
        )
    loader, pth = _python_files(companion)
    call = f"\n\nload({str(PACKAGE)!a}, {_dependency_folders(companion)!a})\n"
    files[loader] = Path(__file__).with_name("loader.py").read_bytes() + call.encode()
    files[pth] = (
        f"import sys; sys.prefix == {companion.prefix!a} "
        f"and sys.path.append({str(loader.parents[1])!a})\n"
    ).encode()
    return files


def write(path: Path, content: bytes) -> None:
    """Replace a file in one step: half a .pth file would trouble every start of Python."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove(companion: Interpreter, keep: frozenset[Path] = frozenset()) -> list[Path]:
    """Remove what an earlier run wrote, and return the paths."""
    folders = [_blocks_folder(companion)]
    files = sorted(folders[0].glob("*sparls*.yml"))
    if companion.user_site:
        loader, pth = _python_files(companion)
        files += [pth, loader]
        folders += [loader.parent, loader.parents[1]]
        shutil.rmtree(loader.parent / "__pycache__", ignore_errors=True)
    removed = [path for path in files if path.exists() and path not in keep]
    for path in removed:
        path.unlink()
    for folder in folders:
        with suppress(OSError):  # it is absent, or still in use
            folder.rmdir()
    return removed
