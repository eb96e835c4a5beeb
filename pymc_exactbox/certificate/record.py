"""What a certificate holds: boxes that enclose a posterior, and where they came from."""

import hashlib
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.draws import draw_from, draw_log_variances, require_usable
from pymc_exactbox.certificate.events import conversion_error, find_probability
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.marginal import Marginal
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.modes import ModeMap, find_modes
from pymc_exactbox.certificate.quantiles import find_quantile, sliced
from pymc_exactbox.certificate.region import Region, check_region, find_region
from pymc_exactbox.certificate.weights import Bounds
from pymc_exactbox.model import LogPrior, Scale
from pymc_exactbox.model.parameters import declared_values, shown

# A `LineForm` is taken as the density of its two variances.
LINE_SCALES = tuple(Scale(name, LogPrior(slope=1.0)) for name in ("var_e", "var_s"))

# A file tells observed variables from data containers only by this note: they are its last digests.
SEVERAL_OBSERVED = "The evidence is that of all {} observed variables together."
NO_PROOF = "No proof: "


def data_digest(values: ArrayLike) -> str:
    """A fingerprint of an array's numbers, whatever their type or layout."""
    return hashlib.sha256((np.asarray(values, dtype="<f8") + 0.0).tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class Live:
    """The model's `Posterior`, which holds its graph and data. A pickle leaves it behind."""

    posterior: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Live, ()


@dataclass(frozen=True)
class Origin:
    """What a certificate knows of the model it came from.

    `digests` fingerprints each observed variable and data container. `watch` names the containers
    that have changed since, for as long as the model lives in this process.
    """

    notes: tuple[str, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)
    watch: Callable[[], Sequence[str]] = tuple
    live: Live = field(default=Live(), compare=False)

    @property
    def observed_digests(self) -> list[str]:
        found = (re.fullmatch(SEVERAL_OBSERVED.format(r"(\d{1,9})"), note) for note in self.notes)
        count = next((int(match[1]) for match in found if match), 1)
        return list(self.digests.values())[-count:]

    @property
    def evidence_doubts(self) -> list[str]:
        """The notes that say why a Bayes factor would mean little."""
        return [note for note in self.notes if note.startswith("Bayes factors")]

    @property
    def why_no_proof(self) -> str:
        """For an estimate that stands in for a proof which met a limit."""
        return "".join(x.removeprefix(NO_PROOF) for x in self.notes if x.startswith(NO_PROOF))

    def stale_note(self) -> str:
        changed = ", ".join(self.watch())
        return changed and (
            f"The data in {changed} changed after this certificate was made. It describes the "
            "old data; call certify again for the new."
        )

    def warn_if_stale(self, stacklevel: int = 3) -> None:
        if note := self.stale_note():
            warnings.warn(note, stacklevel=stacklevel)


class RecordPart(NamedTuple):
    """A record of some of a posterior's axes, which are independent of the rest."""

    record: "Record"
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class Record:
    """All that a certificate knows. `boxes` enclose `target`, whose axes are the `scales`."""

    scales: tuple[Scale, ...]
    target: RowTarget | PairTarget | ShapeTarget
    boxes: Partition
    rtol: float
    origin: Origin

    @property
    def names(self) -> list[str]:
        """Of the axes, less the hidden variances, which come last."""
        return [scale.name for scale in shown(self.scales)]

    @cached_property
    def parts(self) -> tuple[RecordPart, ...]:
        # A copy, since a record that held itself would outlive its last user.
        return (RecordPart(replace(self), np.arange(len(self.scales))),)

    def part_with(self, axis: int) -> tuple["Record", int]:
        """The part that has an axis, and its place there."""
        record, axes = next(part for part in self.parts if axis in part.axes)
        return record, axes.tolist().index(axis)

    def holding(self, axes: Sequence[int]) -> RecordPart:
        """The marginal of the fewest parts that have these axes."""
        return self.parts[0]

    @property
    def n_boxes(self) -> int:
        return len(self.boxes)

    @cached_property
    def log_evidence(self) -> Interval:
        return Interval(*self.boxes.log_mass())

    @property
    def converged(self) -> bool:
        lower, upper = self.log_evidence
        return upper - lower <= math.log1p(self.rtol)

    @cached_property
    def measure(self) -> Measure:
        return Measure(self.boxes)

    @cached_property
    def modes(self) -> ModeMap:
        return find_modes(self.target, self.boxes, self.rtol)

    def probability(self, ends: np.ndarray) -> Interval:
        """Of the rectangle between two corners on the axes."""
        rtol = self.rtol if self.converged else math.inf
        return Interval(*find_probability(self.target, self.measure, ends, rtol))

    def cdf(self, axis: int, points: np.ndarray) -> Bounds:
        """Bounds on P(x <= point) on one axis, for points in any order."""
        if axis not in self._sliced:
            self._sliced[axis] = sliced(self.target, self.measure, axis)
        one, other = self.measure.cdf(axis, points), self._sliced[axis].cdf(points)
        return np.maximum(one[0], other[0]), np.minimum(one[1], other[1])

    @cached_property
    def _sliced(self) -> dict[int, Marginal]:
        return {}

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Exact draws of the axes."""
        return draw_from(self.target, size, rng)[0]

    def draw_in_mode(self, mode: int, rng: np.random.Generator) -> np.ndarray:
        """One exact draw from the boxes of a mode."""
        require_usable(self.modes.boxes)
        boxes = self.modes.boxes[self.modes.label == mode]
        return draw_log_variances(self.target, boxes, 1, rng)[0][0]

    def region(self, drop: float, density: str, coarse: bool = False) -> Region:
        """If `coarse`, it starts from few boxes, and costs the same however fine the record."""
        for record, _ in self.parts:
            check_region(record.target, record.scales, drop, density)
        boxes = (
            Partition.orthants(self.target, self.target.lower, self.target.upper)
            if coarse
            else self.boxes
        )
        return find_region(self.target, boxes, self.scales, drop, density, coarse)

    def quantile(self, axis: int, q: float, most_cuts: float = math.inf) -> Interval:
        """On the declared scale. Up to `most_cuts` boxes are cut near it, to narrow it."""
        coordinate = self.scales[axis].coordinate
        if coordinate.direction < 0:
            q = min(1 - q, np.nextafter(1, 0)) if q else 1
        ends = np.array(
            find_quantile(self.target, self.measure, axis, q, most_cuts if self.converged else 0)
        )
        values = coordinate.declared(ends + conversion_error(ends) * [-1, 1])
        # A finite end whose value underflows or overflows must still round outwards.
        ends, values = ends[:: coordinate.direction], values[:: coordinate.direction]
        lower, upper = np.where(np.isfinite(ends), np.nextafter(values, [-np.inf, np.inf]), values)
        return Interval(*np.clip([lower, upper], *coordinate.range))

    def mode_place(self, mode: int) -> str:
        values = declared_values(self.scales, self.modes.peaks[mode]).items()
        places = zip(self.scales, values, strict=False)
        words = [f"{name} = {'±' * s.is_signed}{x:.4g}" for s, (name, x) in places]
        # Modes may differ only in how far a coefficient has strayed from its prior.
        hidden = zip(self.scales, self.modes.peaks[mode], strict=True)
        if len(self.modes.peaks) > 1:
            words += [f"{s.name} = {s.declared(x):.4g}" for s, x in hidden if s.is_hidden]
        return ", ".join(words)
