# SPDX-License-Identifier: GPL-3.0-or-later
"""Put fresh measurements into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def replace_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- /name -->``."""
    pattern = rf"(<!-- {name} -->).*?(<!-- /{name} -->)"
    content, found = re.subn(
        pattern,
        lambda match: f"{match[1]}\n\n{text.strip()}\n\n{match[2]}",
        page.read_text("utf-8"),
        flags=re.DOTALL,
    )
    if found != 1:
        raise ValueError(f"{page} must have one pair of <!-- {name} --> and <!-- /{name} -->")
    page.write_text(content, "utf-8")
