"""Tensors that are linear in Gaussian innovations, with monomials in the scales as coefficients."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.algebra import matrices
from pymc_exactbox.recognition.algebra.staging import (
    Deferred,
    current,
    defer,
    defer_linear,
    is_zero,
    nonzero_along,
)
from pymc_exactbox.recognition.graph.refusals import Unreadable
from pymc_exactbox.runtime.limits import require_memory

Shape: TypeAlias = tuple[int, ...]

# Sorted pairs (number of a scale, exponent). The base is the scale as declared, or its exponential
# if it is declared as a logarithm; either way it is positive.
Monomial: TypeAlias = tuple[tuple[int, float], ...]
# Added to the number of a scale, these give two more bases: one less a share, and the sign of a
# signed scale. Its own base is then its absolute value.
REST, SIGN = 2**20, 2**21


@dataclass(frozen=True, eq=False)
class Innovations:
    """Independent standard normal numbers, or flat ones, that belong to a variable.

    `hidden` is the root of their hidden variance, if they have one.
    """

    variable: Variable
    size: int
    flat: bool = False
    hidden: Monomial = ()


@dataclass(frozen=True)
class Logarithm:
    """The logarithm of one scale's base."""

    scale: int


@dataclass(frozen=True)
class Unregistered:
    """A random draw that is no variable of the model. Only its shape may be used."""


Key: TypeAlias = tuple[Innovations | Logarithm | Unregistered | None, Monomial]
CONSTANT: Key = (None, ())


class Form:
    """The tensor ``sum(monomial * matrix @ source)``, flattened; the source None is the number 1.

    A matrix may be deferred. It is a dense column unless its source is `Innovations`.
    """

    def __init__(self, shape: Sequence[int], terms: Iterable[tuple[Key, Any]] = ()) -> None:
        self.shape: Shape = tuple(int(length) for length in shape)
        summed: dict[Key, Any] = {}
        for key, matrix in terms:
            if key in summed:
                plus = matrices.design_sum if isinstance(key[0], Innovations) else operator.add
                matrix = defer_linear(plus, summed[key], matrix)
            summed[key] = matrix
        self.terms = {key: matrix for key, matrix in summed.items() if not is_zero(matrix)}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_polynomial(self) -> bool:
        """Whether it depends on the scales alone."""
        return all(source is None for source, _ in self.terms)

    @property
    def is_constant(self) -> bool:
        return all(key == CONSTANT for key in self.terms)

    def column(self, key: Key = CONSTANT) -> Any:
        return self.terms[key] if key in self.terms else np.zeros((self.size, 1))

    def array(self, key: Key = CONSTANT) -> Any:
        """A term's column, in the form's shape."""
        shape = self.shape
        return defer_linear(lambda column: column.reshape(shape), self.column(key))

    def positions(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def reshape(self, shape: Sequence[int]) -> Form:
        return Form(shape, self.terms.items())

    def take(self, positions: Any) -> Form:
        """The entries at these flat positions, in their shape; -1 gives zero."""
        shape = current(positions).shape
        if isinstance(positions, Deferred):
            return Form(shape, ((k, _gather_any(m, positions)) for k, m in self.terms.items()))
        rows = positions.ravel()
        if len(rows) == self.size and np.array_equal(rows, np.arange(self.size)):
            return self.reshape(shape)
        gather = partial(matrices.gather, rows=rows)
        return Form(shape, ((key, defer_linear(gather, m)) for key, m in self.terms.items()))

    def __getitem__(self, index: Any) -> Form:
        return self.take(np.asarray(self.positions()[index]))

    def broadcast(self, shape: Shape) -> Form:
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"shape {self.shape} does not match shape {shape}")
        if self.size == math.prod(shape):
            return self.reshape(shape)
        if self.size == 1:
            return self.take(np.zeros(shape, dtype=np.intp))
        return self.take(np.broadcast_to(self.positions(), shape))

    def apply(self, matrix: Any, shape: Sequence[int]) -> Form:
        """The image under a linear map of the flattened tensor."""
        terms = []
        for key, term in self.terms.items():
            times = matrices.design_product if isinstance(key[0], Innovations) else matrices.product
            terms.append((key, defer_linear(times, matrix, term)))
        return Form(shape, terms)

    def snapshot(self) -> Any:
        """This form with plain matrices, deferred as a whole."""
        shape, keys = self.shape, tuple(self.terms)
        return defer(lambda *ms: Form(shape, zip(keys, ms, strict=True)), *self.terms.values())


