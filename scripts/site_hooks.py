# SPDX-License-Identifier: GPL-3.0-or-later
"""What MkDocs needs to build the site from pages that are written to be read as plain files."""

import html
import inspect
import logging
import posixpath
import re
from itertools import groupby
from pathlib import Path

from gnuradio import sparls
from gnuradio.sparls import channels, filters
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = {"filters": "Filters", "channels": "Channels", "blocks": "Blocks"}
log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    """Lay the site out as the repository is, so that every relative link holds in both."""
    pages = ["README.md", "CONTRIBUTING.md"]
    pages += [path.relative_to(ROOT).as_posix() for path in sorted(ROOT.glob("docs/*.md"))]
    linked = {
        posixpath.normpath(posixpath.join(posixpath.dirname(page), target))
        for page in pages
        for target in re.findall(r"\]\(([^)#\s]+)", (ROOT / page).read_text("utf-8"))
    }
    ours = [
        File(name, str(ROOT), config.site_dir, config.use_directory_urls)
        for name in sorted({*pages, *linked, *config.extra_css})
        if (ROOT / name).is_file() and not name.startswith("..")
    ]
    return Files([file for file in files if file.src_dir != config.docs_dir] + ours)


def on_page_markdown(markdown, page, **_):
    """Add the docstring of every public name to the API page."""
    if page.file.src_uri != "docs/api.md":
        return markdown
    for section, members in groupby(sorted(public_objects(), key=section_order), key=section_of):
        markdown += f"\n\n## {section}\n"
        for member in members:
            markdown += f"\n::: {member.__module__.removeprefix('gnuradio.')}.{member.__name__}\n"
    return markdown


def public_objects():
    """Return the package's names, the filters' shared interface, and what the functions return."""
    named = [getattr(sparls, name) for name in sparls.__all__]
    named += [filters.AdaptiveFilter, filters.make_filter, channels.draw_link]
    returned = [inspect.signature(item).return_annotation for item in named]
    ours = [item for item in returned if getattr(item, "__module__", "").startswith("gnuradio.")]
    return dict.fromkeys(named + ours)


def section_of(member):
    return SECTIONS.get(member.__module__.split(".")[2], "Recordings")


def section_order(member):
    return [*SECTIONS.values(), "Recordings"].index(section_of(member))


def on_page_content(content, page, **_):
    """Turn the equations into MathML, which browsers draw with no script."""

    def mathml(match):
        # The converter knows these two only by other names.
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        latex = latex.replace(r"\arg", r"\operatorname{arg}")
        markup = convert(latex, display="block" if match[1] == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", markup):
            log.warning(f"{page.file.src_uri}: cannot draw {', '.join(unknown)} in {latex}")
        return markup

    pattern = r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, mathml, content, flags=re.DOTALL)
