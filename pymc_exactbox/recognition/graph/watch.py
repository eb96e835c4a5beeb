"""Notice when a model's data change after it was read."""

import hashlib
import weakref
from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from scipy import sparse


def density_containers(model: pm.Model) -> list[SharedVariable]:
    """The data containers that the model's density depends on."""
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return containers_of([*model.basic_RVs, *model.potentials, *data])


def containers_of(variables: Iterable[Variable]) -> list[SharedVariable]:
    inputs = graph_inputs(variables)
    return [x for x in inputs if isinstance(x, SharedVariable) and hasattr(x.type, "dtype")]


class Watch:
    """Call it for the names of the data containers that have changed. It keeps no data alive."""

    def __init__(self, containers: Iterable[SharedVariable] = ()) -> None:
        self._entries = [
            (weakref.ref(container), _hash_of_value(container)) for container in containers
        ]

    def __call__(self) -> tuple[str, ...]:
        alive = ((reference(), digest) for reference, digest in self._entries)
        return tuple(
            sorted(str(x) for x, digest in alive if x is not None and _hash_of_value(x) != digest)
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Watch, ()


def _hash_of_value(container: SharedVariable) -> bytes:
    value = container.get_value(borrow=True)
    parts = (value.data, value.indices, value.indptr) if sparse.issparse(value) else (value,)
    digest = hashlib.sha256(repr(np.shape(value)).encode())
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()
