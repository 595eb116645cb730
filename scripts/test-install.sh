#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-3.0-or-later
# Install by every route into temporary folders, and test each installed copy. Downloads packages.
set -euo pipefail

exec "$(dirname "${BASH_SOURCE[0]}")/test.sh" -m install --dist loadfile --timeout 900 tests/install "$@"
