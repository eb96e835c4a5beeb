"""Everything that keeps a model from being a mixed model, in its author's terms."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.bounds.row_target import MAX_COUPLED, MAX_SCALES
from pymc_exactbox.model import MixedModel
from pymc_exactbox.model.parts import split_model
from pymc_exactbox.recognition.algebra.staging import current
from pymc_exactbox.recognition.blocks.causes import in_authors_terms
from pymc_exactbox.recognition.blocks.stand_ins import with_normal_for
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.graph.refusals import Obstacle

_MOST_NAMED = 12


def all_obstacles(model: pm.Model) -> list[str]:
    """A sentence for each. Bad data or a size limit, which have their own errors, end the list."""
    found: dict[str, None] = {}
    # The refusal stands in any case, so nothing may go wrong in explaining it.
    with contextlib.suppress(Exception):
        for sentence in _by_removal(model):
            found[sentence] = None
    return list(found)


def _by_removal(model: pm.Model) -> Iterator[str]:
    """Read the model again and again, each time with one more cause held fixed or left out."""
    inside, skipped = set(model.free_RVs), set[Variable]()
    point: Mapping[str, np.ndarray] = {}
    first_point = model.initial_point
    while True:
        try:
            block = whole_block(model, inside, point, skipped)
            break
        except Obstacle as obstacle:
            ways_out = [way & inside for way in obstacle.ways_out if way & inside]
            if obstacle.is_response and obstacle.term is not None:
                yield obstacle.sentence
                model = with_normal_for(model, obstacle.term)
                continue
            if not ways_out:
                yield obstacle.sentence
                if obstacle.term is None or obstacle.term in skipped:
                    return
                skipped.add(obstacle.term)
                continue
            point = point or first_point(random_seed=0)
            sizes = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in inside}
            held = min(ways_out, key=lambda way: sum(sizes[rv] for rv in way))
            yield in_authors_terms(model, obstacle, held)
            inside -= held
            skipped |= held
    if block.snapshot is not None:
        yield from _too_many_variances(current(block.snapshot).mixed)


def _too_many_variances(mixed: MixedModel) -> Iterator[str]:
    count = len(mixed.scales)
    if count <= MAX_COUPLED:
        return
    if count > MAX_SCALES or any(len(part.axes) > MAX_COUPLED for part in split_model(mixed)):
        names = ", ".join(scale.name for scale in mixed.scales[:_MOST_NAMED])
        yield (
            f"It has {count} unknown variances ({names}{', ...' * (count > _MOST_NAMED)}). A proof "
            f"takes {MAX_COUPLED} that depend on each other, and {MAX_SCALES} in all."
        )
