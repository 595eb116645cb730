#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-3.0-or-later
set -euo pipefail

usage="usage: scripts/setup.sh [--dev]

Installs GNU Radio with apt if it is missing, and makes .venv on the Python that imports it.
Safe to repeat. --dev adds what the tests, benchmarks and docs need.
Set PYTHON to choose the interpreter."

case "$*" in
    "") dev=false ;;
    --dev) dev=true ;;
    -h | --help) echo "$usage"; exit 0 ;;
    *) echo "$usage" >&2; exit 2 ;;
esac

cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.."

say() { echo "setup: $*" >&2; }
die() { say "$*"; exit 1; }
have() { command -v "$1" >/dev/null; }
imports() { "$1" -c "import $2" 2>/dev/null; }
numpy_file() { "$1" -c 'import numpy; print(numpy.__file__)' 2>/dev/null; }

# Print the interpreter that imports GNU Radio. It is often not the first python3 on PATH.
gnuradio_python() {
    local candidate candidates=(python3 /usr/bin/python3)
    if have grcc; then
        candidates=("$(sed -n '1s/^#! *\([^ ]*python[^ ]*\).*/\1/p' "$(command -v grcc)")" "${candidates[@]}")
    fi
    if [[ -n ${PYTHON:-} ]]; then candidates=("$PYTHON"); fi
    for candidate in "${candidates[@]}"; do
        if imports "$candidate" gnuradio.gr; then
            "$candidate" -c 'import sys; print(sys._base_executable)'
            return
        fi
    done
    return 1
}

apt_get() {
    local sudo=()
    if ((EUID != 0)); then sudo=(sudo); fi
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300 "$@" >&2
}

# Some releases have no python3-numba, or one that is too old. There pip supplies Numba.
apt_has_numba() {
    local version
    version=$(LC_ALL=C apt-cache policy python3-numba 2>/dev/null | sed -n 's/^ *Candidate: \([0-9]\)/\1/p')
    [[ -n $version ]] && dpkg --compare-versions "$version" ge 0.56
}

install_system_packages() {
    local python missing=()
    if python=$(gnuradio_python); then
        imports "$python" ensurepip || missing+=(python3-venv)
    elif [[ -n ${PYTHON:-} ]]; then
        die "PYTHON=$PYTHON cannot import GNU Radio. Unset PYTHON, or name the interpreter that can."
    elif have grcc; then
        die "GNU Radio is installed but does not import. See why with: /usr/bin/python3 -c 'import gnuradio.gr'
If it names NumPy, remove the copy that pip installed (see docs/install.md)."
    else
        python=/usr/bin/python3
        missing+=(gnuradio gir1.2-gtk-3.0 python3-venv) # Companion needs GTK's bindings
    fi
    if $dev && have apt-get; then
        local tool
        for tool in cmake make gcc git xauth; do have "$tool" || missing+=("$tool"); done
        have xvfb-run || missing+=(xvfb)
        [[ -e /usr/include/stdio.h ]] || missing+=(libc6-dev)
        [[ -e /usr/include/liquid/liquid.h ]] || missing+=(libliquid-dev) # the benchmarks' yardstick
        [[ -e /usr/include/speex/speex_echo.h ]] || missing+=(libspeexdsp-dev) # and their echo canceller
    fi
    # Prefer the distribution's Numba, but a user who lacks only that is not asked for a password.
    if { $dev || ((${#missing[@]})); } && have apt-get && ! imports "$python" numba; then
        if ((${#missing[@]})) || apt_has_numba; then missing+=(python3-numba); fi
    fi
    ((${#missing[@]})) || return 0

    have apt-get || die "there is no apt here. Install the equivalent of: ${missing[*]}"
    ((EUID == 0)) || have sudo || die "there is no sudo here. As root, run: apt-get install ${missing[*]}"
    say "installing with apt: ${missing[*]}"
    apt_get update || say "apt-get update failed; trying the package lists that are here"
    if [[ ${missing[-1]} == python3-numba ]] && ! apt_has_numba; then unset 'missing[-1]'; fi
    apt_get install -y --no-install-recommends "${missing[@]}" ||
        die "apt failed. Mend what it reports above, and run this again."
}

make_venv() {
    local python=$1 aside
    if imports .venv/bin/python "gnuradio.gr, pip" &&
        [[ $(numpy_file .venv/bin/python) == "$(numpy_file "$python")" ]]; then
        return
    fi
    if [[ -e .venv ]]; then
        aside=.venv.old-$(date +%Y%m%d-%H%M%S)
        say ".venv lacks pip, GNU Radio or the system's NumPy; moving it to $aside"
        mv .venv "$aside"
    fi
    say "making .venv on $python, with the system's packages visible"
    "$python" -m venv --system-site-packages .venv
}

install_project() {
    local numpy state extras="" stamp=.venv/sparls-setup
    if $dev; then extras="[dev,dask,docs,bench]"; fi
    numpy=$(.venv/bin/python -c 'import numpy; print(numpy.__version__)')
    state="$PWD $numpy $(cksum <pyproject.toml)"
    if [[ -x .venv/bin/sparls ]] && grep -qsF -- "$state $extras" "$stamp"; then return; fi

    say "installing gr-sparls$extras and its Python packages into .venv; NumPy stays at $numpy"
    echo "numpy==$numpy" >.venv/constraints.txt
    .venv/bin/python -m pip install --quiet --constraint .venv/constraints.txt --editable ".$extras" >&2 ||
        die "pip failed. Mend what it reports above, and run this again."
    echo "$state $extras" >"$stamp"
}

install_system_packages
python=$(gnuradio_python) || die "no Python imports GNU Radio. Set PYTHON to the one that should."
make_venv "$python"
install_project
say "ready: $PWD/.venv/bin/sparls"
