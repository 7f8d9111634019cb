"""Pictures of fields."""

import os
import pathlib

import numpy as np
from dolfinx import fem

from ..fields.broken import projected
from ..fields.probing import Probe
from ..operators.checks import check_finite, space_of
from ..operators.hdiv_space import HdivSpace
from ..parallel import collective
from .charts import new_figure
from .files import writable_folder

_COLOURS = {"magnitude": "|{}|", "curl": "curl {}, normal to the plane", "divergence": "div {}"}


def plot_field(
    B: fem.Function,
    path: str | os.PathLike,
    *,
    colour: str = "magnitude",
    title: str = "",
    plane: tuple[str, float] | None = None,
    pixels: int = 240,
) -> None:
    """Draw a field's lines over a colour map, in a file such as a PNG. Call it on every rank.

    Args:
        B: A field in one of our elements, or in stock RT or BDM. The real part is drawn.
        path: The file.
        colour: "magnitude", "curl" or "divergence".
        title: The title.
        plane: In 3-D, the slice, such as ("z", 0.5); by default the middle in z. The lines are
            those of the components in the plane.
        pixels: The number of samples along the longer side.
    """
    if colour not in _COLOURS:
        raise ValueError(f"colour must be one of {', '.join(_COLOURS)}, not {colour!r}.")
    space = HdivSpace(space_of(B), conforming=False)
    check_finite(B, "The field")
    geometry, (low, high) = space.geometry, space.geometry.bounds()
    axis, level = plane or ("z", (low[2] + high[2]) / 2 if geometry.dim == 3 else 0.0)
    if axis not in (("x", "y", "z") if geometry.dim == 3 else ("z",)):
        raise ValueError(f"plane must be like ('z', 0.5), across a 3-D mesh, not {plane!r}.")
    writable_folder(space.comm, pathlib.Path(path).parent)
    normal = "xyz".index(axis)
    a, b = (i for i in range(3) if i != normal)
    extent = high - low
    counts = np.maximum(np.round(pixels * extent[[a, b]] / extent[[a, b]].max()), 8).astype(int)
    lines = [low[i] + extent[i] * (np.arange(n) + 0.5) / n for i, n in zip((a, b), counts)]
    x = np.full((counts[1], counts[0], 3), float(level))
    x[..., a], x[..., b] = np.meshgrid(*lines)

    probe = Probe(geometry, x.reshape(-1, 3)[:, : geometry.dim])
    samples = [probe.hdiv(space, B)]
    if colour != "magnitude":
        rule = geometry.rule(2 * space.degree)
        sample = space.curls(rule) if colour == "curl" else space.divergences(rule)
        at_rule = sample.everywhere(np.real(space.dofs.read(B)))
        samples.append(probe.broken(projected(rule, space.degree, at_rule, colour)))
    values = [np.where(probe.found, v.T, np.nan).T.reshape(*x.shape[:2], -1) for v in samples]
    if np.isnan(values[0]).all():
        raise ValueError(f"The plane {axis} = {level} misses the mesh.")
    if colour == "magnitude":
        shade = np.linalg.norm(values[0], axis=2)
        style = {"cmap": "viridis", "vmin": 0}
    else:
        shade = values[1][..., min(normal, values[1].shape[2] - 1)]
        limit = np.nanquantile(np.abs(shade), 0.998)
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}

    with collective(space.comm):
        if space.comm.rank == 0:
            figure = new_figure(6.4, 1.0 + 4.6 * min(extent[b] / extent[a], 1.3))
            axes = figure.subplots()
            image = axes.imshow(
                shade, origin="lower", extent=(low[a], high[a], low[b], high[b]), **style
            )
            figure.colorbar(image, label=_COLOURS[colour].format("B" if B.name == "f" else B.name))
            # Where the field all but vanishes, its direction is the error's.
            strength = np.nan_to_num(np.hypot(values[0][..., a], values[0][..., b]))
            faint = max(0.01 * strength.max(), 1e-6 * np.nanmax(np.abs(values[0])))
            u, v = (np.ma.masked_where(strength <= faint, values[0][..., i]) for i in (a, b))
            ink = "white" if colour == "magnitude" else "0.25"
            axes.streamplot(*lines, u, v, color=ink, linewidth=0.5, arrowsize=0.6, density=1.3)
            axes.set(
                xlabel="xyz"[a], ylabel="xyz"[b], xlim=(low[a], high[a]), ylim=(low[b], high[b])
            )
            axes.set_title(
                title if geometry.dim == 2 else f"{title} ({axis} = {level:.3g})".strip()
            )
            figure.savefig(path)
