"""One number of a trace as a linear function of the effects."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.model.pinning import Contrast
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.algebra import contractions, forms, matrices
from pymc_exactbox.recognition.algebra.forms import CONSTANT, Form
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.graph.nodes import quoted
from pymc_exactbox.recognition.graph.watch import Watch, containers_of
from pymc_exactbox.recognition.reading import Reading
from pymc_exactbox.recognition.source import SourceModel
from pymc_exactbox.recognition.whole_draws import WholeDraws


class LinearValue(NamedTuple):
    """`watch` names the data that it was made from, if they have changed since."""

    offset: float
    contrast: Contrast
    watch: Watch


def find_linear_value(reading: Reading, name: str) -> LinearValue | None:
    """By the name that ArviZ gives it, such as "b[age]". None if the model has no such variable."""
    model, snapshot = reading.model, reading.snapshot
    if (variable := _variable_of(reading, name)) is None:
        return None
    named = dict(zip(snapshot.names, snapshot.forms, strict=True))
    form, watch = named.get(variable.name), Watch()
    if form is None:
        if reading.watch():
            raise ValueError(
                f"The model's data have changed, so {name!r} is no longer this certificate's. Call "
                "certify again."
            )
        if added := [x for x in (*model.basic_RVs, *model.potentials) if x not in reading.factors]:
            raise ValueError(
                f"The model has gained {quoted(added)} since it was certified. Call certify again "
                f"to ask about {name!r}."
            )
        block, watch = whole_block(model), Watch(containers_of([variable]))
        form, snapshot = block.linear_form(variable), block.snapshot
    else:
        form = _as_traced(reading, variable.name, named)
    value = form and _as_linear(snapshot, _element(reading, variable.name, form, name))
    if not value:
        raise ValueError(
            f"{name!r} is not a coefficient: it is not a fixed, linear function of the Gaussian "
            "effects, as a standardised effect or a ratio is not. summary() gives its quantiles "
            "from exact draws."
        )
    return LinearValue(*value, watch)


def find_coefficient_weights(reading: WholeDraws, name: str) -> tuple[float, np.ndarray] | None:
    """An offset, and a weight for each of the reading's columns. None as above."""
    if (variable := _variable_of(reading, name)) is None:
        return None
    if variable.name in reading.forms:
        form = _element(
            reading, variable.name, _as_traced(reading, variable.name, reading.forms), name
        )
        terms = {key: matrices.dense(x).ravel() for key, x in form.terms.items() if key != CONSTANT}
        weights = [
            None if unit else reading.weights_of(source, row)
            for (source, unit), row in terms.items()
        ]
        if weights and not any(x is None for x in weights):
            return form.column().item(), np.sum(np.array(weights), axis=0)
    raise ValueError(
        f"{name!r} is not a plain coefficient. Beside a correlation, a length-scale or its like, "
        "only those have proved intervals. summary() gives its quantiles from exact draws."
    )


def _variable_of(reading: SourceModel, name: str) -> Variable | None:
    variables = [*reading.model.free_RVs, *reading.model.deterministics]
    matches = [x for x in variables if name == x.name or name.startswith(f"{x.name}[")]
    return max(matches, key=lambda x: len(x.name), default=None)


def _as_traced(reading: SourceModel, variable: str, named: Mapping[str, Form]) -> Form:
    """Bambi shifts its intercept."""
    form = named[variable]
    for intercept, slope, means in (
        frontends.intercept_shifts(reading.bambi_model) if reading.bambi_model else ()
    ):
        if intercept == variable:
            shift = forms.multiply(named[slope].reshape((len(means),)), forms.constant(means))
            form = forms.subtract(form, contractions.total(shift))
    return form


def _element(reading: SourceModel, variable: str, form: Form, name: str) -> Form:
    if form.size == 1 and name == variable:
        return form
    names = list(_element_names(reading, variable, form.shape))
    if name not in names:
        raise ValueError(
            f"{name!r} is not one number. Name an element of {variable!r}, such as {names[:1]}."
        )
    return form.take(np.array(names.index(name)))


def _element_names(reading: SourceModel, variable: str, shape: tuple[int, ...]) -> Iterator[str]:
    model = reading.model
    dims = list(model.named_vars_to_dims.get(variable) or [None] * len(shape))
    labels = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
    order = list(range(len(dims)))
    if reading.bambi_model is not None and None not in dims:
        order = [dims.index(dim) for dim in frontends.bambi_order(reading.bambi_model, dims)]
    for at in itertools.product(*labels):
        yield f"{variable}[{', '.join(str(at[axis]) for axis in order)}]" if at else variable


def _as_linear(snapshot: Snapshot, form: Form) -> tuple[float, Contrast] | None:
    offset, contrast = 0.0, {}
    for (source, monomial), matrix in form.terms.items():
        row = matrices.dense(matrix).ravel()
        if source is None and not monomial:
            offset = row.item()
            continue
        blocks = [(i, x) for i, x in enumerate(snapshot.placements) if x.innovations is source]
        if not blocks:
            return None
        for i, (_, columns, unit) in blocks:
            if (weights := row if columns is None else row[columns]).any():
                if unit != monomial:
                    return None
                contrast[i] = weights
    return (offset, contrast) if contrast else None
