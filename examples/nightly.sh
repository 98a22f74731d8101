#!/bin/sh
# A nightly check of a tree. It prints nothing while all is well, so cron sends mail only when there is news:
#   30 3 * * *  sh nightly.sh /home/me/photos
set -e
tree=${1:?give a directory}

# New and edited files get a fresh sidecar. Damage leaves a file's time alone, so its sidecar stays.
kdel protect -rq --update "$tree"

# What is damaged is repaired, and the damaged version kept beside it. What is beyond repair gives exit 1.
kdel repair -rq "$tree"
