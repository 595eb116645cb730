#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-3.0-or-later
# Set up if need be, then run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.."

scripts/setup.sh --dev
export OPENBLAS_NUM_THREADS=1 # the test processes already fill the cores
.venv/bin/python tests/compile_kernels.py
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
