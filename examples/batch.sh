#!/bin/sh
# Protect many files, check them as a cron job would, and restore them.  Usage: batch.sh DIR FILE...
set -eu
dir=${1:?usage: batch.sh DIR FILE...}
shift

kdel encode --parity 5 --output-dir "$dir/protected" "$@"
# Silent if all are intact; exits 1 if any is lost.
kdel verify -q "$dir"/protected/*.kdel
kdel decode --output-dir "$dir/restored" --format csv "$dir"/protected/*.kdel
