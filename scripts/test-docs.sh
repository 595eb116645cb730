#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-3.0-or-later
# Run the manual's Python snippets, then build the site into build/site. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.."

scripts/test.sh -m docs tests/docs "$@"
.venv/bin/python -m mkdocs build
