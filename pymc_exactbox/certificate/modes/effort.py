"""How much may be spent on modes. It is counted, not timed, so that the answers repeat."""

from __future__ import annotations

from typing import NamedTuple

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Target

# So many multiplications take no time that anyone would notice.
_FREE_WORK = 60_000_000
_FREE_CUTS, _FEWEST_CLIMBS, _STEPS_IN_A_CLIMB = 4000, 8, 15
_BOXES_PER_EVALUATION = 20


class Effort(NamedTuple):
    """For each stage: about what the boxes themselves took, or more if that is little."""

    cuts: int
    climbs: int

    @classmethod
    def beside(cls, target: Target, boxes: Partition) -> Effort:
        free = _FREE_WORK // target.work
        evaluations = max(free, len(boxes) // _BOXES_PER_EVALUATION)
        cuts = max(len(boxes) // 4, min(len(boxes), _FREE_CUTS), min(free, _FREE_CUTS))
        return cls(cuts, max(evaluations // _STEPS_IN_A_CLIMB, _FEWEST_CLIMBS))
