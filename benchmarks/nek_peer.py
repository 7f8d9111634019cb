"""The 3-D vortex in a case that you have built with Nek5000; docs/performance.md describes it."""

import subprocess

import problems


def vortex(folder):
    """The case must end by printing ENERGY, the time, and the two mean energies."""
    clock = problems.Clock()
    log = subprocess.run(["./nek5000"], cwd=folder, capture_output=True, text=True, check=True)
    result = clock.read()
    energies = log.stdout.rsplit("ENERGY", 1)[1].split()[1:3]
    return result | {"error": problems.vortex_error([float(word) for word in energies])}
