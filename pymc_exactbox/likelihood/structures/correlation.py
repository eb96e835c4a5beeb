"""Residual correlation within groups, with nlme's definitions (Pinheiro and Bates 2000)."""

from collections.abc import Callable

import numpy as np
from formulae import expr

from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.evaluation import Evaluator
from pymc_exactbox.likelihood.formula.syntax import Node, label
from pymc_exactbox.likelihood.formula.terms import groups
from pymc_exactbox.likelihood.messages import check_choice
from pymc_exactbox.likelihood.structures.blocks import GroupBlocks, rank_within
from pymc_exactbox.likelihood.structures.parameters import Parameter, Structure

_SPATIAL: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "linear": lambda r: np.maximum(1.0 - r, 0.0),
    "rational": lambda r: 1.0 / (1.0 + r**2),
    "spherical": lambda r: np.maximum(1.0 - r, 0.0) ** 2 * (1.0 + 0.5 * np.minimum(r, 1.0)),
}
_OPTIONS = {
    **dict.fromkeys(("compound_symmetric", "unstructured", "ar1", "car1"), ()),
    "arma": ("p", "q"),
    **dict.fromkeys(_SPATIAL, ("nugget",)),
}
_MOST_UNSTRUCTURED_POSITIONS = 30


class Correlation(Structure):
    """The table holds the correlation for each of `blocks.keys`."""

    def __init__(self, description: str, parameters: list[Parameter], blocks: GroupBlocks) -> None:
        super().__init__(description, parameters)
        self.blocks = blocks


class CompoundSymmetric(Correlation):
    def __init__(self, description: str, blocks: GroupBlocks) -> None:
        super().__init__(description, [Parameter("rho", -1 / (blocks.largest - 1), 1.0)], blocks)

    def candidate_starts(self) -> list[np.ndarray]:
        return [np.array([-0.5]), np.array([0.5])]

    def table(self, values: np.ndarray) -> np.ndarray:
        return np.full(len(self.blocks.keys), values[0])


class Unstructured(Correlation):
    is_coupled = True

    def __init__(self, description: str, blocks: GroupBlocks, positions: np.ndarray) -> None:
        self.size = len(positions)
        self.pairs = np.triu_indices(self.size, 1)
        names = [f"cor[{positions[i]:g},{positions[j]:g}]" for i, j in np.transpose(self.pairs)]
        super().__init__(description, [Parameter(name, -1.0, 1.0) for name in names], blocks)

    def unconstrained_values(self, coordinates: np.ndarray) -> np.ndarray:
        root = np.eye(self.size)
        root[self.pairs] = np.sinh(coordinates)
        root /= np.linalg.norm(root, axis=0)
        return (root.T @ root)[self.pairs]

    def table(self, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.size, self.size))
        matrix[self.pairs] = values
        return matrix.ravel()[self.blocks.keys]


class FirstOrder(Correlation):
    """``phi ** distance``. In continuous time phi is positive, and is searched as a range."""

    def __init__(self, description: str, blocks: GroupBlocks, *, is_continuous: bool) -> None:
        self.is_continuous = is_continuous
        super().__init__(description, [Parameter("phi", 0 if is_continuous else -1, 1.0)], blocks)
        if blocks.spacing < 0.005:
            raise ValueError(
                f"the times in {description} are so close that phi, the correlation one unit "
                "apart, underflows; rescale them, or use exponential(...), the same model"
            )

    def unconstrained_values(self, coordinates: np.ndarray) -> np.ndarray:
        if self.is_continuous:
            return np.exp(-np.exp(-coordinates) / self.blocks.spacing)
        return np.tanh(coordinates)

    def candidate_starts(self) -> list[np.ndarray]:
        if self.is_continuous:
            return [np.array([0.0]), np.array([1.5])]
        signs = [1.0, 1.0, -1.0 if np.any(self.blocks.keys % 2) else 1.0]
        sizes = np.array([0.3, 0.8, 0.3]) ** (1.0 / self.blocks.spacing)
        return list(np.arctanh(signs * sizes)[:, None])

    def table(self, values: np.ndarray) -> np.ndarray:
        return values[0] ** self.blocks.keys


class Arma(Correlation):
    """``e[t] = sum(phi[i] e[t - i]) + a[t] + sum(theta[j] a[t - j])``."""

    is_coupled = True

    def __init__(self, description: str, blocks: GroupBlocks, p: int, q: int) -> None:
        self.p, self.q = p, q
        self.lags = blocks.keys.astype(int)
        if not 0 < p + q <= self.lags[-1] or min(p, q) < 0:
            raise ValueError(
                f"{description} needs orders p= and q= whose sum is between 1 and the longest "
                f"lag, {self.lags[-1]}"
            )
        names = [f"phi{i + 1}" for i in range(p)] + [f"theta{j + 1}" for j in range(q)]
        super().__init__(description, [Parameter(name) for name in names], blocks)

    def unconstrained_values(self, coordinates: np.ndarray) -> np.ndarray:
        partial = np.tanh(coordinates).tolist()
        moving = _from_partial([-value for value in partial[self.p :]])
        return np.array(_from_partial(partial[: self.p]) + [-value for value in moving])

    def candidate_starts(self) -> list[np.ndarray]:
        starts = np.zeros((3, self.p + self.q))
        starts[:, 0] = 0.3, 1.0, -0.3
        if self.p and self.q:
            starts[:, self.p] = 0.1, -0.4, 0.6
        return list(starts)

    def table(self, values: np.ndarray) -> np.ndarray:
        phi, theta = values[: self.p].tolist(), [1.0, *values[self.p :].tolist()]
        impulse: list[float] = []
        for weight in theta:
            impulse.append(weight + _dot(phi, impulse[::-1]))
        order = max(self.p, self.q) + 1
        equations = np.eye(order)
        for lag in range(order):
            for i, weight in enumerate(phi, 1):
                equations[lag, abs(lag - i)] -= weight
        forcing = [_dot(theta[lag:], impulse) for lag in range(order)]
        covariances = np.linalg.solve(equations, forcing).tolist()
        for _ in range(order, self.lags[-1] + 1):
            covariances.append(_dot(phi, covariances[: -self.p - 1 : -1]))
        return np.array(covariances)[self.lags] / covariances[0]


