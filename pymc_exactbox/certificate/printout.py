"""What a certificate prints: the answers first, and the machinery last."""

from __future__ import annotations

import html
from typing import NamedTuple

import pandas as pd

from pymc_exactbox.certificate.declared import quantile
from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.model.parameters import declared_names

_QUANTILES = {"median": 0.5, "5%": 0.05, "95%": 0.95}
_MOST_MODES = 16
# Cuts narrow the quantiles. Printing makes at most this many, or this share of the boxes.
_FREE_CUTS, _SHARE_CUT = 3000, 0.4


class Printout(NamedTuple):
    title: str
    table: pd.DataFrame
    lines: list[str]

    @classmethod
    def of(cls, record: Record) -> Printout:
        title = "Posterior quantiles, each proved to lie within its brackets:"
        names = declared_names(record.scales)
        if not record.scales:
            title = "No variance is unknown, so the posterior is Gaussian."
        elif not names:
            title = "No variance is unknown. quantile() gives proved quantiles of a coefficient."
        cuts = max(_FREE_CUTS, _SHARE_CUT * record.n_boxes) / max(3 * len(record.scales), 1)
        quantiles = {
            label: [repr(quantile(record, axis, q, cuts)) for axis in range(len(names))]
            for label, q in _QUANTILES.items()
        }
        lines = [
            f"log evidence {record.log_evidence!r}",
            *_modes(record),
            *filter(None, [*record.origin.notes, record.origin.stale_note()]),
            _machinery(record),
        ]
        return cls(title, pd.DataFrame(quantiles, index=names), lines)

    def text(self) -> str:
        table = [self.table.to_string()] if len(self.table) else []
        return "\n".join([self.title, *table, *self.lines])

    def html(self) -> str:
        table = self.table.to_html() if len(self.table) else ""
        lines = "<br>".join(map(html.escape, self.lines))
        return f"<div><p>{html.escape(self.title)}</p>{table}<p>{lines}</p></div>"


def _modes(record: Record) -> list[str]:
    if not record.scales or not (record.names or len(record.modes.peaks) > 1):
        return []
    modes = record.modes
    if len(modes.peaks) == 1:
        return [f"One mode: the density on the log scale peaks at {record.mode_place(0)}."]
    masses = list(enumerate(zip(modes.mass_lower, modes.mass_upper, strict=True)))
    masses, rest = masses[:_MOST_MODES], len(masses) - _MOST_MODES
    return [
        f"{len(modes.peaks)} modes: the density on the log scale peaks at",
        *(f"  {record.mode_place(i)}, with {_share(*m)} of the mass" for i, m in masses),
        *([f"  and {rest} lighter ones, which .modes lists"] if rest > 0 else []),
    ]


def _share(lower: float, upper: float) -> str:
    return "under 0.01%" if upper < 1e-4 else percent_range(lower, upper)


def _machinery(record: Record) -> str:
    state = "converged to" if record.converged else "is true, but has NOT converged to"
    pieces = f", in {record.n_boxes:,} pieces (n_boxes)" if record.scales else ""
    return f"The proof {state} rtol {record.rtol:g}{pieces}. summary() gives a table to report."
