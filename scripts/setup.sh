#!/bin/sh
# Make a virtual environment with Python 3.12 or later, and install into it.
# Usage: scripts/setup.sh FOLDER PIP_ARGUMENT...    Set PYTHON to choose the interpreter.
set -eu
folder=$1
shift

suitable() {
    "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        suitable "$PYTHON" && echo "$PYTHON"
        return
    fi
    for candidate in python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python; do
        suitable "$candidate" && echo "$candidate" && return
    done
    return 1
}

if ! suitable "$folder/bin/python"; then
    if ! python=$(find_python); then
        echo "bayeshf needs Python 3.12 or later, with its venv module, and none was found." >&2
        echo "Install one (python.org, 'pyenv install 3.12' or 'apt install python3.12-venv')," >&2
        echo "or name one with PYTHON=/path/to/python, and run the command again." >&2
        exit 1
    fi
    "$python" -m venv --clear "$folder"
fi

echo "Installing into $folder. This takes a few minutes, once." >&2
# Without bytecode, importing PyMC takes 11 s wherever Python may not write it later.
"$folder/bin/python" -m pip install --quiet --disable-pip-version-check --compile "$@"
"$folder/bin/python" -m compileall -q bayeshf
