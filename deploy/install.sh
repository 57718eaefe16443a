#!/bin/sh
# From the repository's root: installs rtse into the folder given, with its kernels compiled.
# Any extras follow, as in: sh deploy/install.sh /opt/rtse powsybl,sparkplug
set -eu
[ $# -gt 0 ] || { echo "Give the folder to install into, and then any extras." >&2; exit 2; }
folder=$1
shift
extras=
for extra in $(echo "$*" | tr , ' '); do
    # pip only warns of an extra that does not exist.
    if ! sed -n '/^\[project.optional-dependencies\]/,/^dev /s/ = .*//p' pyproject.toml | grep -vx dev | grep -qxF -- "$extra"; then
        echo "There is no extra '$extra'. docs/deployment.md lists them." >&2
        exit 2
    fi
    extras=${extras:+$extras,}$extra
done
python3 -m venv "$folder"
"$folder/bin/python" -m pip install --quiet --no-cache-dir --constraint deploy/constraints.txt ".${extras:+[$extras]}"
install -m 755 deploy/start.sh "$folder/start"
cp -r simulators/rtse_sim/demo "$folder/demo"
# numba checks its cache against the sources' times, which an image keeps only to the second.
find "$folder"/lib/python*/site-packages/rtse -name '*.py' -exec touch -t 202601010000 {} +
NUMBA_CACHE_DIR="$folder/kernels" "$folder/bin/rtse" compile
chmod -R a+rX "$folder"