def _dot(left: list[float], right: list[float]) -> float:
    return sum(map(float.__mul__, left, right), 0.0)


def _from_partial(partial: list[float]) -> list[float]:
    """Durbin and Levinson's recursion: partial autocorrelations give a stationary process."""
    weights: list[float] = []
    for last in partial:
        weights = [a - last * b for a, b in zip(weights, weights[::-1], strict=True)] + [last]
    return weights


class Spatial(Correlation):
    def __init__(self, description: str, blocks: GroupBlocks, kind: str, *, nugget: bool) -> None:
        self.kind = kind
        parameters = [Parameter("range", 0.0, unit=blocks.spacing), Parameter("nugget", 0.0, 1.0)]
        super().__init__(description, parameters[: 1 + nugget], blocks)

    def candidate_starts(self) -> list[np.ndarray]:
        """A correlation that ends at its range gives a likelihood with many peaks."""
        farthest = max(np.log(self.blocks.keys[-1] / self.blocks.spacing), 1.0)
        ranges = np.array([0.0, 0.5 * farthest])
        if self.kind in ("linear", "spherical"):
            ranges = np.linspace(0.2, farthest + 0.3, 10)
        return [np.array([value, -0.7])[: len(self.parameters)] for value in ranges]

    def table(self, values: np.ndarray) -> np.ndarray:
        return (1.0 - values[1:].sum()) * _SPATIAL[self.kind](self.blocks.keys / values[0])


def parse_correlation(text: str) -> Node:
    call = syntax.bare(syntax.parse_expression(text))
    kind = syntax.function_of(call) or label(call)
    check_choice("correlation", kind, _OPTIONS)
    if syntax.is_name(call) or len(syntax.arguments(call)[0]) != 1:
        raise ValueError(f"write the correlation as {kind}(position | group) or {kind}(1 | group)")
    for option in syntax.arguments(call)[1]:
        if option not in _OPTIONS[kind]:
            raise ValueError(f"{kind} has no option {option!r}; give known parameters in hold=")
    return call


def build_correlation(call: Node, evaluator: Evaluator) -> Correlation:
    kind, description = label(call.callee), label(call)
    (form,), named = syntax.arguments(call)
    options = {key: evaluator.evaluate(node) for key, node in named.items()}
    codes, positions = groups_and_positions(form, evaluator)
    if np.bincount(codes).max() < 2:
        raise ValueError(f"{description} has nothing to correlate: each group has one row")
    if kind not in _SPATIAL and positions.shape[1] > 1:
        raise ValueError(f"{description} takes one position; several need a spatial correlation")

    if kind == "compound_symmetric":
        return CompoundSymmetric(description, GroupBlocks(codes, rank_within(codes)[:, None] + 1.0))
    blocks = GroupBlocks(codes, positions)
    if blocks.keys[-1] == 0 or (blocks.keys[0] == 0 and not options.get("nugget")):
        position = label(syntax.split_form(form)[0])
        cure = "Add nugget=True, or name" if kind in _SPATIAL else "Name"
        raise ValueError(
            f"two rows of one group have the same position in {description}. {cure} the group "
            f"within which positions are distinct, as in {kind}({position} | group)."
        )
    if kind in _SPATIAL:
        return Spatial(description, blocks, kind, nugget=bool(options.get("nugget")))
    if kind == "unstructured":
        distinct, ranks = np.unique(positions[:, 0], return_inverse=True)
        if len(distinct) > _MOST_UNSTRUCTURED_POSITIONS:
            raise ValueError(
                f"{description} has {len(distinct):,} positions, and a correlation for each pair; "
                f"the limit is {_MOST_UNSTRUCTURED_POSITIONS}. Use ar1(...) or car1(...)."
            )
        return Unstructured(description, GroupBlocks(codes, positions, ranks), distinct)
    if kind != "car1" and np.any(blocks.keys % 1):
        raise ValueError(f"{description} needs whole-number times; for others use car1(...)")
    if kind == "arma":
        return Arma(description, blocks, int(options.get("p", 0)), int(options.get("q", 0)))
    return FirstOrder(description, blocks, is_continuous=kind == "car1")


def groups_and_positions(form: Node, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
    """The innermost group and the columns of ``x + y | a/b``; ``1`` is the place in the group."""
    position, group = syntax.split_form(form)
    codes = np.zeros(len(evaluator.columns), np.int64)
    if group is not None:
        codes = evaluator.group(*groups(group)[-1]).codes
    if isinstance(position, expr.Literal):
        return codes, rank_within(codes)[:, None] + 1.0
    return codes, np.column_stack(list(map(evaluator.numbers, syntax.operands(position, "+"))))
