#!/bin/sh
# Encodes a file, deletes 8 bits from every frame, and decodes the original file from the result.
# Usage: pipeline.sh FILE
set -eu
file=${1:?usage: pipeline.sh FILE}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

echo "1. Encode $file"
kdel encode -v "$file" -o "$work/sent.kdel"

echo "2. Delete 8 bits from every frame, the header too"
kdel channel -v -k 8 --per-frame "$work/sent.kdel" -o "$work/received.kdel"

echo "3. Look at the damage"
(cd "$work" && kdel verify sent.kdel received.kdel)

echo "4. Decode, and compare"
kdel decode -v "$work/received.kdel" -o "$work/back"
cmp "$file" "$work/back"
echo "The file came back whole."
