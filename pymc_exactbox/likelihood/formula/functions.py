"""The functions that a formula can call, with R's names and meanings.

A missing number is NaN, a missing truth value is masked, and a missing label has the code -1.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulae.transforms import Polynomial
from numpy.typing import ArrayLike
from scipy import interpolate, special

from pymc_exactbox.likelihood.formula.labels import (
    CONTRASTS,
    Contrast,
    Labels,
    as_labels,
    places,
    spelled,
)
from pymc_exactbox.likelihood.formula.limits import require
from pymc_exactbox.likelihood.formula.slips import not_numeric
from pymc_exactbox.likelihood.messages import check_choice, listed, warn
from pymc_exactbox.runtime.limits import require_memory

_WIDTH = "columns, intervals or values from one function"
_DEGREE = "degrees in a polynomial or spline"


def numeric(value: ArrayLike | Labels) -> np.ndarray:
    if isinstance(value, Labels):
        raise ValueError(not_numeric(value))
    return np.ma.filled(np.asanyarray(value).astype(float, copy=False), np.nan)


def logical(truth: ArrayLike, is_unknown: ArrayLike) -> np.ndarray:
    return np.ma.masked_array(truth, np.broadcast_to(is_unknown, np.shape(truth)), dtype=bool)


def is_na(value: ArrayLike | Labels) -> np.ndarray:
    if isinstance(value, Labels):
        return value.codes < 0
    return np.ma.getmaskarray(np.asanyarray(value)) | pd.isna(np.asarray(value))


def _count(name: str, value: Any, least: int, limit: str = _WIDTH) -> int:
    if np.ndim(value) or not value >= least or (math.isfinite(value) and value % 1):
        raise ValueError(f"{name} must be a whole number of at least {least}")
    require(value, limit)
    return int(value)


def _list(values: ArrayLike) -> list[Any]:
    return np.ravel(values).tolist()


# Transforms of numbers. Their constants come from `known`, the finite values in the fitted data.


def scale(
    known: np.ndarray, x: np.ndarray, center: float = True, scale: float = True
) -> np.ndarray:
    middle = known.mean() if center is True else float(center)
    spread = math.sqrt(np.sum((known - middle) ** 2) / max(len(known) - 1, 1))
    return (x - middle) / (spread if scale is True else float(scale) or 1.0)


def center(known: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - known.mean()


def poly(known: np.ndarray, x: np.ndarray, degree: int = 1, raw: bool = False) -> np.ndarray:
    degree, basis = _count("the degree", degree, 1, _DEGREE), Polynomial()
    if not raw and degree >= len(np.unique(known)):
        raise ValueError("the degree must be less than the number of distinct values")
    basis(known, degree, raw)
    return basis.eval(x)


def _splines(
    known: np.ndarray, n_inner: int, knots: ArrayLike | None, ends: ArrayLike, degree: int
) -> tuple[interpolate.BSpline, np.ndarray]:
    """All the B-splines, and their two ends. The default knots are quantiles."""
    low, high = ends = np.sort(numeric(ends))
    if knots is None:
        shares = np.linspace(0.0, 1.0, n_inner + 2)[1:-1]
        knots = np.quantile(known[(known >= low) & (known <= high)], shares)
    inner = np.sort(np.ravel(numeric(knots)))
    if not (low < high and np.all((inner >= low) & (inner <= high))):
        raise ValueError(
            f"the knots must lie between two different ends, here {low:g} and {high:g}"
        )
    require(len(inner), _WIDTH)
    require_memory(len(known), len(inner) + degree + 1, "The spline")
    # A knot on an end only adds a spline that is zero throughout.
    before, after = np.sum(inner == low), np.sum(inner == high)
    inside = inner[before : len(inner) - after]
    choice = np.eye(len(inside) + degree + 1, len(inner) + degree + 1, before)
    sequence = np.concatenate([[low] * (degree + 1), inside, [high] * (degree + 1)])
    return interpolate.BSpline(sequence, choice, degree), ends


def bs(
    known: np.ndarray,
    x: np.ndarray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: float | None = None,
    boundary_knots: ArrayLike | None = None,
) -> np.ndarray:
    degree = _count("the degree", degree, 0, _DEGREE)
    least = degree + bool(intercept)
    if boundary_knots is None:
        low = known.min() if lower_bound is None else lower_bound
        boundary_knots = [low, known.max() if upper_bound is None else upper_bound]
    n_inner = 0 if df is None else _count("df", df, least) - least
    return _splines(known, n_inner, knots, boundary_knots, degree)[0](x)[:, int(not intercept) :]


def ns(
    known: np.ndarray,
    x: np.ndarray,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> np.ndarray:
    """The cubic splines that do not bend at the ends, and that go on from there in lines."""
    least, first = 1 + bool(intercept), int(not intercept)
    n_inner = 0 if df is None else _count("df", df, least) - least
    given = [known.min(), known.max()] if boundary_knots is None else boundary_knots
    splines, ends = _splines(known, n_inner, knots, given, 3)
    unbent = np.linalg.qr(splines(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
    nearest = np.clip(x, *ends)
    return (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1))[:, first:] @ unbent


def cut(
    known: np.ndarray,
    x: np.ndarray,
    breaks: ArrayLike,
    labels: ArrayLike | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Labels | np.ndarray:
    edges = np.sort(np.ravel(numeric(breaks)))
    if len(edges) == 1:
        edges = np.linspace(known.min(), known.max(), _count("breaks", edges[0], 2) + 1)
        edges[[0, -1]] += np.ptp(known) * np.array([-1e-3, 1e-3])
    require(len(edges) - 1, _WIDTH)
    if not np.all(edges[1:] > edges[:-1]):
        raise ValueError("the breaks must all differ")
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    for digits in range(min(_count("dig.lab", dig_lab, 1), 17), 18):
        texts = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if include_lowest:
        end = 0 if right else len(names) - 1
        codes[x == edges[0 if right else -1]], names[end] = end, f"[{names[end][1:-1]}]"
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    return _named(Labels("", codes, pd.Index(names)), labels, ordered_result)


# Functions of labels. `known` holds the labels in the fitted data.


def _named(x: Labels, labels: ArrayLike | None, ordered: bool) -> Labels:
    if labels is not None:
        if np.size(labels) != len(x.levels):
            raise ValueError(f"there are {len(x.levels)} levels, but {np.size(labels)} labels")
        x = x.recoded(*pd.factorize(pd.Index(map(spelled, _list(labels)))))
    return replace(x, cells=None, contrast=Contrast("poly" if ordered else "treatment"))


def _among(x: Labels, levels: list[Any]) -> Labels:
    return x.recoded(places(levels, x.levels.tolist()), pd.Index(levels))


def _like(known: Labels, x: Labels) -> Labels:
    """Codes as in the fit, and further ones for levels that it did not see."""
    if x is known:
        return x
    x = x.on()
    unseen = x.levels[places(known.levels.tolist(), x.levels.tolist()) < 0]
    return _among(x, known.levels.tolist() + unseen.tolist())


def _as_fitted(known: Labels, x: Labels) -> Labels:
    x = _like(known, x)
    if len(x.levels) > len(known.levels):
        unseen = listed(x.levels[len(known.levels) :])
        raise ValueError(f"{x.name} has levels that the fit did not see: {unseen}")
    return x


def factor(
    known: Labels,
    x: Labels,
    levels: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    ordered: bool = False,
) -> Labels:
    if levels is not None:
        x = _among(x, list(dict.fromkeys(map(spelled, _list(levels)))))
    else:
        x = x.on() if labels is None else _as_fitted(known.on(), x)
    return _named(x, labels, ordered or known.contrast.kind == "poly")


def ordered(
    known: Labels, x: Labels, levels: ArrayLike | None = None, labels: ArrayLike | None = None
) -> Labels:
    return factor(known, x, levels, labels, True)


def relevel(known: Labels, x: Labels, ref: str | int) -> Labels:
    """A number is the level of that name if there is one, and else a place among the levels."""
    levels = (x := _like(known, x)).levels.tolist()
    (place,) = places(levels, [ref])
    place = ref - 1 if place < 0 and isinstance(ref, int) else place
    if not 0 <= place < len(levels):
        raise ValueError(f"the baseline {ref!r} is not among {listed(levels)}")
    return replace(_among(x, [levels.pop(place), *levels]), cells=None)


def C(known: Labels, x: Labels, contr: Contrast | str | None = None, base: Any = None) -> Labels:
    if isinstance(contr, str):
        check_choice("the contrast", name := contr.removeprefix("contr."), CONTRASTS)
        contr = Contrast(name)
    if not isinstance(contr := x.contrast if contr is None else contr, Contrast):
        raise ValueError(f"the contrast must be one of {listed(f'contr.{c}' for c in CONTRASTS)}")
    return replace(x, cells=None, contrast=contr if base is None else _treatment(base=base))


def _contrast(kind: str, n: Any = None) -> Contrast:
    return Contrast(kind)


def _treatment(n: Any = None, base: int = 1) -> Contrast:
    return Contrast("treatment", _count("base", base, 1) - 1)


def dummy(known: Labels, x: Labels, levelstokeep: ArrayLike | None = None) -> pd.DataFrame:
    levels = known.levels.tolist()
    wanted = levels[1:] if levelstokeep is None else _list(levelstokeep)
    if not wanted or np.any((codes := places(levels, wanted)) < 0):
        raise ValueError(f"the levels to keep must be among {listed(levels)}")
    require(len(wanted), _WIDTH)
    require_memory(len(x.codes), len(wanted), "The indicators")
    rows = _as_fitted(known, x).codes[:, None]
    return pd.DataFrame(np.where(rows < 0, np.nan, rows == codes), columns=map(spelled, wanted))


def level_numbers(known: Labels, x: Labels) -> np.ndarray:
    """R's `as.numeric`: the numbers that text spells, or the places of a factor's levels."""
    spelt = pd.to_numeric(pd.Series(x.texts(), dtype=object), errors="coerce").to_numpy(float)
    if known.cells is not None:
        if np.isnan(spelt).any():
            raise ValueError(
                f"{not_numeric(x)} To number its levels, write as.numeric(factor(...))."
            )
        return np.append(spelt, np.nan)[x.codes]
    if x is known and np.isfinite(spelt).all() and np.any(spelt != np.arange(len(spelt)) + 1):
        warn(
            f"{x.name} is categorical, so as in R its numbers are 1, 2, ... and not its labels "
            f"{listed(x.levels, 3)}. For those, write as.numeric(as.character({x.name}))."
        )
    codes = _as_fitted(known, x).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


def as_character(known: Labels, x: Labels) -> Labels:
    text = pd.Series(x.values(), dtype=object).map(spelled, na_action="ignore")
    return replace(as_labels(x.name, text), cells=text)


def ifelse(test: ArrayLike, yes: ArrayLike | Labels, no: ArrayLike | Labels) -> np.ndarray:
    test, sides = numeric(test), [v.values() if isinstance(v, Labels) else v for v in (yes, no)]
    kinds = {np.asarray(side).dtype.kind for side in sides}
    first, second = (np.asarray(v, object) if kinds & set("OUM") else numeric(v) for v in sides)
    chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, first, second))
    return logical(chosen == 1, np.isnan(chosen)) if kinds == {"b"} else chosen


def is_in(x: ArrayLike | Labels, table: ArrayLike) -> np.ndarray:
    if isinstance(x, Labels):
        return np.append(places(_list(table), x.levels.tolist()) >= 0, False)[x.codes]
    return np.isin(numeric(x), numeric(table))


def seq(start: float, to: float, by: float = 1.0, length_out: int | None = None) -> np.ndarray:
    if length_out is not None:
        return np.linspace(start, to, _count("length.out", length_out, 1))
    by = math.copysign(by, to - start)
    require(abs((to - start) / by), _WIDTH)
    return start + by * np.arange(math.floor((to - start) / by + 1e-10) + 1)


def _log(x: np.ndarray, base: float = math.e) -> np.ndarray:
    return np.log(x) / math.log(base)


def _quantile(x: np.ndarray, probs: Any = (0.0, 0.25, 0.5, 0.75, 1.0)) -> np.ndarray:
    return np.quantile(x, probs)


def _join(*values: ArrayLike) -> np.ndarray:
    require(sum(map(np.size, values)), _WIDTH)
    return np.concatenate([np.ravel(value) for value in values])


def _bind(*columns: np.ndarray) -> np.ndarray:
    require(len(columns), _WIDTH)
    return np.column_stack(np.broadcast_arrays(*columns))


_AS_IN_NUMPY = "exp expm1 log2 log10 log1p sqrt abs sign floor trunc sin cos tan sinh cosh tanh"
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{"log": _log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ceiling": np.ceil},
    **{"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "ifelse": np.where},
    **{"pmin": np.minimum, "pmax": np.maximum, "offset": np.asarray, "as.integer": np.trunc},
    **{"plogis": special.expit, "qlogis": special.logit, "as.numeric": np.asarray},
    **{"pnorm": special.ndtr, "qnorm": special.ndtri, "as.double": np.asarray},
    **{"c": _join, "cbind": _bind, "seq": seq},
    "round": lambda x, digits=0, decimals=0: np.round(x, int(digits or decimals)),
}
OF_ANY_VALUES: dict[str, Callable[..., Any]] = {
    **{"I": lambda x: x, "is.na": is_na, "ifelse": ifelse},
    **{f"contr.{kind}": partial(_contrast, kind) for kind in CONTRASTS},
    "contr.treatment": _treatment,
    "Treatment": lambda reference=None: _by_level("treatment", reference),
    "Sum": lambda omit=None: _by_level("Sum", omit),
}
OF_NUMBERS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (scale, center, poly, bs, ns, cut)
}
OF_LABELS: dict[str, Callable[..., Any]] = {
    **{"factor": factor, "ordered": ordered, "as.ordered": ordered, "relevel": relevel},
    **{"C": C, "as.factor": C, "dummy": dummy, "as.character": as_character},
}
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{"mean": lambda x: x.mean(), "median": lambda x: np.median(x), "sum": lambda x: x.sum()},
    **{"min": lambda x: x.min(), "max": lambda x: x.max()},
    **{"sd": lambda x: x.std(ddof=1), "var": lambda x: x.var(ddof=1)},
    "range": lambda x: np.array([x.min(), x.max()]),
    "quantile": _quantile,
}


def _by_level(kind: str, level: object) -> Contrast:
    return Contrast(kind, None if level is None else spelled(level))
