"""Roughly how long a check takes on one core, from its sizes."""

from __future__ import annotations

import sys

import numpy as np

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.series_likelihood import seconds_to_filter
from pymc_exactbox.reduction import RowForm
from pymc_exactbox.reduction.pairs import PairForm
from pymc_exactbox.reduction.shapes import ShapeForm

MAX_SECONDS, _NOTICE_SECONDS = 1200, 120


def _rows(form: RowForm | PairForm | ShapeForm) -> int:
    return len(form.count) if isinstance(form, RowForm) else form.n_rows


def seconds_for_boxes(record: Record) -> float:
    form, boxes, d = record.target.form, record.boxes, len(record.scales)
    rows = _rows(form)
    if isinstance(form, PairForm):
        each = 1e-6 * rows * (form.n_columns + 1)
    elif isinstance(form, ShapeForm):
        each = 2e-3 + 5e-7 * rows**2 + 2e-9 * rows**3
    elif form.chain is None:
        width = form.border.shape[1] + int(form.block_shapes[:, 1].max(initial=0))
        each = 5e-4 + 1.5e-6 * rows + form.n_coupled * width * (1.5e-7 + 1e-9 * width)
    else:
        each = (2 + d * (d + 3) / 2) * seconds_to_filter(rows, form.n_columns + 1)
    anchors = len(np.unique(boxes.anchor, axis=0)) if d else 1
    return anchors * each + len(boxes) * 5e-5 * d


def announce(record: Record, model_seconds: float | None, model_size: str = "") -> None:
    """Say at once if it will take minutes. With a model, refuse what would take too many."""
    form, boxes = record.target.form, len(record.boxes)
    costs = {
        f"the model has {model_size}. verify() checks the bounds alone": model_seconds or 0.0,
        f"the certificate has {boxes:,} boxes, each over {_rows(form):,} rows and "
        f"{form.n_columns:,} columns. A larger rtol makes fewer boxes": seconds_for_boxes(record),
    }
    cause, total = max(costs, key=costs.__getitem__), sum(costs.values())
    if model_seconds is not None and costs[cause] > MAX_SECONDS:
        raise ValueError(
            f"This is too large to verify against its model: it would take some "
            f"{total / 60:,.0f} minutes, and the limit is {MAX_SECONDS / 60:.0f}, as {cause}."
        )
    if total > _NOTICE_SECONDS:
        text = f"verify will take some {total / 60:,.0f} minutes, as {cause}."
        print(text, file=sys.stderr, flush=True)
