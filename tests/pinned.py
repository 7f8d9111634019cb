"""Numbers that change if any basis function, or the order of the functions, does."""

import numpy as np

import basix_hdiv_hier as hh
from basix_hdiv_hier.elements.spec import MAX_DEGREE, SIMPLICES

POINTS = np.array([[0.1, 0.2, 0.3], [0.55, 0.15, 0.05], [0.07, 0.61, 0.23]])


def _sums(element):
    points = POINTS[:, : element.reference_value_size].copy()
    weights = np.cos(np.arange(element.dim) ** 1.5)
    return (weights @ element.basix_element.tabulate(0, points)[0]).ravel().tolist()


def sample_values():
    result = {}
    for variant, limits in MAX_DEGREE.items():
        for cell, top in limits.items():
            families = (
                ["RT"] if cell not in SIMPLICES else ["BDM", "RT"][: 1 + (variant == "split")]
            )
            cases = [
                (1, {}),
                (3, {}),
                (top, {}),
                (1, {"bubble": True}),
                (3, {"bubble": True}),
                (2, {"interior_degree": 4}),
            ]
            cases += [(3, {"solenoidal": True})] * (variant == "split")
            for family in families:
                for degree, options in cases:
                    element = hh.element(family, cell, degree, variant=variant, **options)
                    result[" ".join([variant, family, cell, str(degree), *options])] = _sums(
                        element
                    )
    return result
