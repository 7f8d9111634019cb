#!/usr/bin/env bash
# Inside the image: run every demo and case in serial and on two ranks, the long ones coarsely.
set -euo pipefail
[ "$(id -u)" != 0 ] || { echo "The image must not run as root." >&2; exit 1; }

cases=(
    "induction" "hump -n 16" "field-loop -n 8" "box-decay" "l-shape" "ball -n 3" "roberts -n 4"
    "manufactured -n 8" "alfven-wave" "hartmann -n 12" "orszag-tang -n 12"
    "conditions -n 8" "cavity -n 12" "cylinder -n 4" shercliff hunt shercliff-5000 hunt-5000
    thick-wall fringe "vacuum --degree 3" "alpha-squared --degree 3" dudley-james roberts-modes
    tearing convection heated-cavity bubble
)
for launcher in "" "mpiexec -n 2"; do
    for script in "$(dirname "$0")"/demos/*.py; do
        echo "== $launcher $script"
        $launcher python3 "$script"
    done
    for case in "${cases[@]}"; do
        echo "== $launcher hdiv-hier demo $case"
        $launcher hdiv-hier demo $case --check
    done
done
