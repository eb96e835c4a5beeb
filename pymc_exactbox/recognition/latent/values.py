"""What a tensor can be, and the arithmetic that keeps it so.

Each kind includes those before it: a NumPy array; `Slotted`, a function of the hyperparameters;
`Affine` in the effects; `Quadratic` in them. `Curved` is a link function of an affine tensor, and
`Blocked` is anything else.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.recognition.latent.tape import ONE, ZERO, Routine, SlotTape

Shape = tuple[int, ...]
_COLUMN_BITS = 28
# Below this size it costs less to compute every element than to keep their structure.
SMALL = 48


@dataclass(frozen=True, eq=False)
class Slotted:
    slots: np.ndarray

    @property
    def shape(self) -> Shape:
        return self.slots.shape


@dataclass(frozen=True, eq=False)
class Affine:
    """A constant `matrix` times atoms, each of which is a slot's value times one column's.

    Column 0 is the number one, and the effects follow. A row of `matrix` is an element.
    """

    matrix: sparse.csr_array
    atoms: np.ndarray
    shape: Shape

    @property
    def slots(self) -> np.ndarray:
        return self.atoms >> _COLUMN_BITS

    @property
    def columns(self) -> np.ndarray:
        return self.atoms & (1 << _COLUMN_BITS) - 1

    @classmethod
    def of(
        cls, rows: np.ndarray, slots: Any, columns: Any, values: np.ndarray, shape: Shape
    ) -> Affine:
        keys = np.broadcast_to(slots << _COLUMN_BITS | columns, rows.shape).astype(np.int64)
        kept = (values != 0) & (keys >> _COLUMN_BITS != ZERO)
        atoms, which = np.unique(keys[kept], return_inverse=True)
        entries = values[kept].astype(float), (rows[kept], which)
        return cls(sparse.csr_array(entries, shape=(math.prod(shape), len(atoms))), atoms, shape)

    def with_matrix(self, matrix: sparse.csr_array, shape: Shape) -> Affine:
        """Without the atoms that it no longer uses."""
        matrix.eliminate_zeros()
        used = np.bincount(matrix.indices, minlength=len(self.atoms)) > 0
        if used.all():
            return Affine(matrix, self.atoms, shape)
        layout = matrix.data, (np.cumsum(used) - 1)[matrix.indices], matrix.indptr
        narrow = sparse.csr_array(layout, shape=(matrix.shape[0], int(used.sum())))
        return Affine(narrow, self.atoms[used], shape)

    def rows(self, which: np.ndarray) -> Affine:
        if which.size == self.matrix.shape[0] and (which.ravel() == np.arange(which.size)).all():
            return replace(self, shape=which.shape)
        return self.with_matrix(self.matrix[which.ravel()], which.shape)


class Product(NamedTuple):
    """Element `owners[i]` gains ``weights[i] * left[i] * right[i]``."""

    left: Affine
    right: Affine
    weights: np.ndarray
    owners: np.ndarray


@dataclass(frozen=True, eq=False)
class Quadratic:
    products: tuple[Product, ...]
    rest: Any
    shape: Shape


@dataclass(frozen=True, eq=False)
class Curved:
    """The same scalar `function` of each element of `inner`."""

    inner: Affine
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> Shape:
        return self.inner.shape


@dataclass(frozen=True, eq=False)
class Blocked:
    """Each of `clashes` is two sets of columns, of which one must be held fixed."""

    clashes: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    has_stray_draw: bool = False


def is_constant(x: Any) -> bool:
    return not isinstance(x, Slotted | Affine | Quadratic | Curved | Blocked)


def has_effects(x: Any) -> bool:
    if isinstance(x, Affine):
        return bool(x.columns.any())
    return isinstance(x, Quadratic | Curved | Blocked)


def shape_of(x: Any) -> Shape:
    return x.shape if hasattr(x, "shape") else np.shape(x)


def positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def blocked(*inputs: Any) -> Blocked:
    """The result of an operation that is not linear in these."""
    earlier = [x for x in inputs if isinstance(x, Blocked)]
    if earlier:
        clashes = {id(clash): clash for x in earlier for clash in x.clashes}
        return Blocked(tuple(clashes.values()), any(x.has_stray_draw for x in earlier))
    if quadratics := [x for x in inputs if isinstance(x, Quadratic)]:
        pairs = [(p.left.columns, p.right.columns) for x in quadratics for p in x.products]
        return Blocked(tuple(pairs))
    curved = [x.inner for x in inputs if isinstance(x, Curved)]
    forms = curved or [x for x in inputs if isinstance(x, Affine) and has_effects(x)]
    return Blocked(tuple((x.columns, x.columns) for x in forms))


def distinct_rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and each row's kind. Kinds are told apart by hashing every bit."""
    matrix.sort_indices()
    mixed = matrix.data.view(np.uint64) + _scrambled(matrix.indices.astype(np.uint64) + 1)
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(_scrambled(mixed))])
    _, first, kinds = np.unique(np.diff(totals[matrix.indptr]), True, True)
    return first, kinds


