"""The high-density region, and the mass outside it."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import Choice, Partition, refine, widest_in_mass
from pymc_exactbox.bounds.posterior import describe_tail, tail_rates
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.bounds.target import Levels, Target
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.slanted import Slanted
from pymc_exactbox.model import Scale
from pymc_exactbox.model.scales import couplings_of

# By the number of variances: how far below the level a box on the rim may reach, in log units.
_RIM_DEPTH = {1: 0.1, 2: 0.5, 3: 3.0, 4: 8.0, 5: 16.0, 6: 30.0, 7: 50.0, 8: 80.0}
_OUTSIDE_RTOL = {1: 0.01, 2: 0.05, 3: 0.25, 4: 1.0}
_TOP_DOUBT = 1.0
_TILTS = {"log": 0.0, "variance": -1.0}
_EXTRA_BOXES, _COARSE_BOXES = 200_000, 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """Boxes that cover every point within `drop` log units of the top of the density.

    `Certificate.region` makes one.

    Attributes
    ----------
    drop : float
    density : {"log", "variance"}
    boxes : DataFrame
        The columns ``<name>_lo`` and ``<name>_hi`` on the declared scales, and `lower` and `upper`,
        which bound the unnormalised log density. The first pairs of columns are the box's sides.
        Where a total, a share or a ratio is not one of those, its range follows.
    outside_mass : Interval
        The posterior probability of everything else.
    hidden : tuple of str
        The sides that are no variable of the model, but make a coefficient's prior Gaussian.
    """

    drop: float
    density: str
    boxes: pd.DataFrame
    outside_mass: Interval
    hidden: tuple[str, ...] = ()

    def _summary(self) -> tuple[str, pd.DataFrame]:
        names = [column[:-3] for column in self.boxes.columns[:-2:2]]
        names = [name for name in names if name not in self.hidden]
        extent = {
            "from": [self.boxes[f"{name}_lo"].min() for name in names],
            "to": [self.boxes[f"{name}_hi"].max() for name in names],
        }
        of = "log variances" if self.density == "log" else "variances"
        text = (
            f"{len(self.boxes):,} boxes cover every point within {self.drop:g} log units of the "
            f"top of the density of the {of}. The mass outside them is {self.outside_mass!r}."
        )
        return text, pd.DataFrame(extent, index=names)

    def __repr__(self) -> str:
        text, extent = self._summary()
        return f"{text}\n{extent.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        text, extent = self._summary()
        return f"<p>{html.escape(text)}</p>{extent.to_html(float_format='{:.4g}'.format)}"


def check_region(
    target: RowTarget | PairTarget | ShapeTarget, scales: Sequence[Scale], drop: float, density: str
) -> None:
    if density not in list(_TILTS):
        raise ValueError(f'density must be "log" or "variance", not {density!r}')
    if not 0 < drop < np.inf:
        raise ValueError(f"drop must be a positive number of log units, not {drop!r}")
    if not scales:
        raise ValueError("The model has no unknown variance, so there is no region to find.")
    if isinstance(target, PairTarget | ShapeTarget):
        if density != "log":
            other = "A correlation" if isinstance(target, PairTarget) else scales[-1].name
            raise ValueError(f'{other} is no variance, so this model needs density="log".')
        return
    for axes, direction, rate in tail_rates(target, _TILTS[density], couplings_of(scales)):
        if rate > 1e-9:
            raise ValueError(
                "The density of the variances has no top: it grows without limit as "
                f'{describe_tail(scales, axes, direction)}. Use density="log".'
            )


def find_region(
    target: Target,
    boxes: Partition,
    scales: Sequence[Scale],
    drop: float,
    density: str,
    coarse: bool,
) -> Region:
    """If `coarse`, it takes few boxes, and the mass outside them is not narrowed."""
    tilt, d, level = _TILTS[density], len(scales), -np.inf

    def choose(boxes: Partition) -> Choice:
        nonlocal level
        tilted = boxes.tilted(tilt)
        level = max(level, tilted.attained.max() - drop)
        inside = tilted.top >= level
        is_deep = tilted.bottom < level - _RIM_DEPTH[d]
        if boxes.touches.size:  # A box that a prior's limit crosses has no bottom, however small.
            reach = (tilted.fall + boxes.hi - boxes.lo).sum(axis=1)
            is_deep &= np.isfinite(boxes.gap) | ~(reach < min(_RIM_DEPTH[d], d) / 2)
        rim = np.flatnonzero(inside & is_deep)
        # The top itself must be known well, since the level hangs from it.
        unsure = np.flatnonzero(tilted.top > level + drop + min(0.1 * _RIM_DEPTH[d], _TOP_DOUBT))
        if len(unsure) or len(rim):
            rows = unsure if len(unsure) else rim
            rows = rows[np.argsort(-tilted.top[rows], kind="stable")]
            rows = rows[: max(32, len(boxes) // 4)] if len(unsure) else rows
            levels = Levels(top=level if tilt == 0 else -np.inf)
            return Choice(rows, tilted[rows].steepest_axis, levels)
        if coarse or d not in _OUTSIDE_RTOL:
            return Choice(rim)
        return widest_in_mass(boxes, _OUTSIDE_RTOL[d], among=~inside)

    most = _COARSE_BOXES if coarse else len(boxes) + _EXTRA_BOXES
    boxes, _ = refine(target, boxes, choose, most)
    tilted = boxes.tilted(tilt)
    inside = tilted.top >= level
    table, hidden = _declared_table(tilted[inside], scales), [s.name for s in scales if s.is_hidden]
    return Region(drop, density, table, Interval(*Measure(boxes).of_boxes(~inside)), tuple(hidden))


def _declared_table(boxes: Partition, scales: Sequence[Scale]) -> pd.DataFrame:
    """With the range of each parameter, and each box's mirror image for each signed scale."""
    table, parameters = box_table(boxes, scales), {s: s.parameter for s in scales if s.parameter}
    for scale, parameter in parameters.items():
        if not scale.is_signed:
            ends = parameter.link.declared(Slanted(parameter.of).ranges(boxes))
            for side, values in zip(("lo", "hi"), ends, strict=True):
                table.insert(table.shape[1] - 2, f"{parameter.name}_{side}", values)
    for scale, parameter in parameters.items():
        if scale.is_signed:
            lo, hi = f"{parameter.name}_lo", f"{parameter.name}_hi"
            table = table.rename(columns={f"{scale.name}_lo": lo, f"{scale.name}_hi": hi})
            mirrored = table.assign(**{lo: -table[hi], hi: -table[lo]})
            table = pd.concat([table, mirrored], ignore_index=True)
    return table


def box_table(boxes: Partition, scales: Sequence[Scale]) -> pd.DataFrame:
    """The boxes on the declared scales, with their bounds on the log density."""
    columns = {}
    for k, scale in enumerate(scales):
        ends = np.sort([scale.declared(boxes.lo[:, k]), scale.declared(boxes.hi[:, k])], axis=0)
        columns[f"{scale.name}_lo"], columns[f"{scale.name}_hi"] = ends
    return pd.DataFrame(columns | {"lower": boxes.bottom, "upper": boxes.top})
