"""The basis of each element, and changes of basis between elements.

Every element's space lies in a whole split element, its host. Coefficients in the host's basis
are the common coordinates, and dropping some of them is a projection that commutes with div.
"""

import dataclasses
import functools

import numpy as np

from . import reference
from .basis import BUBBLE, DIVERGENCE_BUBBLE, EXTRA, INTERIOR, Basis, Label
from .paper import extra_bubble, paper_basis
from .spec import SIMPLICES, Spec
from .split import split_basis


def host_of(spec: Spec) -> tuple[str, int]:
    """The family and degree of the smallest whole space that holds the element."""
    if not spec.bubble:
        return spec.family, spec.interior_degree
    family = "BDM" if spec.cell in SIMPLICES else "RT"
    return family, extra_bubble(spec.cell, spec.interior_degree)[0]


def expand_in(basis: Basis, fields: np.ndarray) -> np.ndarray:
    """The coefficients, `[field, function]`, of fields that lie in the span of a basis."""
    flat = reference.embed(basis.cell, fields, basis.superdegree).reshape(len(fields), -1)
    q, r = np.linalg.qr(basis.fields.reshape(len(basis.fields), -1).T)
    return np.linalg.solve(r, q.T @ flat.T).T


def _truncate(basis: Basis, spec: Spec) -> Basis:
    def keep(label: Label) -> bool:
        if spec.solenoidal and label.group == DIVERGENCE_BUBBLE:
            return False
        return label.facet == INTERIOR or label.degree <= spec.degree

    return basis.subset(basis.where(keep))


def _split_part(spec: Spec) -> Basis:
    """The split functions that span the element, apart from its extra bubble."""
    return _truncate(split_basis(spec.family, spec.cell, spec.interior_degree), spec)


def _shared_with(host: Basis, spec: Spec) -> np.ndarray:
    """A mask of the host's functions that lie in the element's space."""
    keys = {label.key for label in _split_part(spec).labels}
    return host.where(lambda label: label.key in keys)


@functools.cache
def basis_of(spec: Spec) -> Basis:
    """The element's basis functions, in Basix's order of degrees of freedom."""
    if spec.variant == "split":
        basis = _split_part(spec)
    else:
        basis = _truncate(paper_basis(spec.cell, spec.interior_degree, spec.variant), spec)
    if not spec.bubble:
        return basis
    degree, chi = extra_bubble(spec.cell, spec.interior_degree)
    group = BUBBLE
    if spec.variant == "split":
        # Less its part in the rest of the space, it has an orthonormal divergence like the others.
        host = split_basis(host_of(spec)[0], spec.cell, degree)
        weights = expand_in(host, chi[None])[0] * ~_shared_with(host, spec)
        weights /= np.linalg.norm(weights[host.where(lambda f: f.group == DIVERGENCE_BUBBLE)])
        chi, group = np.tensordot(weights, host.fields, 1), DIVERGENCE_BUBBLE
    fields = reference.embed(spec.cell, basis.fields, degree)
    basis = dataclasses.replace(basis, superdegree=degree, fields=fields)
    return basis.extended(Label(INTERIOR, degree, group, EXTRA, degree), chi)


def shared_functions(first: Spec, second: Spec) -> tuple[list[int], list[int]]:
    """The positions, in two elements of one variant, of the functions that both have."""
    position = {label.key: j for j, label in enumerate(basis_of(second).labels)}
    keys = [label.key for label in basis_of(first).labels]
    shared = [i for i, key in enumerate(keys) if key in position]
    return shared, [position[keys[i]] for i in shared]


def restriction(spec: Spec, host: Basis) -> np.ndarray:
    """The rows that pick the element's space out of a larger host's coefficients.

    Returns:
        `[function, host function]`, for the functions of the split element with that space.
    """
    rows = np.eye(len(host.labels))[_shared_with(host, spec)]
    if spec.bubble:
        chi = expand_in(host, basis_of(spec.replace(variant="split")).fields[-1:])
        rows = np.vstack([rows, chi * host.where(lambda f: f.group == DIVERGENCE_BUBBLE)])
    return rows


def conversion(
    source: Spec, source_fields: np.ndarray, target: Spec, fields: np.ndarray
) -> np.ndarray:
    """The matrix, `[source function, target function]`, of the projection between two elements.

    It is exact on what the target holds, and drops the other split coefficients. The two arrays
    are the elements' basis functions, which need only span the spaces that the specs name.
    """
    family, degree = max(host_of(source), host_of(target), key=lambda h: (h[1], h[0] == "BDM"))
    host = split_basis(family, source.cell, degree)
    rows = restriction(target, host).T
    given, wanted = (expand_in(host, functions) @ rows for functions in (source_fields, fields))
    # A function has no part on another facet; keep rounding from giving it one.
    before, after = basis_of(source).facets, basis_of(target).facets
    return np.linalg.solve(wanted.T, given.T).T * ((before[:, None] == after) | (after == INTERIOR))


def paper_bubble_in(spec: Spec, fields: np.ndarray) -> np.ndarray:
    """The coefficients of the paper's one bubble in the basis `fields` of the space of `spec`."""
    degree, chi = extra_bubble(spec.cell, spec.interior_degree if spec.bubble else spec.degree)
    lower_family = spec.cell in SIMPLICES and spec.family == "RT"
    if not spec.bubble and (spec.solenoidal or degree + lower_family > spec.interior_degree):
        raise ValueError(
            "The element does not hold the paper's bubble: create it with bubble=True."
        )
    return expand_in(dataclasses.replace(basis_of(spec), fields=fields), chi[None])[0]