def _scrambled(x: np.ndarray) -> np.ndarray:
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        x = (x ^ x >> np.uint64(32)) * np.uint64(multiplier)
    return x ^ x >> np.uint64(32)


class Algebra:
    """Arithmetic on those values. It records on `tape` what depends on the hyperparameters."""

    def __init__(self, start: np.ndarray) -> None:
        self.tape, self._start = SlotTape(len(start)), start

    def typical(self, slots: np.ndarray) -> np.ndarray:
        """Their values at the hyperparameters' starting point."""
        return Routine(self.tape, slots)(self._start[None])[0]

    def slots(self, x: Any) -> np.ndarray:
        """Of a value that has no effects."""
        if isinstance(x, Slotted):
            return x.slots
        if is_constant(x):
            return self.tape.constants(x)
        first, kinds = distinct_rows(x.matrix)
        matrix = x.matrix[first]
        slots = self.tape.record(matrix.__matmul__, [x.slots], first.shape)
        return np.where(np.diff(matrix.indptr) == 0, ZERO, slots)[kinds].reshape(x.shape)

    def affine(self, x: Any) -> Affine:
        if isinstance(x, Affine):
            return x
        shape = shape_of(x)
        rows = np.arange(math.prod(shape))
        if isinstance(x, Slotted):
            return Affine.of(rows, x.slots.ravel(), 0, np.ones(len(rows)), shape)
        return Affine.of(rows, ONE, 0, np.asarray(x, dtype=float).ravel(), shape)

    def elementwise(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Any function of values that have no effects, computed once for each distinct case."""
        # PyMC 5 holds a 2 in one byte, and NumPy would take its logarithm in half precision.
        inputs = tuple(np.asarray(x, dtype=float) if is_constant(x) else x for x in inputs)
        if all(map(is_constant, inputs)):
            with np.errstate(all="ignore"):
                return function(*inputs)
        fixed = [is_constant(x) for x in inputs]
        arrays = [np.asarray(x) if is_constant(x) else self.slots(x) for x in inputs]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        flat = [x.ravel() if x.size == 1 else np.broadcast_to(x, shape).ravel() for x in arrays]
        first, cases = _distinct_cases(flat, math.prod(shape))
        flat = [x if x.size == 1 else x[first] for x in flat]
        given = [x[:, None] if is_fixed else None for x, is_fixed in zip(flat, fixed, strict=True)]

        def run(*values: np.ndarray) -> np.ndarray:
            rest = iter(values)
            return function(*(next(rest) if x is None else x for x in given))

        reads = [x for x, is_fixed in zip(flat, fixed, strict=True) if not is_fixed]
        return Slotted(self.tape.record(run, reads, first.shape)[cases].reshape(shape))

    def take(self, x: Any, which: np.ndarray) -> Any:
        """The elements at these flat positions."""
        which = np.asarray(which)
        if isinstance(x, Affine):
            return x.rows(which)
        if isinstance(x, Curved):
            return Curved(x.inner.rows(which), x.function)
        if isinstance(x, Quadratic):
            size, count = math.prod(x.shape), which.size
            layout = np.ones(count), which.ravel(), np.arange(count + 1)
            products = self._moved(sparse.csr_array(layout, shape=(count, size)), x)
            return Quadratic(products, self.take(x.rest, which), which.shape)
        if isinstance(x, Slotted):
            return Slotted(np.asarray(x.slots.ravel()[which]))
        return np.asarray(np.ravel(x)[which])

    def broadcast(self, x: Any, shape: Shape) -> Any:
        if shape_of(x) == shape:
            return x
        return self.take(x, np.broadcast_to(positions(shape_of(x)), shape))

    def linear(self, matrix: sparse.csr_array, x: Any, shape: Shape) -> Any:
        """A constant matrix times the flattened value."""
        if is_constant(x):
            return (matrix @ np.ravel(x).astype(float)).reshape(shape)
        if isinstance(x, Quadratic):
            return Quadratic(self._moved(matrix, x), self.linear(matrix, x.rest, shape), shape)
        form = self.affine(x)
        return self._settled(form.with_matrix(matrix @ form.matrix, shape))

    def _moved(self, matrix: sparse.csr_array, x: Quadratic) -> tuple[Product, ...]:
        products, by_column = [], matrix.tocsc()
        for left, right, weights, owners in x.products:
            entries = by_column[:, owners].tocoo()
            moved = left.rows(entries.col)
            other = moved if right is left else right.rows(entries.col)
            products.append(Product(moved, other, weights[entries.col] * entries.data, entries.row))
        return tuple(products)

    def _settled(self, form: Affine) -> Any:
        if has_effects(form):
            return form
        if (form.slots == ONE).all():
            return form.matrix.sum(axis=1).reshape(form.shape)
        return form if math.prod(form.shape) > SMALL else Slotted(self.slots(form))

    def stack(self, parts: Sequence[Any]) -> Any:
        """The flattened values, end to end."""
        if not any(isinstance(x, Affine | Quadratic) for x in parts):
            return Slotted(np.concatenate([self.slots(x).ravel() for x in parts]))
        sizes = [math.prod(shape_of(x)) for x in parts]
        total, ends = sum(sizes), np.cumsum(sizes)
        result: Any = np.zeros(total)
        for x, size, end in zip(parts, sizes, ends, strict=True):
            place = sparse.eye_array(total, size, k=size - end, format="csr")
            result = self.add(result, self.linear(place, x, (total,)))
        return result

    def add(self, a: Any, b: Any) -> Any:
        if not (isinstance(a, Affine | Quadratic) or isinstance(b, Affine | Quadratic)):
            return _keeping_zeros(self.elementwise(np.add, a, b), _zeros(a) & _zeros(b))
        shape = np.broadcast_shapes(shape_of(a), shape_of(b))
        a, b = self.broadcast(a, shape), self.broadcast(b, shape)
        if isinstance(a, Quadratic) or isinstance(b, Quadratic):
            products = (*getattr(a, "products", ()), *getattr(b, "products", ()))
            rest = self.add(getattr(a, "rest", a), getattr(b, "rest", b))
            return Quadratic(products, rest, shape)
        a, b = self.affine(a), self.affine(b)
        atoms = np.union1d(a.atoms, b.atoms)

        def widened(x: Affine) -> sparse.csr_array:
            indices = np.searchsorted(atoms, x.atoms)[x.matrix.indices]
            layout = x.matrix.data, indices, x.matrix.indptr
            return sparse.csr_array(layout, shape=(x.matrix.shape[0], len(atoms)))

        matrix = widened(a) + widened(b)
        return self._settled(Affine(matrix, atoms, shape).with_matrix(matrix, shape))

    def multiply(self, a: Any, b: Any) -> Any:
        if (has_effects(b) and not has_effects(a)) or is_constant(a):
            a, b = b, a
        shape = np.broadcast_shapes(shape_of(a), shape_of(b))
        if has_effects(b):
            return self._product(a, b, shape)
        if not has_effects(a) and not self._is_worth_keeping_linear(a, b):
            return _keeping_zeros(self.elementwise(np.multiply, a, b), _zeros(a) | _zeros(b))
        if not has_effects(a) and isinstance(b, Affine):
            a, b = b, a
        a = self.broadcast(a, shape)
        b = np.asarray(b, dtype=float) if is_constant(b) else Slotted(self.slots(b))
        b = self.broadcast(b, shape)
        if not isinstance(a, Quadratic):
            return self._scaled(self.affine(a), b)
        products = [
            p._replace(weights=p.weights * b.ravel()[p.owners])
            if is_constant(b)
            else p._replace(left=self._scaled(p.left, self.take(b, p.owners)))
            for p in a.products
        ]
        return Quadratic(tuple(products), self.multiply(a.rest, b), shape)

    @staticmethod
    def _is_worth_keeping_linear(a: Any, b: Any) -> bool:
        """Such as a coefficient times its column of data, whose cross products are then fixed."""
        if is_constant(b) and not np.isfinite(b).all():
            return False
        if isinstance(a, Affine) or isinstance(b, Affine):
            return is_constant(b) or not (isinstance(a, Affine) and isinstance(b, Affine))
        if not (isinstance(a, Slotted) and is_constant(b) and np.size(b) > SMALL):
            return False
        return np.squeeze(b).ndim == 1 and len(np.unique(a.slots)) <= SMALL

    def _product(self, a: Any, b: Any, shape: Shape) -> Quadratic | Blocked:
        if isinstance(a, Quadratic) or isinstance(b, Quadratic):
            return blocked(a, b)
        size = math.prod(shape)
        left = replace(self.broadcast(a, shape), shape=(size,))
        right = left if b is a else replace(self.broadcast(b, shape), shape=(size,))
        product = Product(left, right, np.ones(size), np.arange(size))
        return Quadratic((product,), np.zeros(shape), shape)

    def _scaled(self, form: Affine, factor: Any) -> Affine:
        matrix = form.matrix
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        if is_constant(factor):
            layout = matrix.data * factor.ravel()[rows], matrix.indices.copy(), matrix.indptr.copy()
            return form.with_matrix(sparse.csr_array(layout, shape=matrix.shape), form.shape)
        factors = factor.slots.ravel()
        if len(factors) and factors[0] != ZERO and (factors == factors[0]).all():
            slots = self.tape.products(form.slots, np.full(len(form.atoms), factors[0]))
            atoms = slots << _COLUMN_BITS | form.columns
            if (np.diff(atoms) > 0).all():
                return Affine(matrix, atoms, form.shape)
        kept = factors[rows] != ZERO
        rows, which = rows[kept], matrix.indices[kept]
        slots = self.tape.products(form.slots[which], factors[rows])
        return Affine.of(rows, slots, form.columns[which], matrix.data[kept], form.shape)

    def total(self, x: Any, axes: Sequence[int] | None = None) -> Any:
        shape = shape_of(x)
        axes = list(range(len(shape)) if axes is None else axes)
        if not shape:
            return x
        moved = np.moveaxis(positions(shape), axes, range(-len(axes), 0))
        kept = moved.shape[: moved.ndim - len(axes)]
        if isinstance(x, Slotted) and moved.size <= SMALL:
            reads = x.slots.ravel()[moved].reshape(math.prod(kept), -1)
            return Slotted(self.tape.record(lambda terms: terms.sum(axis=1), [reads], kept))
        count = math.prod(kept)
        starts = np.arange(count + 1) * (moved.size // max(count, 1))
        layout = np.ones(moved.size), moved.ravel(), starts
        return self.linear(sparse.csr_array(layout, shape=(count, moved.size)), x, kept)


def _zeros(x: Any) -> Any:
    if isinstance(x, Affine):
        return (np.diff(x.matrix.indptr) == 0).reshape(x.shape)
    return x.slots == ZERO if isinstance(x, Slotted) else np.asarray(x) == 0


def _keeping_zeros(x: Any, zeros: np.ndarray) -> Any:
    return Slotted(np.where(zeros, ZERO, x.slots)) if isinstance(x, Slotted) else x


def _distinct_cases(flat: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    arrays = [x for x in flat if x.size > 1]
    if size == 0 or any((x[1:] > x[:-1]).all() for x in arrays):
        return np.arange(size), np.arange(size)
    first, cases = np.zeros(1, int), np.zeros(size, int)
    for x in arrays:
        keys = x if x is arrays[0] else cases * size + np.unique(x, return_inverse=True)[1]
        _, first, cases = np.unique(keys, return_index=True, return_inverse=True)
    return first, cases
