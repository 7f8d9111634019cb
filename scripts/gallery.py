"""Draw docs/images/gallery.png: one function of each group, in each basis."""

import pathlib

import numpy as np
from matplotlib.figure import Figure

import basix_hdiv_hier as hh

ROWS = [
    ("split", "BDM", "triangle"),
    ("cwx", "BDM", "triangle"),
    ("split", "RT", "quadrilateral"),
    ("cwx", "RT", "quadrilateral"),
]

figure = Figure(figsize=(10, 10), dpi=80, layout="constrained")
for row, (variant, family, cell) in zip(figure.subplots(len(ROWS), 4), ROWS):
    element = hh.element(family, cell, 3, variant=variant)
    groups = list(dict.fromkeys(element.dof_groups))
    members = [np.flatnonzero(element.dof_groups == group) for group in groups]
    picks = [members[0][0], members[1][1], members[2][0], members[-1][-1]]
    lattices = []
    for n in (40, 10):
        grid = np.indices((n + 1, n + 1)).reshape(2, -1).T
        lattices.append(grid[(grid.sum(axis=1) <= n) | (cell != "triangle")] / n)
    fine, coarse = (element.basix_element.tabulate(1, points) for points in lattices)
    for axes, i in zip(row, picks):
        divergence = fine[1, :, i, 0] + fine[2, :, i, 1]
        limit = max(np.abs(divergence).max(), 1e-6) * 1.3
        axes.tripcolor(
            *lattices[0].T, divergence, shading="gouraud", cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        arrows = coarse[0, :, i] / np.abs(coarse[0, :, i]).max()
        axes.quiver(*lattices[1].T, *arrows.T, scale=11, pivot="middle")
        axes.set_title(f"{variant}, degree {element.dof_degrees[i]}\n{element.dof_groups[i]}")
        axes.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.08, 1.08))
        axes.set_axis_off()
figure.savefig(pathlib.Path(__file__).parents[1] / "docs/images/gallery.png")
