#!/bin/sh
# From the repository's root: installs rtse into the folder given, with its kernels compiled.
set -eu
python3 -m venv "$1"
"$1/bin/python" -m pip install --quiet --no-cache-dir --constraint deploy/constraints.txt .
install -m 755 deploy/start.sh "$1/start"
cp -r simulators/rtse_sim/demo "$1/demo"
# numba checks its cache against the sources' times, which an image keeps only to the second.
find "$1"/lib/python*/site-packages/rtse -name '*.py' -exec touch -t 202601010000 {} +
NUMBA_CACHE_DIR="$1/kernels" "$1/bin/rtse" compile
chmod -R a+rX "$1"
