"""Hold a shape form against the arrays that it is said to describe."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.same_model import check_scales
from pymc_exactbox.certificate.verify.shapes import families
from pymc_exactbox.certificate.verify.shapes.rows import ExactWhitener, ShapeRows, exact, norm
from pymc_exactbox.model import FLAT, LOG_2PI
from pymc_exactbox.model.shapes import ShapedModel, ShapeFamily, ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm

# The points lie about these distances from the centre.
_SPREADS = (0.0, 0.3, 0.3, 1.0, 1.0, 2.0, 2.0, 4.0, 4.0)
_AGREEMENT, _AGREEMENT_SHARE, _PRECISE = 1e-4, 1e-6, 1e-6


def check_same_shape(
    record: Record, form: ShapeForm, scale: ShapeScale, model: ShapedModel
) -> None:
    """Both likelihoods are taken in doubles, where those have the digits."""
    check_scales(record.scales, model.scales)
    if not _same_family(form.family, model.family):
        raise ValueError(
            f"The certificate does not describe this model: {scale.name} enters it through another "
            "kernel, or at other inputs. Certify the model again."
        )
    target, rows, spreads = record.target, ShapeRows(form, scale), np.array(_SPREADS)[:, None]
    points = target.centre + spreads * np.random.default_rng(0).normal(size=(len(spreads), rows.d))
    points = np.vstack([record.boxes.middle[record.boxes.mass_lower.argmax()], points])
    points = np.clip(points, target.lower + 1e-3, target.upper - 1e-3)
    highest = None
    for x in points:
        s = float(rows.own_variable(exact(x[-1])).mid)
        claim, doubt = _stated(rows, np.append(x[:-1], 0.0), s)
        if doubt > _PRECISE and highest is not None:
            continue
        truth = _log_likelihood(model, np.append(x[:-1], 0.0), s)
        highest = truth if highest is None else highest
        if not abs(claim - truth) <= _AGREEMENT + _AGREEMENT_SHARE * abs(truth - highest):
            places = zip(model.scales, x, strict=True)
            place = ", ".join(f"{own.name} = {own.declared(at):.6g}" for own, at in places)
            raise ValueError(
                f"The certificate does not describe this model: at {place} its log likelihood "
                f"is {claim:.10g}, and the model's is {truth:.10g}. It was made from other data "
                "or another design. Certify the model again."
            )


def _same_family(ours: ShapeFamily | None, theirs: ShapeFamily | None) -> bool:
    if ours is None or theirs is None or type(ours) is not type(theirs):
        return ours is theirs
    pairs = zip(vars(ours).values(), vars(theirs).values(), strict=True)
    return all(
        np.shape(a) == np.shape(b)
        and np.allclose(a, b, 1e-9, 1e-12 * np.abs(np.nan_to_num(b, posinf=0)).max())
        for a, b in pairs
    )


def _stated(rows: ShapeRows, logs: np.ndarray, s: float) -> tuple[float, float]:
    """The log likelihood, and the relative error of the covariance."""
    form, parts = rows.form, rows.plain(s)
    if form.family is not None:
        parts = rows.with_family(parts, rows.spread(families.series(form.family, s)[0]))
    if (found := ExactWhitener.of((parts * np.exp(logs)[:, None, None]).sum())) is None:
        return math.nan, math.inf
    residual = found.W @ (form.response[0] + s * form.response[1])
    lines = form.line_count @ logs + form.line_squares @ np.exp(-logs)
    value = form.log_constant - (float(found.G.mid) + residual @ residual + lines) / 2
    return value, float(norm(found.miss).mid)


def _log_likelihood(model: ShapedModel, logs: np.ndarray, s: float) -> float:
    """From one sparse system in the rows and the effects, of which the noise is eliminated."""
    is_flat, n = model.owners == FLAT, len(model.response)
    sds = np.where(is_flat, 1.0, np.exp(logs[np.where(is_flat, -1, model.owners)] / 2))
    design = sparse.csc_array((model.design + s * model.design_slope) * sds)
    if model.family is not None:
        covariance, m = families.series(model.family, s)[0].mid, len(model.family)
        values, vectors = (
            linalg.eigh(covariance) if covariance.ndim == 2 else (covariance, np.eye(m))
        )
        own = design[:, -m:] @ (vectors * np.sqrt(values.clip(0)))
        design = sparse.hstack([design[:, :-m], sparse.csc_array(own)], format="csc")
    is_noise = (np.diff(design.indptr) <= 1) & ~is_flat
    noise, effects = design[:, is_noise], design[:, ~is_noise]
    priors = sparse.diags_array(is_flat[~is_noise] - 1.0)
    system = sparse.block_array([[noise @ noise.T, effects], [effects.T, priors]], format="csc")
    factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=1e-4)
    response = np.append(model.response + s * model.response_slope, np.zeros(effects.shape[1]))
    total = np.log(np.abs(factors.U.diagonal())).sum() + response @ factors.solve(response)
    return float(model.log_constant - (total + (n - is_flat.sum()) * LOG_2PI) / 2)
