#!/bin/sh
# Measures how often two schemes fail at three deletion rates, and prints the results as CSV.
# Usage: sweep.sh [TRIALS] > sweep.csv
set -eu
kdel simulate --scheme compact,ladder -n 64 -k 2 --rate 0.005,0.01,0.02 \
    --trials "${1:-1000}" --seed 1 --jobs 0 --format csv
