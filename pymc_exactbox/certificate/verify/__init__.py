"""An independent check of a certificate in ball arithmetic. It shares no code with the kernels.

It follows docs/proofs.md. Doubles only choose anchors and cases, for which any choice is sound;
every number that enters a bound is a ball, and a comparison of balls holds only if it is certain.
"""

from __future__ import annotations

import numpy as np

from pymc_exactbox.certificate.record import LINE_SCALES, Record
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.model import MixedModel
from pymc_exactbox.model.pairs import PairedModel
from pymc_exactbox.model.scales import couplings_of
from pymc_exactbox.model.shapes import ShapedModel, ShapeScale
from pymc_exactbox.reduction.pairs import PairForm
from pymc_exactbox.reduction.shapes import ShapeForm
from pymc_exactbox.runtime.threads import one_blas_thread

Described = MixedModel | PairedModel | ShapedModel | LineForm | None


def verify(record: Record, model: Described = None) -> bool:
    """Prove that the boxes tile the priors' support, and that every box's bounds hold.

    With a model, first confirm that the record describes it. Returns True, or raises a ValueError
    that names what it could not confirm.
    """
    from pymc_exactbox.certificate.verify.claims import check_boxes
    from pymc_exactbox.certificate.verify.cost import announce
    from pymc_exactbox.certificate.verify.likelihood import LineLikelihood
    from pymc_exactbox.certificate.verify.ranks import check_ranks
    from pymc_exactbox.certificate.verify.rows import StackedRows
    from pymc_exactbox.certificate.verify.same_model import (
        check_density,
        check_scales,
        plan,
    )
    from pymc_exactbox.certificate.verify.series_likelihood import likelihood_of
    from pymc_exactbox.certificate.verify.tiling import check_tiling

    target, boxes = record.target, record.boxes
    if isinstance(target.form, ShapeForm) or isinstance(model, ShapedModel):
        return _verify_shape(record, model)
    if isinstance(target.form, PairForm) or isinstance(model, PairedModel):
        return _verify_pairs(record, model)
    rows = StackedRows(target.form, target.rank_decisions)
    priors = [scale.prior for scale in record.scales]
    if model is not None:
        scales = LINE_SCALES if isinstance(model, LineForm) else model.scales
        check_scales(record.scales, scales)
        likelihood = (
            LineLikelihood(model.a, model.b, model.c, model.d)
            if isinstance(model, LineForm)
            else likelihood_of(model)
        )
        rough, seconds = plan(record, likelihood)
        announce(record, seconds, likelihood.size)
    else:
        announce(record, None)
    check_tiling(boxes.lo, boxes.hi, [(prior.lower, prior.upper) for prior in priors])
    if model is not None:
        check_density(record, rows, scales, likelihood, rough)
    # A ball that overflows proves nothing, and is tried again in flint.
    with np.errstate(all="ignore"):
        check_ranks(rows)
        check_boxes(rows, priors, target.centre, boxes, couplings_of(record.scales))
    return True


def _verify_pairs(record: Record, model: MixedModel | PairedModel | LineForm | None) -> bool:
    from pymc_exactbox.certificate.verify.cost import announce
    from pymc_exactbox.certificate.verify.pairs.boxes import check_pair_boxes
    from pymc_exactbox.certificate.verify.pairs.same_model import check_same_pairs
    from pymc_exactbox.certificate.verify.tiling import check_tiling

    target, boxes = record.target, record.boxes
    if not isinstance(target.form, PairForm) or isinstance(model, MixedModel | LineForm):
        raise ValueError(
            "The certificate does not describe this model: only one of them has a correlation."
        )
    announce(record, None)
    check_tiling(boxes.lo, boxes.hi, [(x.prior.lower, x.prior.upper) for x in record.scales])
    with np.errstate(all="ignore"):
        if model is not None:
            check_same_pairs(record, target.form, model)
        check_pair_boxes(record, target.form)
    return True


def _verify_shape(record: Record, model: Described) -> bool:
    from pymc_exactbox.certificate.verify.cost import announce
    from pymc_exactbox.certificate.verify.shapes.boxes import check_shape_boxes
    from pymc_exactbox.certificate.verify.shapes.same_model import check_same_shape
    from pymc_exactbox.certificate.verify.tiling import check_tiling

    form, scale, boxes = record.target.form, record.scales[-1:], record.boxes
    if not isinstance(form, ShapeForm) or not isinstance(model, ShapedModel | None):
        raise ValueError(
            "The certificate does not describe this model: only one of them has a length-scale, "
            "or a parameter of its like."
        )
    assert isinstance(scale[0], ShapeScale)
    announce(record, None)
    check_tiling(boxes.lo, boxes.hi, [(x.prior.lower, x.prior.upper) for x in record.scales])
    with one_blas_thread(), np.errstate(all="ignore"):
        if model is not None:
            check_same_shape(record, form, scale[0], model)
        check_shape_boxes(record, form, scale[0])
    return True
