#!/bin/sh
# Encodes many files with 5% parity, verifies them as a cron job would, and decodes them again.
# Usage: batch.sh DIR FILE...
set -eu
dir=${1:?usage: batch.sh DIR FILE...}
shift

kdel encode --parity 5 --output-dir "$dir/protected" "$@"
# With -q, verify prints nothing if all streams are intact. It exits 1 if any is damaged beyond repair.
kdel verify -q "$dir"/protected/*.kdel
kdel decode --output-dir "$dir/restored" --format csv "$dir"/protected/*.kdel
