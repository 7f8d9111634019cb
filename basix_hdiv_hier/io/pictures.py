"""Pictures of fields."""

import numbers
import os
import pathlib
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..fields.broken import projected
from ..fields.probing import Probe
from ..meshes.geometry import Geometry
from ..operators.checks import check_finite, space_of
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere, collective
from . import field_lines
from .charts import new_figure
from .files import writable_folder

_COLOURS = {"magnitude": "|{}|", "curl": "curl {}, normal to the plane", "divergence": "div {}"}


def _streamlines(
    axes: Any, grid: list[np.ndarray], values: np.ndarray, plane: tuple[int, int], ink: str
) -> None:
    # Where the field all but vanishes, its direction is the error's.
    strength = np.nan_to_num(np.linalg.norm(values[..., plane], axis=2))
    faint = max(0.01 * strength.max(), 1e-6 * np.nanmax(np.abs(values)))
    u, v = (np.ma.masked_where(strength <= faint, values[..., i]) for i in plane)
    axes.streamplot(*grid, u, v, color=ink, linewidth=0.5, arrowsize=0.6, density=1.3)


def _plot_lines(
    space: HdivSpace,
    B: fem.Function,
    path: str | os.PathLike,
    title: str,
    count: int,
    body: npt.ArrayLike | None,
) -> None:
    geometry = space.geometry
    if isinstance(count, bool) or not (isinstance(count, numbers.Integral) and count > 0):
        raise ValueError(f"lines must be a positive integer, not {count!r}.")
    inside = np.full(len(geometry.nodes), body is None)
    with collective(space.comm):
        cells = np.asarray([] if body is None else body)
        if cells.size and not (
            cells.ndim == 1
            and cells.dtype.kind in "iu"
            and 0 <= cells.min() <= cells.max() < len(inside)
        ):
            raise ValueError("body must list local cells, as cell_tags.find(tag) does.")
        inside[cells.astype(int)] = True
    if not anywhere(space.comm, inside.any()):
        raise ValueError("body has no cells.")
    writable_folder(space.comm, pathlib.Path(path).parent)
    field_lines.draw(space, B, path, inside[: geometry.num_cells], count, title)


def plot_field(
    B: fem.Function,
    path: str | os.PathLike,
    *,
    colour: str = "magnitude",
    title: str = "",
    plane: tuple[str, float] | None = None,
    pixels: int = 240,
    lines: int | None = None,
    body: npt.ArrayLike | None = None,
) -> None:
    """Draw a field's lines over a colour map, in a file such as a PNG. Call it on every rank.

    Args:
        B: A field in one of our elements, or in stock RT or BDM; or a Lagrange or DG scalar, which
            is drawn with its contours. The real part is drawn.
        path: The file.
        colour: "magnitude", "curl" or "divergence".
        title: The title.
        plane: In 3-D, the slice, such as ("z", 0.5); by default the middle in z. The lines are
            those of the components in the plane.
        pixels: The number of samples along the longer side.
        lines: In 3-D, trace this many field lines through the mesh, in place of a slice.
        body: With those, the local cells that they start in, whose surface is drawn, such as
            `cell_tags.find(1)`. By default that is all of the mesh.
    """
    if colour not in _COLOURS:
        raise ValueError(f"colour must be one of {', '.join(_COLOURS)}, not {colour!r}.")
    scalar = space_of(B).value_size == 1
    space = None if scalar else HdivSpace(B.function_space, conforming=False)
    check_finite(B, "The field")
    geometry = space.geometry if space else Geometry(B.function_space.mesh)
    if lines is not None or body is not None:
        if space is None or geometry.dim != 3 or plane is not None or colour != "magnitude":
            raise ValueError(
                "lines and body are for a vector field in 3-D, with no plane or colour."
            )
        return _plot_lines(space, B, path, title, 40 if lines is None else lines, body)
    if scalar and colour != "magnitude":
        raise ValueError(f"A scalar has no {colour} to draw.")
    low, high = geometry.bounds()
    axis, level = plane or ("z", (low[2] + high[2]) / 2 if geometry.dim == 3 else 0.0)
    if axis not in (("x", "y", "z") if geometry.dim == 3 else ("z",)):
        raise ValueError(f"plane must be like ('z', 0.5), across a 3-D mesh, not {plane!r}.")
    writable_folder(geometry.comm, pathlib.Path(path).parent)
    normal = "xyz".index(axis)
    a, b = (i for i in range(3) if i != normal)
    extent = high - low
    counts = np.maximum(np.round(pixels * extent[[a, b]] / extent[[a, b]].max()), 8).astype(int)
    grid = [low[i] + extent[i] * (np.arange(n) + 0.5) / n for i, n in zip((a, b), counts)]
    x = np.full((counts[1], counts[0], 3), float(level))
    x[..., a], x[..., b] = np.meshgrid(*grid)

    probe = Probe(geometry, x.reshape(-1, 3)[:, : geometry.dim])
    samples = [probe.hdiv(space, B) if space else probe.broken(B)]
    if space and colour != "magnitude":
        rule = geometry.rule(2 * space.degree)
        sample = space.curls(rule) if colour == "curl" else space.divergences(rule)
        at_rule = sample.everywhere(np.real(space.dofs.read(B)))
        samples.append(probe.broken(projected(rule, space.degree, at_rule, colour)))
    values = [np.where(probe.found, v.T, np.nan).T.reshape(*x.shape[:2], -1) for v in samples]
    if np.isnan(values[0]).all():
        raise ValueError(f"The plane {axis} = {level} misses the mesh.")
    style: dict[str, Any]
    if scalar:
        shade, style = values[0][..., 0], {"cmap": "inferno"}
    elif colour == "magnitude":
        shade = np.linalg.norm(values[0], axis=2)
        style = {"cmap": "viridis", "vmin": 0}
    else:
        shade = values[1][..., min(normal, values[1].shape[2] - 1)]
        limit = np.nanquantile(np.abs(shade), 0.998)
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}

    with collective(geometry.comm):
        if geometry.comm.rank == 0:
            figure = new_figure(6.4, 1.0 + 4.6 * min(extent[b] / extent[a], 1.3))
            axes = figure.subplots()
            image = axes.imshow(
                shade, origin="lower", extent=(low[a], high[a], low[b], high[b]), **style
            )
            name = B.name if B.name != "f" else "T" if scalar else "B"
            figure.colorbar(image, label=name if scalar else _COLOURS[colour].format(name))
            if not scalar:
                _streamlines(
                    axes, grid, values[0], (a, b), "white" if colour == "magnitude" else "0.25"
                )
            elif np.nanmax(shade) > np.nanmin(shade):
                axes.contour(*grid, shade, 12, colors="white", linewidths=0.5, linestyles="solid")
            axes.set(
                xlabel="xyz"[a], ylabel="xyz"[b], xlim=(low[a], high[a]), ylim=(low[b], high[b])
            )
            axes.set_title(
                title if geometry.dim == 2 else f"{title} ({axis} = {level:.3g})".strip()
            )
            figure.savefig(path)
