"""Give each distinct variance an axis, and carry the priors of the declared scales over to them.

Let w be the log of each declared scale, or the log odds of a share. Each axis is linear in w, but
for a multiple of log(1 + exp w) of the share. So the way back has the same form, and a constant
Jacobian.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.model import KNOWN, Curve, LogPrior, Scale
from pymc_exactbox.model.combinations import Combination, collected, is_exact
from pymc_exactbox.model.scales import Coupling, Derived, Link
from pymc_exactbox.recognition.algebra.forms import REST, SIGN, Monomial
from pymc_exactbox.recognition.algebra.staging import defer
from pymc_exactbox.recognition.graph.nodes import quoted
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.variables.scale_variables import Declared

# The exponents are small fractions, so a weight this near a multiple of 1/64 is one, rounded.
_ZERO = 1e-13
_MOST_JOINED = 8


def variables_in(declared: Sequence[Declared], *monomials: Monomial) -> set[Variable]:
    return {declared[base % REST].variable for monomial in monomials for base, _ in monomial}


def _snapped(weights: np.ndarray) -> np.ndarray:
    nearest = np.round(64 * weights) / 64
    return np.where(np.abs(weights - nearest) < _ZERO, nearest, weights)


class AxisLayout:
    """`variances` has a variable for each monomial that is one of its variances.

    `logs` has the log of each base, and `signs` the axis of each base that is a sign. Unless
    `may_join`, each variance must be a power of one scale.
    """

    def __init__(
        self, declared: Sequence[Declared], variances: Mapping[Monomial, Variable], may_join: bool
    ) -> None:
        self._declared, self._owners = declared, variances
        order = sorted(range(len(declared)), key=lambda k: declared[k].is_hidden)
        self._axis = {k: axis for axis, k in enumerate(order)}
        self._share = self._find_share()
        # By the number of the declared scale whose place each takes.
        self._plain: dict[int, float] = {}
        self._joined: dict[int, Monomial] = {}
        self._log_jacobian = 0.0
        products = [monomial for monomial in variances if monomial and not self._take(monomial)]
        self._w = {k: Combination(((self._axis[k], self._power(k)),)) for k in order}
        if products:
            self._join(products, may_join)
        self.logs = dict(self._w)
        if self._share is not None:
            rest = Combination((), -1.0, self._w[self._share].weights)
            self.logs |= {self._share: self._w[self._share] + rest, REST + self._share: rest}
        self.signs = {SIGN + k: self._axis[k] for k in order if declared[k].is_signed}

    def axis_of(self, variance: Monomial) -> int:
        places = {monomial: k for k, monomial in self._joined.items()}
        return self._axis[places.get(variance, variance[0][0])] if variance else KNOWN

    def scales(self, slopes: Mapping[int, Any]) -> list[Any]:
        """`slopes` multiply the log of each base in the rest of the model's log density."""
        rests = [k for k in slopes if k >= REST]
        rests += [k for scale in self._declared for k, _ in scale.parent if k >= REST]
        for k in rests:
            if k not in self.logs:
                scale = self._declared[k % REST]
                raise Obstacle(
                    f"'{scale.name}' lies between 0 and 1, but does not divide a total between two "
                    "variances, as h does in total * sqrt(h) and total * sqrt(1 - h)",
                    [scale.variable],
                )
        # The search for tangents does not reliably bound the tails of a third level.
        for scale in self._declared:
            if any(self._declared[k % REST].parent for k, _ in scale.parent):
                parents = variables_in(self._declared, scale.parent)
                raise Obstacle(
                    f"the prior of '{scale.name}' depends on {quoted(parents)}, whose own prior "
                    "depends on another scale, and a proof takes two such levels",
                    parents,
                )
        zero = np.zeros(1)
        return [
            defer(
                partial(self._scale, k),
                self._declared[k].prior,
                slopes.get(k, zero),
                slopes.get(REST + k, zero),
            )
            for k in self._axis
        ]

    def _find_share(self) -> int | None:
        shares = {k - REST for monomial in self._owners for k, _ in monomial if REST <= k < SIGN}
        if len(shares) > 1:
            culprits = {self._declared[k].variable for k in shares}
            raise Obstacle(
                f"the model has {len(shares)} shares, in {quoted(culprits)}, and a proof takes one",
                culprits,
            )
        return min(shares, default=None)

    def _take(self, variance: Monomial) -> bool:
        """Whether it is a power of one scale, whose axis it then is."""
        culprits, name = variables_in(self._declared, variance), self._owners[variance].name
        (k, exponent), *others = variance
        if others or k >= REST or k == self._share:
            return False
        if self._plain.setdefault(k, exponent) != exponent:
            raise Obstacle(
                f"the variance of '{name}' is one power of {quoted(culprits)}, and another "
                "variance is a different power",
                culprits,
            )
        return True

    def _power(self, k: int) -> float:
        return 1 / self._plain.get(k, 2.0)

    def _join(self, products: list[Monomial], may_join: bool) -> None:
        """Each product takes the place of a scale that is no variance by itself."""
        involved = sorted({k % REST for monomial in products for k, _ in monomial})
        scales = [self._declared[k] for k in involved]
        may_join &= len(involved) <= _MOST_JOINED
        may_join &= not any(scale.is_hidden or scale.is_signed for scale in scales)
        free = [k for k in reversed(involved) if k not in self._plain] if may_join else []
        for places in itertools.combinations(free, len(products)):
            joined = dict(zip(sorted(places), products, strict=True))
            if self._share in (None, *joined) and self._invert(involved, joined):
                self._joined = joined
                return
        culprits = variables_in(self._declared, products[-1])
        in_order = dict.fromkeys(scale.variable for scale in reversed(self._declared))
        raise Obstacle(
            f"the variance of '{self._owners[products[-1]].name}' is a product of scales, "
            f"{quoted(culprits)}" + ", which the variances do not determine" * bool(free),
            *([variable] for variable in in_order if variable in culprits),
        )

    def _invert(self, involved: list[int], joined: dict[int, Monomial]) -> bool:
        rows = [dict(joined.get(k, ((k, 1 / self._power(k)),))) for k in involved]
        matrix = np.array([[row.get(k, 0.0) for k in involved] for row in rows])
        if np.linalg.matrix_rank(matrix, _ZERO**0.5) < len(involved):
            return False
        inverse, bends, share = np.linalg.inv(matrix), np.zeros(len(rows)), self._share
        if share is not None:
            bends = inverse @ [row.get(share, 0.0) + row.get(REST + share, 0.0) for row in rows]
        inverse, bends = _snapped(inverse), _snapped(bends)
        axes = [self._axis[k] for k in involved]
        weights = {k: collected(zip(axes, inverse[i], strict=True)) for i, k in enumerate(involved)}
        if share is not None and (bends[involved.index(share)] or not is_exact(weights[share])):
            return False
        for k, bend in zip(involved, bends.tolist(), strict=True):
            if k in joined:
                odds = weights[share] if bend and share is not None else ()
                self._w[k] = Combination(weights[k], bend, odds)
        own = sum(math.log(abs(self._power(k))) for k in involved if k not in joined)
        self._log_jacobian = float(np.linalg.slogdet(inverse)[1]) - own
        return True

    def _scale(self, k: int, prior: LogPrior, slope: np.ndarray, rest: np.ndarray) -> Scale:
        declared, tilt = self._declared[k], LogPrior(slope=slope.item())
        name, variable, index = declared.name, declared.variable.name, declared.index
        couplings = []
        if k == self._share:
            couplings = self._share_prior(k, prior + tilt, rest.item())
        elif declared.parent or k in self._joined:
            if any(term.curve == Curve.EXPM1_SQUARED for term in prior.terms):
                raise Obstacle(
                    f"'{name}' is a factor of a variance, whose prior must have a concave log, and "
                    "a TruncatedNormal with a positive mean has not",
                    [declared.variable],
                )
            relative = sum((self.logs[j] * -a for j, a in declared.parent), self._w[k])
            couplings, prior = [Coupling(prior, relative)], LogPrior()
        if declared.above is not None:
            couplings.append(
                Coupling(LogPrior(lower=0.0), self._w[k] + self._w[declared.above] * -1)
            )
        if k in self._joined:
            if tilt.slope and k != self._share:
                couplings.append(Coupling(tilt, self._w[k]))
            link = (
                Link.SHARE if k == self._share else Link.LOG if declared.is_log else Link.POSITIVE
            )
            return Scale(
                self._formula(self._joined[k]),
                LogPrior(self._log_jacobian * (k == min(self._joined))),
                0.5,
                parameter=Derived(name, variable, index, link, self._w[k]),
                couplings=tuple(couplings),
            )
        own = (prior + tilt).substitute(self._power(k))
        scale = Scale(name, own, self._power(k), declared.is_log, variable, index)
        if declared.is_signed:
            signed = Derived(name, variable, index, Link.SIGNED)
            return Scale(f"|{name}|", own, scale.power, parameter=signed)
        if declared.is_hidden:
            return Scale(name, own, 1.0, is_hidden=True)
        return replace(scale, couplings=tuple(couplings)) if couplings else scale

    def _share_prior(self, k: int, prior: LogPrior, rest: float) -> list[Coupling]:
        """From the density of its log to that of its log odds, which gains a factor 1 - share."""
        powers = self.logs[k] * prior.slope + self.logs[REST + k] * (rest + 1)
        lower, upper = Link.SHARE.unbounded(np.exp([prior.lower, prior.upper])).tolist()
        cut = Coupling(LogPrior(lower=lower, upper=upper), self._w[k])
        is_cut = math.isfinite(lower) or math.isfinite(upper)
        return [Coupling(LogPrior(prior.constant, 1.0), powers), *[cut] * is_cut]

    def _formula(self, variance: Monomial) -> str:
        """Of the standard deviation."""
        factors = []
        for k, exponent in variance:
            scale = self._declared[k % REST]
            base = f"exp({scale.name})" if scale.is_log else scale.name
            base = f"(1 - {base})" if k >= REST else base
            root = f"sqrt{base}" if k >= REST else f"sqrt({base})"
            factors.append({2.0: base, 1.0: root}.get(exponent, f"{base}**{exponent / 2:g}"))
        return "*".join(sorted(factors, key=lambda factor: factor.startswith("sqrt(")))
