#!/bin/sh
# Updates an old copy of a file by sending only the new version's sidecar: kdel repairs the differences as if they were
# damage. The sender does not need to know what the old copy contains.
set -e
cd "$(mktemp -d)"

seq 1000000 > old.txt
sed -e '1000d' -e '500000s/.*/a changed line/' -e '900000a\
a new line' old.txt > new.txt

# On the machine that has the new version:
kdel protect -k 20 new.txt

# On the machine that has the old copy, and has received only new.txt.kfix:
kdel repair old.txt --sidecar new.txt.kfix -o updated.txt
cmp new.txt updated.txt && echo "up to date, for $(wc -c < new.txt.kfix) bytes in the place of $(wc -c < new.txt)"
rm -r "$PWD"
