"""Powers, exponentials and logarithms, which only the scales may pass through."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_exactbox.recognition.algebra import forms
from pymc_exactbox.recognition.algebra.forms import CONSTANT, Form, Key, Logarithm, Shape
from pymc_exactbox.recognition.algebra.staging import Deferred, defer, nonzero_along
from pymc_exactbox.recognition.graph.refusals import Unreadable

# Each element of an array of scales costs a term as long as the data.
MAX_SCALES_IN_ARRAY = 256


@dataclass(frozen=True)
class PowerOfSum:
    """A power of a sum of positive monomials, such as ``sqrt(se**2 + tau**2)``."""

    base: Form
    exponent: float

    @property
    def shape(self) -> Shape:
        return self.base.shape


def terms_per_entry(form: Form) -> np.ndarray:
    counts = np.zeros(form.size, dtype=int)
    for matrix in form.terms.values():
        counts += nonzero_along(matrix, 1)
    return counts


def is_monomial(form: Form) -> bool:
    """Whether each entry is at most one monomial in the scales."""
    return form.is_polynomial and (len(form.terms) < 2 or terms_per_entry(form).max() < 2)


def on_support(function: Callable[[np.ndarray], np.ndarray], column: Any) -> Any:
    """Apply a function to the entries of a column that belong to its term."""
    rows = nonzero_along(column, 1)

    def apply(values: np.ndarray) -> np.ndarray:
        result = np.zeros(values.shape)
        result[rows] = function(values[rows])
        return result

    return defer(apply, column, support=rows[:, None].astype(float))


def _not_negative(column: np.ndarray) -> np.ndarray:
    if (column < 0).any():
        raise ValueError("a sum of variances has a negative term")
    return column


def _positive_sum(form: Form) -> Form:
    if not form.is_polynomial or forms.has_sign(form):
        raise Unreadable("a function that is not linear")
    try:
        return Form(form.shape, ((k, on_support(_not_negative, c)) for k, c in form.terms.items()))
    except ValueError:
        raise Unreadable("a function of a difference of scales") from None


def power(value: Form | PowerOfSum, exponent: float) -> Form | PowerOfSum:
    if isinstance(value, PowerOfSum):
        exponent *= value.exponent
        return value.base if exponent == 1 else PowerOfSum(value.base, exponent)
    if exponent == 1:
        return value
    if not is_monomial(value):
        return PowerOfSum(_positive_sum(value), exponent)
    terms: list[tuple[Key, Any]] = [
        ((None, forms.monomial_power(monomial, exponent)), on_support(lambda c: c**exponent, c))
        for (_, monomial), c in value.terms.items()
    ]
    if exponent <= 0:
        at_zero = 1.0 if exponent == 0 else np.inf
        terms.append((CONSTANT, np.where(terms_per_entry(value) == 0, at_zero, 0.0)[:, None]))
    return Form(value.shape, terms)


def times(left: Form | PowerOfSum, right: Form | PowerOfSum) -> Form | PowerOfSum:
    if isinstance(left, PowerOfSum):
        left, right = right, left
    if isinstance(left, Form) and isinstance(right, Form):
        return forms.multiply(left, right)
    if isinstance(left, Form) and isinstance(right, PowerOfSum) and is_monomial(left):
        inside = power(_positive_sum(left), 1 / right.exponent)
        assert isinstance(inside, Form)
        return PowerOfSum(forms.multiply(right.base, inside), right.exponent)
    raise Unreadable("a product with a power of a sum of scales")


def absolute(value: Form | PowerOfSum) -> Form | PowerOfSum:
    if isinstance(value, PowerOfSum):
        return value
    if not is_monomial(value):
        return _positive_sum(value)
    terms = value.terms.items()
    return Form(
        value.shape, (((None, forms.unsigned(m)), on_support(np.abs, c)) for (_, m), c in terms)
    )


def with_rests(form: Form, shares: Container[int]) -> Form:
    """Each ``m - m * share`` as ``m * rest``, so that it is one monomial."""
    terms, merged = dict(form.terms), []
    for (source, monomial), column in form.terms.items():
        share = next((k for k, _ in monomial if k in shares), None)
        if source is not None or share is None or (source, monomial) not in terms:
            continue
        whole = forms.monomial_product(monomial, ((share, -1.0),))
        other = terms.get((None, whole))
        if not (isinstance(column, np.ndarray) and isinstance(other, np.ndarray)):
            continue
        if np.array_equal(-column, other):
            del terms[None, monomial], terms[None, whole]
            rest = forms.monomial_product(whole, ((forms.REST + share, 1.0),))
            merged.append(((None, rest), other))
    return Form(form.shape, [*terms.items(), *merged]) if merged else form


def sign(value: Form | PowerOfSum) -> Form:
    form = value.base if isinstance(value, PowerOfSum) else value
    is_simple = is_monomial(form) and not forms.has_sign(form)
    columns = (form if is_simple else _positive_sum(form)).terms.values()
    return forms.constant(defer(lambda *cs: np.sign(sum(cs)), *columns)).reshape(form.shape)


def logarithm(form: Form) -> Form:
    if not is_monomial(form) or not terms_per_entry(form).all() or forms.has_sign(form):
        raise Unreadable("the logarithm of something other than a power of a scale")
    terms: list[tuple[Key, Any]] = []
    for (_, monomial), column in form.terms.items():
        terms.append((CONSTANT, on_support(np.log, column)))
        rows = nonzero_along(column, 1)[:, None]
        terms.extend(((Logarithm(scale), ()), exponent * rows) for scale, exponent in monomial)
    return Form(form.shape, terms)


def is_log_linear(form: Form) -> bool:
    """Whether it is the logarithm of a monomial."""
    return all(
        not monomial and (source is None or isinstance(source, Logarithm))
        for source, monomial in form.terms
    )


def log_coefficients(form: Form) -> dict[int, Any]:
    """The column that multiplies the logarithm of each scale."""
    terms = form.terms.items()
    return {source.scale: c for (source, _), c in terms if isinstance(source, Logarithm)}


def exponential(form: Form) -> Form:
    columns = dict(sorted(log_coefficients(form).items()))
    if not is_log_linear(form) or any(isinstance(c, Deferred) for c in columns.values()):
        raise Unreadable("an exponential")
    table = np.hstack(list(columns.values()))
    factor = defer(np.exp, form.column())
    parts, left = [Form((form.size, 1))], np.ones(form.size, dtype=bool)
    while left.any():
        exponents = table[left.argmax()]
        if len(parts) > MAX_SCALES_IN_ARRAY or not np.isfinite(exponents).all():
            raise Unreadable("an exponential")
        rows = (table == exponents).all(axis=1)
        monomial = tuple((k, float(a)) for k, a in zip(columns, exponents, strict=True) if a != 0)
        parts.append(forms.constant(rows[:, None], monomial))
        left &= ~rows
    return forms.multiply(forms.add(*parts), forms.constant(factor)).reshape(form.shape)
