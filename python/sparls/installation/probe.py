# SPDX-License-Identifier: GPL-3.0-or-later
"""A script that describes the interpreter that runs it, as one line of JSON.

Its arguments are the modules to try. It may run on a Python that cannot import this package.
"""

import inspect
import json
import site
import sys
from contextlib import suppress
from importlib import import_module, metadata, util


def try_import(name: str) -> dict[str, str]:
    try:
        module = import_module(name)
    except Exception as error:  # a broken binary package can raise anything
        lines = str(error).strip().splitlines() or [""]
        return {"error": f"{type(error).__name__}: {lines[0]}"}
    version = module.version() if name == "gnuradio.gr" else getattr(module, "__version__", "")
    return {"version": str(version), "file": getattr(module, "__file__", None) or ""}


def describe(names: list[str]) -> dict[str, object]:
    facts: dict[str, object] = {
        "executable": sys.executable,
        "version": "{}.{}".format(*sys.version_info),
        "prefix": sys.prefix,
        "user_site": site.getusersitepackages() if site.ENABLE_USER_SITE else "",
        "numpy_versions": [found.version for found in metadata.distributions(name="numpy")],
    }
    with suppress(Exception):
        spec = util.find_spec("gnuradio.sparls")
        facts["sparls_origin"] = (spec and spec.origin) or ""
    facts["modules"] = {name: try_import(name) for name in names}
    with suppress(Exception):
        gr = import_module("gnuradio.gr")
        try:
            settings = import_module("gnuradio.grc.core.Config")
        except OSError as error:  # from 3.10.11 on, this import makes the user's block folder
            facts["unwritable"] = f"{error.filename}: {error.strerror}"
            raise
        # conda-forge's builds also want the prefix.
        offered = {"version": gr.version(), "prefs": gr.prefs(), "install_prefix": gr.prefix()}
        wanted = inspect.signature(settings.Config).parameters
        config = settings.Config(**{name: offered[name] for name in offered.keys() & wanted})
        facts["user_blocks"] = config.hier_block_lib_dir
        facts["block_paths"] = config.block_paths
    with suppress(Exception):
        import_module("gi").require_version("Gtk", "3.0")
        facts["has_gtk"] = True
    return facts


if __name__ == "__main__":
    print("\n" + json.dumps(describe(sys.argv[1:])))
