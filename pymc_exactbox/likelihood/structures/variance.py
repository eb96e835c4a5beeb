"""Variance functions. Each multiplies the residual standard deviation, as in nlme."""

import numpy as np

from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.evaluation import Evaluator
from pymc_exactbox.likelihood.formula.labels import Labels
from pymc_exactbox.likelihood.formula.syntax import Node, label
from pymc_exactbox.likelihood.formula.terms import groups
from pymc_exactbox.likelihood.messages import check_choice
from pymc_exactbox.likelihood.structures.parameters import Parameter, Structure

KINDS = ("by", "fixed", "power", "constant_power", "exponential")


class VarianceFunction(Structure):
    """The table holds a log multiplier for each distinct covariate and stratum, by `index`."""

    def __init__(
        self, description: str, kind: str, covariate: np.ndarray, strata: Labels | None, tag: str
    ) -> None:
        self.kind = kind
        distinct, index = np.unique(covariate, return_inverse=True)
        levels = [""] if strata is None else [f"[{text}]" for text in strata.texts()]
        codes = 0 if strata is None else strata.codes
        cells, self.index = np.unique(index * len(levels) + codes, return_inverse=True)
        self.covariate, self.stratum = distinct[cells // len(levels)], cells % len(levels)
        if kind in ("fixed", "power") and not self.covariate.all():
            raise ValueError(
                f"{description} gives a residual variance of zero where its covariate is 0; "
                "shift the covariate, or use constant_power(...) or exponential(...)"
            )
        if kind not in ("by", "fixed") and len(distinct) == 1:
            raise ValueError(f"the covariate of {description} is constant")

        size = np.abs(self.covariate)
        parameters = []
        if kind == "by":
            parameters = [Parameter(f"ratio{tag}{level}", 0.0) for level in levels[1:]]
        elif kind == "exponential":
            parameters = [Parameter(f"exponent{tag}{v}", unit=1 / covariate.std()) for v in levels]
        elif kind != "fixed":
            unit = 1.0 / max(np.log(size[size > 0]).std(), 1e-3) if kind == "power" else 1.0
            parameters = [Parameter(f"power{tag}{level}", unit=unit) for level in levels]
        if kind == "constant_power":
            unit = float(np.sqrt(size.mean()))
            parameters += [Parameter(f"constant{tag}{v}", 0.0, unit=unit) for v in levels]
        super().__init__(description, parameters)

    def candidate_starts(self) -> list[np.ndarray]:
        if self.kind != "constant_power":
            return super().candidate_starts()
        # At a power of zero the constant has no effect, and at a negative one 0^power is infinite.
        half = len(self.parameters) // 2
        return [np.repeat(start, half) for start in ([0.5, 0.0], [1.5, 2.0], [-1.0, -2.0])]

    def table(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "by":
            return np.log(np.concatenate([[1.0], values]))[self.stratum]
        if self.kind == "exponential":
            return values[self.stratum] * self.covariate
        size = np.abs(self.covariate)
        if self.kind == "fixed":
            return 0.5 * np.log(size)
        if self.kind == "power":
            return values[self.stratum] * np.log(size)
        power, constant = values.reshape(2, -1)[:, self.stratum]
        return np.log(constant + size**power)


def parse_variance(text: str) -> list[Node]:
    """The calls in a product such as ``power(age) * by(Sex)``."""
    calls = syntax.operands(syntax.parse_expression(text), "*")
    for call in calls:
        check_choice("a variance function", syntax.function_of(call) or label(call), KINDS)
        if syntax.is_name(call) or len(call.args) != 1 or syntax.arguments(call)[1]:
            raise ValueError(
                f"{label(call)} takes one argument, as in by(g), power(x) or power(x | g); give "
                "known parameters in hold="
            )
    return calls


def build_variance(calls: list[Node], evaluator: Evaluator) -> list[VarianceFunction]:
    kinds = [label(call.callee).removeprefix("constant_") for call in calls]
    functions = []
    for call, family in zip(calls, kinds, strict=True):
        kind = label(call.callee)
        covariate, stratum = syntax.split_form(call.args[0])
        if kind == "by":
            covariate, stratum = None, covariate if stratum is None else stratum
        values = np.ones(len(evaluator.columns))
        if covariate is not None:
            values = evaluator.numbers(covariate)
        strata = None if stratum is None else evaluator.group(*groups(stratum)[-1])
        tag = f"({label(call.args[0])})" if kinds.count(family) > 1 else ""
        functions.append(VarianceFunction(label(call), kind, values, strata, tag))
    return functions
