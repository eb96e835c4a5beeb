"""Run every check that a trace and its yardstick allow, and keep account of the rest."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.diagnostics.chains import check_repeats, count_divergences, fewest_effective
from pymc_exactbox.diagnostics.checks import check_scales, is_clipped, on_axes
from pymc_exactbox.diagnostics.estimated import SEED, EstimatedRecord, Yardstick, draws_in_words
from pymc_exactbox.diagnostics.judging import Contest
from pymc_exactbox.diagnostics.mixing import bulk_ess
from pymc_exactbox.diagnostics.pairs import failed_pairs
from pymc_exactbox.diagnostics.reference import ReferenceCounts, reference_for
from pymc_exactbox.diagnostics.rows import FALSE_ALARMS, listed
from pymc_exactbox.diagnostics.tallies import Tally
from pymc_exactbox.diagnostics.traces import TraceLike, find_posterior, read_draws
from pymc_exactbox.diagnostics.variables import TraceVariables, rounding_of
from pymc_exactbox.model.parameters import axis_values, shown
from pymc_exactbox.model.shapes import has_others

_MOST_WATCHED = 100
_ENOUGH_TO_DIFFER = 8
_COARSE = 1e-6
# Bounds wider than this part of the allowed CDF error make an audit noticeably lenient.
_NOTABLE_WIDTH = 0.25
_JOINT = "dependence beyond pairs"
_NO_MODEL = "this certificate holds no model, so pass the model itself"


class Examination:
    """The `checks` of a trace.

    `draws` are the values of the scales, as (chain, draw, scale), and `points` their places on
    every axis, if those are known. `sizes` counts the elements of each other variable that was
    checked, `extras` says what else was, and `skipped` lists what was not under each reason.
    `watched` has the draws of the scales and of the elements that mix worst, and `effective` their
    bulk ESS.
    """

    def __init__(
        self,
        record: Yardstick,
        trace: TraceLike,
        ess: int,
        aliases: Mapping[str, str],
        selection: Sequence[str] | None,
    ) -> None:
        self.record, self.ess, self.divergences = record, ess, count_divergences(trace)
        self.skipped: dict[str, list[str]] = {}
        self.extras: list[str] = []
        scales = shown(record.scales)
        draws = read_draws(trace, scales, aliases) if scales else None
        variables = self._find_variables(trace, aliases, selection)
        arrays = variables.arrays if variables else {}
        if draws is None:
            if not arrays:
                raise ValueError(
                    "There is nothing to audit: the model has no unknown variance, and none of its "
                    f"other variables can be checked ({'; '.join(self.skipped) or _NO_MODEL})."
                )
            draws = np.empty((*next(iter(arrays.values())).shape[:2], 0))
        if variables:
            variables.require_like(draws)
        self._signs = np.where(draws < 0, -1.0, 1.0)
        self.draws = axis_values(scales, draws) if scales else draws
        self._points = on_axes(record, self.draws)
        self.points = self._with_hidden(variables)
        self.sizes = {name: math.prod(values.shape[2:]) for name, values in arrays.items()}
        self.watched = {name: self.draws[..., k] for k, name in enumerate(record.names)}
        fractional = [x for x in arrays.values() if x.dtype.kind == "f"]
        self._rounding = rounding_of([*np.moveaxis(draws, -1, 0), *fractional])
        self.checks = check_scales(record, self.draws, self.points, ess)
        with np.errstate(all="ignore"):
            self._compare(variables)
        # The pooled draws may be right by luck, or be few draws over and over.
        watched = np.stack([*self.watched.values()][:_ENOUGH_TO_DIFFER], axis=-1)
        may_tie = np.asarray(is_clipped(self._points).any(axis=-1))
        may_tie |= self._rounding > _COARSE and len(self.watched) < 3
        self.checks += check_repeats(watched, next(iter(self.watched)), ess, may_tie)

    @property
    def leniency(self) -> float:
        """The width of a certificate's bounds on a probability, or 0 if that can hide little."""
        if isinstance(self.record, EstimatedRecord):
            return 0.0
        allowed = next((check.allowed for check in self.checks if check.kind == "CDF"), np.inf)
        lower, upper = self.record.log_evidence
        # For a probability of one half, if the gap in mass is spread evenly.
        width = float(np.tanh((upper - lower) / 2))
        return 0.0 if width <= _NOTABLE_WIDTH * allowed else width

    def _with_hidden(self, variables: TraceVariables | None) -> np.ndarray | None:
        """The draws on every axis, unless a hidden variance's coefficient is not to be had."""
        record, points = self.record, None
        if len(record.names) == len(record.scales):
            return self._points
        if variables:
            from pymc_exactbox.diagnostics.hidden import with_hidden_variances

            posterior = record.origin.live.posterior
            points = with_hidden_variances(posterior.reading, variables, self._points, self._signs)
        if points is None and len(record.modes.peaks) > 1:
            self.skipped["it needs every coefficient and effect, and the model"] = [
                "each mode's share"
            ]
        return points

    def _find_variables(
        self, trace: TraceLike, aliases: Mapping[str, str], selection: Sequence[str] | None
    ) -> TraceVariables | None:
        record, group = self.record, find_posterior(trace)
        posterior = record.origin.live.posterior
        scales = {scale.name for scale in record.scales}
        scales |= {scale.variable for scale in record.scales if not has_others(scale)}
        used = {aliases.get(name, name) for name in scales}
        others = [str(name) for name in group if name not in used and not str(name).endswith("__")]
        if posterior is None and not isinstance(record, EstimatedRecord):
            _chosen(others, scales, selection)
            self.skipped[_NO_MODEL] = others or ["coefficients and effects"]
            return None
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox.recognition.layout import TraceLayout

        if isinstance(record, EstimatedRecord):
            source, example = record.source, {name: x[:1] for name, x in record.values.items()}
        else:
            source, centre = posterior.reading, posterior.target.centre[None]
            example = posterior.values_at(centre, np.random.default_rng(SEED))
        layout = TraceLayout(source, scales, getattr(group, "attrs", {}), example)
        variables = TraceVariables(trace, layout, aliases, _chosen(layout.names, scales, selection))
        self.skipped |= variables.skipped
        used |= {aliases.get(name, name) for name in layout.names}
        stems = {name.partition("[")[0] for name in used}
        if strangers := [name for name in others if name.partition("[")[0] not in stems]:
            self.skipped["in the trace but not in the model"] = strangers
        return variables if variables.arrays else None

    def _compare(self, variables: TraceVariables | None) -> None:
        reference = reference_for(self.record, variables, self.ess, self._rounding)
        contests = self._contests(variables, reference)
        n_scales = len(self.record.names)
        # Wide bounds would hide what exact draws still show.
        self.scales_are_drawn = variables is not None and self.leniency > 0
        pooled = contests[n_scales * (not self.scales_are_drawn) :]
        self.checks += [x.pooled(self.ess, FALSE_ALARMS["variables"] / len(pooled)) for x in pooled]
        if variables:
            self._check_whole_draws(variables, reference)
        # A quantity that is wrong alone would spoil its pairs.
        if all(check.passed for check in self.checks):
            alpha = FALSE_ALARMS["dependence"] / 3
            self.checks += failed_pairs(contests, reference.products, self.ess, alpha)

        self._check_chains(contests)

    def _check_chains(self, contests: list[Contest]) -> None:
        """Where the pooled draws are wrong, a chain gets a row only if it is to blame."""
        least = self._watch(contests)
        failed = [check for check in self.checks if not check.passed]
        if any(check.kind == "mode" for check in failed):
            return
        for contest in contests:
            pooled = [c for c in failed if c.name == contest.name and c.kind != "dependence"]
            if any(check.subject >= 0 for check in pooled):
                continue
            chains = contest.failed_chains(self.ess, FALSE_ALARMS["chains"] / 2 / len(contests))
            chains = [c for c in chains if all(c.severity > other.severity for other in pooled)]
            alpha = FALSE_ALARMS["mixing"] / len(contests)
            self.checks += chains or contest.failed_mixing(self.ess, alpha, least.get(contest.name))

    def _contests(
        self, variables: TraceVariables | None, reference: ReferenceCounts
    ) -> list[Contest]:
        lead, contests, source = self.draws.shape[:2], [], draws_in_words(self.record)
        sizes = dict.fromkeys(self.record.names, 1) | self.sizes
        tallies = {name: Tally(reference.cuts[name], size, *lead) for name, size in sizes.items()}
        for scale in shown(self.record.scales):
            name, draws = scale.name, self.watched[scale.name]
            tallies[name].add(slice(None), draws.ravel())
            counts = tallies[name], reference.counts[name], reference.m
            views = [name].__getitem__, [draws].__getitem__, scale.coordinate.plot_scale
            contests.append(Contest(name, *counts, *views, source))
        if variables is None:
            return contests
        for rows, batch in variables.batches():
            for name, values in batch.items():
                tallies[name].add(rows, values)
        for name, values in variables.arrays.items():
            label = functools.partial(variables.layout.element, name, values.shape[2:])
            counts = tallies[name], reference.counts[name], reference.m
            column = functools.partial(variables.column, name)
            contests.append(Contest(name, *counts, label, column, source=source))
        return contests

    def _check_whole_draws(self, variables: TraceVariables, reference: ReferenceCounts) -> None:
        from pymc_exactbox.diagnostics.densities import JointDensities
        from pymc_exactbox.diagnostics.joint import Joint

        record, rounding = self.record, self._rounding
        points = self._points if self.points is None else self.points
        joint = (
            JointDensities(record, variables, self.draws, rounding)
            if isinstance(record, EstimatedRecord)
            or isinstance(record.target, PairTarget | ShapeTarget)
            else Joint(record.origin.live.posterior, variables, points, self._signs, rounding)
        )
        computed = [name for name in variables.arrays if name not in variables.layout.free]
        formulas = joint.check_formulas(reference)
        if formulas is None:
            for name in computed:
                if reference.is_finite[name]:
                    variables.require_finite(name)
        else:
            self.checks += formulas
            self.extras += ["each Deterministic against its formula"] * bool(computed)
        if not variables.layout.free:
            return
        try:
            rows = joint.check_dependence(reference, self.ess)
            if isinstance(rows, str) and isinstance(joint, Joint) and self.points is not None:
                self.checks += joint.check_strays_apart(reference, self.ess)
        except np.linalg.LinAlgError:
            rows = "some draws of the variances are too extreme for it"
        if isinstance(rows, str):
            self.skipped[rows] = [_JOINT]
        else:
            self.checks += rows
            self.extras.insert(0, "how the variables depend on each other")

    def _watch(self, contests: list[Contest]) -> dict[str, tuple[float, int]]:
        """Choose `watched`. Returns each variable's least ESS and its element, if too low."""
        n_scales, candidates = len(self.record.names), []
        for c, contest in enumerate(contests[n_scales:], n_scales):
            ratios = contest.stickiness()
            worst = np.argsort(-ratios)[:_MOST_WATCHED]
            # The worst of each variable comes before the second worst of any.
            candidates += [(j != worst[0], -ratios[j], c, int(j)) for j in worst if ratios[j] > 0]
        chosen = [(c, 0) for c in range(n_scales)]
        chosen += [(c, j) for *_, c, j in sorted(candidates)[:_MOST_WATCHED]]
        places = {contests[c].label(j): (contests[c], j) for c, j in chosen or [(0, 0)]}
        columns = {label: contest.column(j) for label, (contest, j) in places.items()}
        self.watched = {label: np.where(np.isnan(x), np.inf, x) for label, x in columns.items()}
        self.effective = bulk_ess(np.stack([*self.watched.values()]))
        limit = fewest_effective(math.prod(self.draws.shape[:2]), self.ess)
        least: dict[str, tuple[float, int]] = {}
        for worth, (contest, j) in zip(self.effective, places.values(), strict=True):
            if worth < least.get(contest.name, (limit,))[0]:
                least[contest.name] = float(worth), j
        return least


def _chosen(
    names: Sequence[str], scales: Collection[str], selection: Sequence[str] | None
) -> set[str]:
    """The variables that a list asks for. As in ArviZ, "~name" leaves one out."""
    if selection is None:
        return set(names)
    known = {*names, *scales}
    dropped = {x[1:] for x in selection if x.startswith("~") and x not in known}
    kept = {x for x in selection if x in known or not x.startswith("~")}
    if unknown := sorted((kept | dropped) - known):
        raise ValueError(
            f"var_names lists {listed(unknown)}, but the variables are {listed(sorted(known), 30)}"
        )
    return (kept or set(names)) - dropped
