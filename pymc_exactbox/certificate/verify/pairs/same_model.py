"""Hold a pair form against the arrays that it is said to describe."""

from __future__ import annotations

import numpy as np
from flint import arb, arb_mat

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.arrays import ArbBalls
from pymc_exactbox.certificate.verify.balls import balls, to_array, to_matrix
from pymc_exactbox.certificate.verify.pairs.moments import Evaluation
from pymc_exactbox.certificate.verify.same_model import check_scales
from pymc_exactbox.model.pairs import CORRELATION, NOISE, PairedModel
from pymc_exactbox.reduction.pairs import PairForm
from pymc_exactbox.runtime.precision import precision

# The points lie about these distances from the centre, and their sizes stay within rounding's.
_SPREADS, _BITS = (0.0, 0.3, 0.3, 1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 4.0), 256
_AGREEMENT, _AGREEMENT_SHARE = 1e-4, 1e-6


def check_same_pairs(record: Record, form: PairForm, model: PairedModel) -> None:
    check_scales(record.scales, model.scales)
    centre, spreads = record.target.centre, np.array(_SPREADS)[:, None]
    points = centre + spreads * np.random.default_rng(0).normal(size=(len(spreads), len(centre)))
    points = np.vstack([points, record.boxes.middle[record.boxes.mass_lower.argmax()]])
    with precision(_BITS):
        grams, stated = _grams(model), _stated(form, points)
        true = [_log_likelihood(model, grams, x) for x in points.tolist()]
        for x, claim, truth in zip(points, stated, true, strict=True):
            if not abs(claim - truth) <= _AGREEMENT + _AGREEMENT_SHARE * abs(truth - true[0]):
                places = zip(model.scales, x, strict=True)
                place = ", ".join(f"{s.name} = {s.declared(at):.6g}" for s, at in places)
                raise ValueError(
                    f"The certificate does not describe this model: at {place} its log likelihood "
                    f"is {float(claim):.10g}, and the model's is {float(truth):.10g}. It was made "
                    "from other data or another design. Certify the model again."
                )


def _stated(form: PairForm, points: np.ndarray) -> np.ndarray:
    x, noise = ArbBalls.exact(points.T), ArbBalls.exact(points[:, NOISE:].sum(axis=1))
    at = Evaluation(form, (x[0] / 2).exp(), (x[1] / 2).exp(), x[CORRELATION], (noise / 2).exp())
    line = noise * form.line_count + (-noise).exp() * form.line_squares
    return (form.log_constant - (at.G + at.Q + line) / 2).parts[0]


def _grams(model: PairedModel) -> list[np.ndarray]:
    """Of the pair, the design and the response, in each group and in the rows of none."""
    pair = model.pair * (model.group >= 0)[:, None]
    columns = balls(np.column_stack([pair, model.design, model.response]))
    weighted, order = columns / balls(model.noise_weight)[:, None], np.argsort(model.group)
    groups = np.split(order, np.flatnonzero(np.diff(model.group[order])) + 1)
    return [to_array(to_matrix(columns[rows].T) * to_matrix(weighted[rows])) for rows in groups]


def _log_likelihood(model: PairedModel, grams: list[np.ndarray], x: list[float]) -> arb:
    """By Woodbury's identity, and the normal equations."""
    (n, p), noise = model.design.shape, arb(sum(x[NOISE:]))
    v1, v2, rho = arb(x[0]).exp(), arb(x[1]).exp(), (arb(x[CORRELATION]) / 2).tanh()
    cross = rho * (v1 * v2).sqrt()
    S = arb_mat([[v1, cross], [cross, v2]]) / noise.exp()
    total = n * noise + sum(map(arb.log, balls(model.noise_weight)))
    normal, inverse, det = arb_mat(p + 1, p + 1), S.inv(), S.det()
    for gram in grams:
        inner, side = inverse + to_matrix(gram[:2, :2]), to_matrix(gram[:2, 2:])
        normal += to_matrix(gram[2:, 2:]) - side.transpose() * inner.solve(side)
        total += (inner.det() * det).log()
    is_proper = (np.arange(p + 1) >= model.n_flat) & (np.arange(p + 1) < p)
    whole = to_array(normal / noise.exp()) + np.diag(is_proper.astype(int))
    for k in range(p):
        total += whole[k, k].log()
        whole = whole - np.outer(whole[:, k], whole[k] / whole[k, k])
    total += whole[p, p] + (n - model.n_flat) * (2 * arb.pi()).log()
    return model.log_constant - total / 2
