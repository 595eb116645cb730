#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-3.0-or-later
# Set up if need be, then run `sparls demo` with these arguments.
set -euo pipefail
root=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")

"$root/scripts/setup.sh"
exec "$root/.venv/bin/sparls" demo "$@"
