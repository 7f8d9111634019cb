"""What `hdiv-hier conditioning` prints and draws. It needs no DOLFINx."""

import pathlib

from .elements.conditioning import PUBLISHED, paper_condition_numbers, scaled_condition_numbers
from .elements.spec import CELLS, MAX_DEGREE, SIMPLICES
from .io import charts

_TABLES = {
    ("triangle", "cwx"): "Table 5: triangle",
    ("tetrahedron", "cwx"): "Table 6: tetrahedron, first kind",
    ("tetrahedron", "cwx2"): "Table 6: tetrahedron, second kind",
}
_MATRICES = "(u, v)", "(u, v) + (div u, div v)"


def _beside(computed: float, published: float) -> str:
    same = f"{computed:.3e}" == f"{published:.3e}"
    verdict = "match" if same else f"{100 * (computed / published - 1):+.1f} %"
    return f"{computed:10.3e} {published:10.3e} {verdict:>7}"


def _print_tables() -> None:
    for (cell, variant), title in _TABLES.items():
        print(
            f"{title}\n p {'mass':>10} {'published':>10} {'':7} {'stiffness':>10} {'published':>10}"
        )
        for p, published in enumerate(PUBLISHED[cell, variant], start=1):
            computed = paper_condition_numbers(cell, p, variant)
            print(f"{p:2}", *map(_beside, computed, published))
        print()


def _compare(cell: str) -> list[charts.Panel]:
    family, variants = "BDM" if cell in SIMPLICES else "RT", ("split", "cwx", "basix")
    tops = {variant: MAX_DEGREE.get(variant, MAX_DEGREE["split"])[cell] for variant in variants}
    numbers = {
        variant: [scaled_condition_numbers(family, cell, k, variant) for k in range(1, top + 1)]
        for variant, top in tops.items()
    }
    print(f"{family} on a regular {cell}, scaled to a unit diagonal")
    print(
        f"{'':6}{_MATRICES[0]:>27}{_MATRICES[1]:>27}\ndegree"
        + "".join(f"{v:>9}" for v in variants) * 2
    )
    for k in range(max(tops.values())):
        row = (
            f"{numbers[v][k][m]:9.1e}" if k < tops[v] else f"{'-':>9}"
            for m in (0, 1)
            for v in variants
        )
        print(f"{k + 1:6}" + "".join(row))
    print()
    return [
        charts.Panel(
            f"{family} {cell}: {matrix}",
            "degree",
            "condition number",
            {v: (range(1, tops[v] + 1), [n[m] for n in numbers[v]], "o-") for v in variants},
            "semilogy",
        )
        for m, matrix in enumerate(_MATRICES)
    ]


def report(output: pathlib.Path) -> None:
    """Print the paper's tables and the comparison of the bases, and plot the latter."""
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write to the output folder {output}: {error.strerror}.") from error
    _print_tables()
    panels = [panel for cell in CELLS for panel in _compare(cell)]
    try:
        charts.draw(output / "conditioning.png", panels, columns=2)
    except ImportError as error:
        print(f"No plot was drawn. {error}")
    else:
        print(f"The plot is {output / 'conditioning.png'}")
