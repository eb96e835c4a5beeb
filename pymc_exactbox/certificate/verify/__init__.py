"""An independent check of a certificate in ball arithmetic. It shares no code with the kernels.

It follows docs/proofs.md. Doubles only choose anchors and cases, for which any choice is sound;
every number that enters a bound is a ball, and a comparison of balls holds only if it is certain.
"""

from __future__ import annotations

from pymc_exactbox.certificate.certificate import Record
from pymc_exactbox.certificate.storage import rank_decisions


def verify(record: Record) -> bool:
    """Prove that the boxes tile the priors' support, and that every box's bounds hold.

    Returns True, or raises a ValueError that names the box and the bound it could not prove.
    """
    try:
        import flint  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'verify needs python-flint. Install it with: pip install "pymc-exactbox[verify]"'
        ) from error
    from pymc_exactbox.certificate.verify.claims import check_boxes
    from pymc_exactbox.certificate.verify.tiling import check_tiling

    target, boxes = record.target, record.boxes
    priors = [scale.prior for scale in record.scales]
    check_tiling(boxes.lo, boxes.hi, [(prior.lower, prior.upper) for prior in priors])
    check_boxes(target.form, priors, target.centre.tolist(), rank_decisions(target), boxes)
    return True
