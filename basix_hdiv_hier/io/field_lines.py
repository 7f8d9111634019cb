"""Field lines through a 3-D mesh, and a picture of them around a body."""

import os
from typing import Any

import numpy as np
from dolfinx import fem

from ..elements import reference
from ..fields.probing import Probe
from ..operators.hdiv_space import HdivSpace
from ..parallel import collective
from .charts import new_figure

#: The steps across the body, and the most along a line in each direction.
_ACROSS, _MOST = 30, 120
#: The side of the view, in sizes of the body.
_VIEW = 2.2


def surface(space: HdivSpace, body: np.ndarray) -> np.ndarray:
    """That of the cells in a mask, on every rank, as small `[polygon, corner, direction]`."""
    geometry, cell = space.geometry, space.geometry.cell
    cells, facets = np.nonzero(body[:, None] & (geometry.facets.both_sides(body[:, None]) == 1))
    parts = 1 if geometry.affine else 4
    origins = np.argwhere(np.ones((parts, parts)))[:, None]
    patches = origins + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    if cell == "tetrahedron":
        patches = np.concatenate([patches[:, [0, 1, 3]], patches[:, [1, 2, 3]]])
        patches = patches[patches.sum(axis=2).max(axis=1) <= parts]
    points = reference.facet_points(cell, patches.reshape(-1, 2) / parts)
    x = geometry.coordinates(points.reshape(-1, 3), cells).reshape(len(cells), 3, *points.shape[:2])
    polygons = x[np.arange(len(cells)), :, facets].mT.reshape(-1, patches.shape[1], 3)
    return np.concatenate(space.comm.allgather(polygons))


def seeds(
    space: HdivSpace, B: fem.Function, body: np.ndarray, corners: np.ndarray, count: int
) -> np.ndarray:
    """Points of the body, the likelier the stronger the field is."""
    rng = np.random.default_rng(0)
    x = rng.uniform(corners.min(axis=0), corners.max(axis=0), (2000 + 20 * count, 3))
    strength = np.linalg.norm(Probe(space.geometry, x).hdiv(space, B, ~body), axis=1)
    if not strength.any():
        raise ValueError("The field is zero in the body, so it has no lines to draw.")
    count = min(count, int(np.count_nonzero(strength)))
    return rng.choice(x, count, False, strength / strength.sum())


def trace(
    space: HdivSpace, B: fem.Function, start: np.ndarray, step: float, box: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`[step, line, direction]` both ways from some points by the midpoint rule, and |B| there.

    Both are NaN once a line has left the mesh or the box.
    """
    signs = np.repeat([[step], [-step]], len(start), axis=0)
    points, strengths = (
        np.full((_MOST, len(signs), 3), np.nan),
        np.full((_MOST, len(signs)), np.nan),
    )
    x, going = np.vstack([start, start]), np.arange(len(signs))

    def field(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = Probe(space.geometry, x).hdiv(space, B)
        size = np.linalg.norm(values, axis=1, keepdims=True)
        return values / np.where(size > 0, size, 1), size[:, 0]

    for i in range(_MOST):
        direction, size = field(x)
        kept = (size > 0) & ((box[0] <= x) & (x <= box[1])).all(axis=1)
        x, direction, going = x[kept], direction[kept], going[kept]
        if len(going) == 0:
            break
        points[i, going], strengths[i, going] = x, size[kept]
        middle = field(x + signs[going] * direction / 2)[0]
        x = x + signs[going] * np.where(middle.any(axis=1, keepdims=True), middle, direction)
    return points, strengths


def draw(
    space: HdivSpace,
    B: fem.Function,
    path: str | os.PathLike,
    body: np.ndarray,
    count: int,
    title: str,
) -> None:
    polygons = surface(space, body)
    corners, (low, high) = polygons.reshape(-1, 3), space.geometry.bounds()
    if len(corners) == 0:
        corners = np.array([low, high])
    centre, size = (corners.min(axis=0) + corners.max(axis=0)) / 2, np.ptp(corners, axis=0).max()
    box = np.maximum(low, centre - _VIEW * size / 2), np.minimum(high, centre + _VIEW * size / 2)
    points, strengths = trace(space, B, seeds(space, B, body, corners, count), size / _ACROSS, box)
    segments = np.stack([points[:-1], points[1:]], axis=2)
    drawn = np.isfinite(segments).all(axis=(2, 3))
    with collective(space.comm):
        if space.comm.rank == 0:
            figure = new_figure(6.4, 5.6)
            from matplotlib import colormaps
            from matplotlib.colors import ListedColormap, LogNorm
            from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

            axes, top = (
                figure.add_subplot(projection="3d", computed_zorder=False),
                np.nanmax(strengths),
            )
            if len(polygons):
                axes.add_collection(
                    Poly3DCollection(
                        polygons, facecolors="0.75", linewidths=0, alpha=0.22, shade=True
                    )
                )
            norm = LogNorm(max(np.nanmin(strengths), top / 300) / 1.01, top)
            lines = Line3DCollection(
                segments[drawn],
                array=strengths[1:][drawn],
                cmap=ListedColormap(colormaps["plasma"](np.linspace(0.8, 0, 256))),
                norm=norm,
                linewidths=0.8,
            )
            axes.add_collection(lines)
            axes.set(**{f"{a}lim": ends for a, ends in zip("xyz", np.transpose(box))}, title=title)
            axes.set(xlabel="x", ylabel="y", zlabel="z")
            sides = box[1] - box[0]  # Their corners may be cut off, unless the body fills them.
            axes.set_box_aspect(sides, zoom=min(1.35, sides.max() / size) if len(polygons) else 0.9)
            axes.axis(not len(polygons))
            figure.colorbar(lines, shrink=0.7, label=f"|{'B' if B.name == 'f' else B.name}|")
            figure.savefig(path)
