#!/bin/sh
# Lints and tests the scripts in bench/trex and bench/nics, with tools from PyPI that it keeps under target/.
set -eu
cd "$(dirname "$0")/../.."

venv=$(realpath -m "${CARGO_TARGET_DIR:-target}/trex")
if ! cmp -s bench/trex/requirements.txt "$venv/requirements.txt"; then
    python3 -c 'import ensurepip' 2>/dev/null || .ci/install python3-venv
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement bench/trex/requirements.txt
    cp bench/trex/requirements.txt "$venv"
fi

cd bench
export PATH="$venv/bin:$PATH" PYTHONDONTWRITEBYTECODE=1
ruff format --check --no-cache
ruff check --no-cache
(cd nics && mypy --config-file ../pyproject.toml --cache-dir "$venv/mypy" --exclude test_compare . ../trex)
if python -c 'import imp' 2>/dev/null; then
    pytest
else
    echo "SKIPPED the TRex tests: TRex's library needs Python 3.11 or older" >&2
fi
