"""The coordinates in which a variable's effects are held, chosen to keep their precision sparse."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse import csgraph

from pymc_exactbox.recognition.graph.nodes import kind


class EffectBasis(NamedTuple):
    """The flattened variable is `matrix` times its effects, whose volume it scales."""

    matrix: sparse.csr_array
    log_volume: float = 0.0


def can_hold_effects(rv: Variable, transform: object) -> bool:
    is_unbounded = transform is None or kind(transform) == "ZeroSumTransform"
    return is_unbounded and rv.type.dtype.startswith("float")


def basis_for(
    rv: Variable, transform: Any, shape: tuple[int, ...], value_of: Callable[[Variable], Any]
) -> EffectBasis:
    if transform is not None:
        return _zero_sum(shape, [axis % len(shape) for axis in transform.zerosum_axes])
    if kind(rv.owner.op) == "ICARRV" and len(shape) == 1:
        neighbours = value_of(rv.owner.op.dist_params(rv.owner)[0])
        return _subtree_sums(sparse.csr_array(neighbours.reshape(shape * 2)))
    return EffectBasis(sparse.eye_array(math.prod(shape), format="csr"))


def _zero_sum(shape: tuple[int, ...], axes: list[int]) -> EffectBasis:
    """Differences of neighbours sum to zero. PyMC's own basis is orthonormal, but dense."""
    factors = [
        sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)
        if axis in axes
        else sparse.eye_array(n)
        for axis, n in enumerate(shape)
    ]
    matrix = sparse.csr_array(functools.reduce(sparse.kron, factors))
    matrix.eliminate_zeros()
    shares = [math.log(shape[axis]) / max(shape[axis] - 1, 1) for axis in axes]
    return EffectBasis(matrix, 0.5 * matrix.shape[1] * sum(shares))


def _subtree_sums(neighbours: sparse.csr_array) -> EffectBasis:
    """Sums over the subtrees of a spanning tree, so that the constrained total is one effect."""
    size = neighbours.shape[0]
    roots = np.unique(csgraph.connected_components(neighbours)[1], return_index=True)[1]
    bridges = np.ones(len(roots) - 1), (roots[:-1], roots[1:])
    joined = neighbours + sparse.csr_array(bridges, shape=(size, size))
    parents = csgraph.breadth_first_order(joined, 0, directed=False)[1]
    children = np.flatnonzero(parents >= 0)
    entries = np.ones(len(children)), (parents[children], children)
    return EffectBasis(
        sparse.eye_array(size, format="csr") - sparse.csr_array(entries, (size,) * 2)
    )
