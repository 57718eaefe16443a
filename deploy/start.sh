#!/bin/sh
# numba reads a cache only where it can also write, as it must on another type of processor.
set -eu
here=$(dirname "$0")
export NUMBA_CACHE_DIR="${CACHE_DIRECTORY:-${TMPDIR:-/tmp}}/kernels" MPLCONFIGDIR="${TMPDIR:-/tmp}/matplotlib"
[ -d "$NUMBA_CACHE_DIR" ] || cp -r "$here/kernels" "$NUMBA_CACHE_DIR"
exec "$here/bin/rtse" "$@"
