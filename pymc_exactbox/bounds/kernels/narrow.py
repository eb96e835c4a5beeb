"""The route for small blocks beside a narrow border, which takes points a lane each."""

import itertools

import numpy as np

from pymc_exactbox.bounds.kernels.layout import (
    CHUNK,
    START,
    STOP,
    SUMS,
    TRIANGLE,
    WIDTH,
    RankRule,
    Regression,
    Request,
)
from pymc_exactbox.bounds.kernels.moments import basis_terms, finish_moments, residual_terms
from pymc_exactbox.bounds.kernels.triangle import LaneWork, triangulate, weigh, weigh_errors
from pymc_exactbox.runtime.jit import inner, kernel
from pymc_exactbox.runtime.lanes import LANES, aligned, grid
from pymc_exactbox.runtime.references import by_reference
from pymc_exactbox.runtime.running import compile_once


def add_up(rows: Regression, request: Request) -> np.ndarray:
    """A row of sums and then moments for each point."""
    size, groups = len(request.v), -(-len(request.v) // LANES)
    kept = np.zeros((size, 0)) if request.kept is None else request.kept
    given = np.hstack([request.v, request.noise_weight, request.noise_variance, kept])
    # The spare lanes repeat the last point.
    given = given[np.minimum(np.arange(groups * LANES), size - 1)]
    given = given.reshape(groups, LANES, -1).transpose(0, 2, 1).copy()
    results = np.empty((groups, SUMS + request.n_moments, LANES))
    rank = float(rows.counts.sum() - rows.n_determinant)
    compile_once(_add_up)(rows, _new_work(rows, request), request.rule, rank, given, results)
    if request.rule.most:
        decided = given[:, given.shape[1] - rows.n_columns :].transpose(0, 2, 1)
        kept[:] = decided.reshape(groups * LANES, -1)[:size]
    return results.transpose(0, 2, 1).reshape(groups * LANES, -1)[:size]


def _new_work(rows: Regression, request: Request) -> LaneWork:
    fronts, m, n_variances = rows.fronts, rows.n_columns, request.v.shape[1]
    widest, n_noises = int(fronts[:-1, WIDTH].max(initial=0)), len(rows.column_errors)
    span, tallest = widest + rows.n_shared, int((fronts[:, STOP] - fronts[:, START]).max())
    wanted = int(request.n_moments > 0)
    sizes = {
        "v": n_variances,
        "noise_weight": n_noises,
        "noise_variance": n_noises,
        "kept": 0 if request.kept is None else m,
        "sums": SUMS,
        "moments": request.n_moments,
        "weight": len(rows.counts),
        "rows": (CHUNK + tallest + widest + 2) * span,
        "triangles": int(fronts[-1, TRIANGLE]) + rows.n_shared**2,
        **dict.fromkeys(("length", "error", "scale", "residual"), m + 1),
        "pulls": wanted * (m + 1) * n_variances,
        "row": span,
        "u": n_variances,
        "overlaps": wanted * n_variances * span**2,
        "g": n_variances,
        "T": n_variances**2,
        "S": wanted * n_variances**3,
    }
    sizes["banked"] = wanted * sum(sizes[name] for name in ("g", "T", "S", "moments"))
    ends = [0, *itertools.accumulate(sizes.values())]
    memory = aligned(ends[-1])
    arrays = [memory[start:stop] for start, stop in itertools.pairwise(ends)]
    work = LaneWork(span, request.zeta, request.is_weighted, request.kept is not None, *arrays)
    work.overlaps[:] = 0.0
    return work


@kernel
def _add_up(
    arrays: Regression,
    memory: LaneWork,
    rule: RankRule,
    rank: float,
    given: np.ndarray,
    results: np.ndarray,
) -> None:
    rows, work = by_reference(arrays), by_reference(memory)
    order, n_given, n_results = len(work.moments), given.shape[1], results.shape[1]
    for group in range(len(given)):
        at = _take(work.v, given, group * n_given)
        at = _take(work.noise_variance, given, _take(work.noise_weight, given, at))
        _take(work.kept, given, at)
        for array in (work.sums, work.moments, work.pulls, work.g, work.T, work.S, work.banked):
            for i in range(len(array)):
                grid(array, 0, 0)[i] = 0.0
        weigh(rows, work)
        weigh_errors(rows, work)
        triangulate(rows, work, rule)
        basis_terms(rows, work, order)
        if order or len(rows.tilt):
            residual_terms(rows, work, order)
        if order:
            finish_moments(rows, work, rank)
        _give(work.kept, given, at)
        _give(work.moments, results, _give(work.sums, results, group * n_results))


@inner
def _take(array: np.ndarray, source: np.ndarray, at: int) -> int:
    for i in range(len(array)):
        grid(array, 0, 0)[i] = grid(source, at, 0)[i]
    return at + len(array)


@inner
def _give(array: np.ndarray, target: np.ndarray, at: int) -> int:
    for i in range(len(array)):
        grid(target, at, 0)[i] = grid(array, 0, 0)[i]
    return at + len(array)
