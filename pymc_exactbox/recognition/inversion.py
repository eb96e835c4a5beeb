"""From draws of a model's variables back to its effects: the inverse of `Snapshot.values`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.model import Matrix
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Monomial
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.reading import Reading

_MOST_DENSE_ENTRIES = 10_000_000
_DEPENDENT = 1e-10


class _Unmixing(NamedTuple):
    """``inverse @ (variable - known)`` stacks ``monomial * innovations`` for each of `unknown`.

    Those are the number of a block of effects, the monomial, and the block's size.
    """

    name: str
    known: Form
    unknown: list[tuple[int, Monomial, int]]
    inverse: Matrix
    squared: Matrix


class Inversion:
    """Solves for the effects a variable at a time. `is_complete` if these forms fix them all.

    `constrained` names the variables, such as a ZeroSumNormal, that cannot take every value.
    """

    def __init__(self, snapshot: Snapshot, forms: Mapping[str, Form]) -> None:
        self.snapshot = snapshot
        self._solutions: list[_Unmixing] = []
        wanted = {placement.innovations for placement in snapshot.placements}
        before = None
        while wanted and len(wanted) != before:
            before = len(wanted)
            for name, form in forms.items():
                if solution := _solve(name, form, snapshot, wanted):
                    self._solutions.append(solution)
                    wanted -= {source for source, _ in form.terms}
        self.is_complete = not wanted
        self.constrained = {s.name for s in self._solutions if np.less(*s.inverse.shape)}

    def effects(
        self,
        log_variances: np.ndarray,
        values: Mapping[str, np.ndarray],
        signs: np.ndarray | None = None,
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """A (draws, size) array a block, and its squared error if the values' relative one is 1."""
        snapshot, n = self.snapshot, len(log_variances)
        effects: list[Any] = [None] * len(snapshot.placements)
        errors = effects.copy()
        for name, known, unknown, inverse, squared in self._solutions:
            given = snapshot.evaluate(known, log_variances, effects, signs).reshape(n, -1)
            value = values[name].reshape(n, -1)
            solved = (inverse @ (value - given).T).T
            error = (squared @ (value**2 + given**2).T).T
            start = 0
            for i, monomial, size in unknown:
                unit, own = snapshot.placements[i].monomial, slice(start, start + size)
                factor = snapshot.ratio(unit, monomial, log_variances, signs)
                effects[i], errors[i] = solved[:, own] * factor, error[:, own] * factor**2
                start += size
        return effects, errors


def find_inversion(reading: Reading, names: Collection[str]) -> Inversion | None:
    """The way from the variables of these names to the effects, if there is one.

    A linear Deterministic can stand in for a free variable, as Bambi's do for their offsets.
    """
    snapshot, model = reading.snapshot, reading.model
    found = Inversion(snapshot, _named_forms(snapshot, names))
    others = [variable for variable in model.deterministics if variable.name in names]
    if not found.is_complete and others:
        block = whole_block(model)
        linear = {x.name: form for x in others if (form := block.linear_form(x)) is not None}
        found = Inversion(block.snapshot, _named_forms(block.snapshot, names) | linear)
    return found if found.is_complete else None


def _named_forms(snapshot: Snapshot, names: Collection[str]) -> dict[str, Form]:
    pairs = zip(snapshot.names, snapshot.forms, strict=True)
    return {name: form for name, form in pairs if name in names}


def _solve(name: str, form: Form, snapshot: Snapshot, wanted: set[Innovations]) -> _Unmixing | None:
    terms = {key: sparse.csc_array(x) for key, x in form.terms.items() if key[0] in wanted}
    unknown, parts = [], []
    for i, (innovations, columns, _) in enumerate(snapshot.placements):
        own = {key[1]: matrix for key, matrix in terms.items() if key[0] is innovations}
        if not own:
            continue
        used = {m: x if columns is None else x[:, columns] for m, x in own.items()}
        used = {monomial: x for monomial, x in used.items() if x.count_nonzero()}
        if len(used) != 1:
            return None
        ((monomial, part),) = used.items()
        unknown.append((i, monomial, part.shape[1]))
        parts.append(part)
    if not parts or (inverse := _left_inverse(sparse.hstack(parts, format="csc"))) is None:
        return None
    known = Form(form.shape, [term for term in form.terms.items() if term[0] not in terms])
    return _Unmixing(name, known, unknown, inverse, inverse * inverse)


def _left_inverse(matrix: Any) -> Matrix | None:
    rows, columns = matrix.shape
    squares = np.asarray(matrix.multiply(matrix).sum(axis=0)).ravel()
    if columns > rows or not squares.all():
        return None
    if np.bincount(matrix.indices).max() == 1:  # the columns share no row
        return sparse.csr_array(matrix.multiply(1 / squares).T)
    if rows * columns > _MOST_DENSE_ENTRIES:
        return None
    basis, triangle = np.linalg.qr(matrix.toarray())
    if (triangle.diagonal() ** 2 <= _DEPENDENT**2 * squares).any():
        return None
    return linalg.solve_triangular(triangle, basis.T)
