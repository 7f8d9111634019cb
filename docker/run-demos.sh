#!/usr/bin/env bash
# Inside the image: run every demo and case on two ranks, some coarsely, and the main one in serial.
set -euo pipefail
[ "$(id -u)" != 0 ] || { echo "The image must not run as root." >&2; exit 1; }

cases=(
    "induction" "hump -n 16" "field-loop -n 8" "box-decay" "l-shape" "ball -n 3" "roberts -n 4"
    "manufactured -n 8" "alfven-wave" "hartmann -n 12" "orszag-tang -n 12"
    "conditions -n 8" "cavity -n 12" "cylinder -n 4" shercliff hunt shercliff-5000 hunt-5000
    thick-wall fringe vacuum alpha-squared dudley-james roberts-modes
    tearing convection heated-cavity bubble
)
timed() {
    echo "== $*"
    SECONDS=0
    "$@"
    echo "$SECONDS s"
}

timed hdiv-hier demo --check
for case in "${cases[@]}"; do
    timed mpiexec -n 2 hdiv-hier demo $case --check
done
for script in "$(dirname "$0")"/demos/*.py; do
    timed mpiexec -n 2 python3 "$script"
done
