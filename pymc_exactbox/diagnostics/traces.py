"""Read draws from a trace.

InferenceData, DataTree, Dataset and dict are all mappings, so nothing here needs ArviZ.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_exactbox.diagnostics.rows import listed
from pymc_exactbox.model import Scale
from pymc_exactbox.model.pairs import PairScale
from pymc_exactbox.model.parameters import axis_values
from pymc_exactbox.model.scales import couplings_of

TraceLike = Mapping[Any, Any]

_SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_NAMES_LISTED = 30
# Along an axis. Draws that went through a text file or a float32 may round past a prior's end.
_JOINT_ROUNDING = 1e-3
_ROUNDING = 1e-4


class ShapeMismatchError(ValueError):
    """A variable has one shape in the trace and another in the model."""


def find_group(trace: TraceLike, name: str) -> Mapping[str, Any]:
    """One group of a trace, which is empty if the trace has none of that name."""
    found = trace.get(name)
    return found if isinstance(found, Mapping) else {}


def find_posterior(trace: TraceLike) -> Mapping[str, Any]:
    if not isinstance(trace, Mapping):
        raise TypeError(
            "the trace must be an InferenceData, a DataTree, a Dataset, a DataFrame or a dict of "
            f"(chain, draw) arrays, not {type(trace).__name__}"
        )
    if isinstance(trace.get("posterior"), Mapping):
        return trace["posterior"]
    if len(trace) == 0:
        raise ValueError("the trace is empty")
    if all(isinstance(trace[name], Mapping) for name in trace):
        raise ValueError(f"the trace has no posterior group. It has: {_listed(trace)}")
    return trace


def read_draws(
    trace: TraceLike, scales: Sequence[Scale], var_names: Mapping[str, str]
) -> np.ndarray:
    """The declared value in the place of each scale, with shape (chain, draw, scale)."""
    posterior = find_posterior(trace)
    columns = []
    sources = [scale.source for scale in scales]
    for scale, source in zip(scales, sources, strict=True):
        indices = [other.index for other in sources if other.variable == source.variable]
        shape = tuple(max(positions) + 1 for positions in zip(*indices, strict=True))
        if isinstance(scale, PairScale):
            columns.append(_read_pair_scale(posterior, scale, shape, var_names))
        else:
            columns.append(_read_scale(posterior, scale, shape, var_names))
    if len({column.shape for column in columns}) > 1:
        shapes = ", ".join(f"{s.name} {c.shape}" for s, c in zip(sources, columns, strict=True))
        raise ValueError(f"the trace's variables differ in shape (chain, draw): {shapes}")
    declared = np.stack(columns, axis=-1)
    _require_in_order(scales, declared)
    return declared


def _require_in_order(scales: Sequence[Scale], declared: np.ndarray) -> None:
    """The limits that the priors set on several scales together."""
    if not couplings_of(scales):
        return
    values = axis_values(scales, declared)
    points = np.stack([s.coordinate.on_axis(values[..., k]) for k, s in enumerate(scales)], axis=-1)
    for scale in scales:
        for prior, of in scale.couplings:
            with np.errstate(invalid="ignore"):
                w = of(points)
            is_outside = (w < prior.lower - _JOINT_ROUNDING) | (w > prior.upper + _JOINT_ROUNDING)
            fault = "values outside its prior's support, given the other scales"
            require_none(is_outside, scale.source.name, fault)


def _read_pair_scale(
    posterior: Mapping[str, Any],
    scale: PairScale,
    shape: tuple[int, ...],
    aliases: Mapping[str, str],
) -> np.ndarray:
    """From the packed factor, where the trace has that."""
    name = aliases.get(scale.packed, scale.packed)
    if not name or name not in posterior:
        values = _read_scale(posterior, scale, (2, 2) if len(shape) == 2 else shape, aliases)
        whole = aliases.get(scale.variable, scale.variable)
        if scale.index == (1, 0) and whole in posterior and scale.name not in aliases:
            _require_correlation(by_chain_and_draw(posterior[whole], whole, (2, 2)), whole)
        return values
    values = scale.from_packed(by_chain_and_draw(posterior[name], name, (3,)).astype(float))
    _require_possible(values, name, scale)
    return values


def _require_correlation(matrices: np.ndarray, name: str) -> None:
    """One entry is audited, so the other three must follow from it."""
    rho = matrices[..., 1, 0]
    expected = np.where(np.eye(2, dtype=bool), 1.0, rho[..., None, None])
    is_matrix, is_root = (
        (np.abs(x - expected) <= _ROUNDING).all(axis=(-2, -1))
        for x in (matrices, matrices @ matrices.swapaxes(-2, -1))
    )
    is_root &= (np.abs(matrices[..., 0, 1]) <= _ROUNDING) & (matrices[..., 1, 1] >= 0)
    fault = "matrices that are neither a correlation matrix nor its Cholesky factor"
    require_none(~(is_matrix | is_root), name, fault)


def _read_scale(
    posterior: Mapping[str, Any], scale: Scale, shape: tuple[int, ...], var_names: Mapping[str, str]
) -> np.ndarray:
    # An element of an array may also stand alone, as in a table with a column "sigma[a]".
    source = scale.source
    wanted, index = source.variable, source.index
    if source.name in var_names or (source.name in posterior and wanted not in var_names):
        wanted, index, shape = source.name, (), ()
    name = var_names.get(wanted, wanted)
    if name not in posterior:
        raise ValueError(
            f"the trace has no variable {name!r}, which the audit needs for the model's "
            f"{source.name}. It has: {_listed(posterior)}. If it is there under another name, pass "
            f"var_names={{{wanted!r}: 'that name'}}."
        )
    values = np.moveaxis(by_chain_and_draw(posterior[name], name, shape), (0, 1), (-2, -1))[index]
    values = values.astype(float)
    _require_possible(values, name, scale)
    return values


def by_chain_and_draw(variable: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    leading = [dim for dim in _SAMPLE_DIMS if dim in getattr(variable, "dims", ())]
    if leading:
        variable = variable.transpose(*leading, ...)
    try:
        values: np.ndarray = np.asarray(variable)
        if values.dtype.kind not in "biuf" or np.ma.is_masked(variable):
            values = np.ma.filled(np.ma.asarray(variable, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name!r} in the trace is not an array of numbers with shape (chain, draw)"
        ) from None
    if values.size == 0:
        raise ValueError(f"the trace is empty: {name!r} has no draws")
    n_leading = len(leading) or min(values.ndim - len(shape), 2)
    own_shape = values.shape[n_leading:]
    if n_leading < 1 or not (own_shape == shape or (own_shape, shape) == ((1,), ())):
        expected = ", ".join(map(str, ("chain", "draw", *shape)))
        raise ShapeMismatchError(
            f"{name!r} has shape {values.shape} in the trace, but the model needs ({expected})"
        )
    return values.reshape(-1, values.shape[n_leading - 1], *shape)


def _require_possible(values: np.ndarray, name: str, scale: Scale) -> None:
    if scale.is_signed:
        values = np.abs(values)
    elif scale.parameter:
        least, most = scale.parameter.link.range
        require_none(~np.isfinite(values), name, "NaN or infinite values")
        return require_none(
            (values < least) | (values > most), name, f"values outside {least:g} to {most:g}"
        )
    x, prior = scale.coordinate.on_axis(values), scale.prior
    low, high = np.sort(scale.declared([prior.lower, prior.upper]))
    least, most = scale.coordinate.range
    faults = {
        "NaN values": np.isnan(values),
        "infinite values": np.isinf(values),
        f"negative values, though {scale.name} must be positive": (values < 0) & (least == 0),
        f"values outside the range of {scale.name}, {least:g} to {most:g}": (
            (values < least - _ROUNDING) | (values > most + _ROUNDING)
        ),
        f"values outside the support of {scale.name}'s prior, {low:.6g} to {high:.6g}": (
            (x < prior.lower - _ROUNDING) | (x > prior.upper + _ROUNDING)
        ),
    }
    for fault, where in faults.items():
        require_none(where, name, fault)


def require_none(where: np.ndarray, name: str, fault: str) -> None:
    if where.any():
        chain, draw = np.argwhere(where)[0]
        raise ValueError(
            f"{name!r} in the trace holds {fault}: {where.sum():,} of {where.size:,} draws, "
            f"the first at chain {chain}, draw {draw}"
        )


def _listed(variables: Mapping[str, Any]) -> str:
    return listed([str(name) for name in variables], _MOST_NAMES_LISTED)