def _gather_any(matrix: Any, positions: Deferred) -> Deferred:
    columns, rows = nonzero_along(matrix, 0), positions.value.size
    require_memory(rows, len(columns), "Indexing by a random variable")
    support = np.tile(columns.astype(float), (rows, 1))
    return defer(lambda m, at: matrices.gather(m, at.ravel()), matrix, positions, support=support)


def constant(value: Any, monomial: Monomial = ()) -> Form:
    """An array, deferred or not, times a monomial."""
    if isinstance(value, Deferred) and value.ragged:
        raise Unreadable("an array whose shape depends on a random variable")
    column = defer_linear(lambda x: np.asarray(matrices.dense(x), float).reshape(-1, 1), value)
    return Form(np.shape(current(value)), [((None, monomial), column)])


def log_of(monomial: Monomial, times: float = 1.0) -> Form:
    """The scalar ``times * log(abs(monomial))``."""
    return Form((), (((Logarithm(k), ()), np.array([[times * a]])) for k, a in unsigned(monomial)))


def unsigned(monomial: Monomial) -> Monomial:
    return tuple(pair for pair in monomial if pair[0] < SIGN)


def has_sign(form: Form) -> bool:
    return any(base >= SIGN for _, monomial in form.terms for base, _ in monomial)


def _reduced(pairs: Iterable[tuple[int, float]]) -> Monomial:
    kept = ((base, a if base < SIGN else a % 2) for base, a in pairs)
    monomial = tuple(sorted(pair for pair in kept if pair[1] != 0))
    if any(base >= SIGN and a != 1 for base, a in monomial):
        raise Unreadable("a root of a value that may be negative")
    return monomial


def monomial_product(left: Monomial, right: Monomial) -> Monomial:
    exponents = dict(left)
    for scale, exponent in right:
        exponents[scale] = exponents.get(scale, 0.0) + exponent
    return _reduced(exponents.items())


def monomial_power(monomial: Monomial, power: float) -> Monomial:
    return _reduced((scale, exponent * power) for scale, exponent in monomial)


def add(*forms: Form) -> Form:
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    return Form(shape, (term for form in forms for term in form.broadcast(shape).terms.items()))


def subtract(left: Form, right: Form) -> Form:
    return add(left, multiply(right, constant(-1.0)))


def multiply(left: Form, right: Form) -> Form:
    if not right.is_polynomial or (left.is_polynomial and left.size < right.size):
        left, right = right, left
    if not right.is_polynomial:
        raise Unreadable("a product of two terms that are both random")
    shape = np.broadcast_shapes(left.shape, right.shape)
    left, right = left.broadcast(shape), right if right.size == 1 else right.broadcast(shape)
    products = (
        ((source, monomial_product(first, second)), defer_linear(matrices.scale_rows, m, column))
        for (source, first), m in left.terms.items()
        for (_, second), column in right.terms.items()
    )
    return Form(shape, (term for term in products if not is_zero(term[1])))


def select(forms: Sequence[Form], positions: Any) -> Form:
    """`Form.take` from the forms laid end to end."""
    parts, start = [], 0
    for form in forms:
        parts.append(form.take(defer(_local_positions, positions, start, form.size)))
        start += form.size
    return add(*parts)


def _local_positions(positions: np.ndarray, start: int, size: int) -> np.ndarray:
    return np.where((positions >= start) & (positions < start + size), positions - start, -1)


def concatenate(first: Form, second: Form, axis: int) -> Form:
    positions = np.concatenate([first.positions(), first.size + second.positions()], axis)
    return select([first, second], positions)
