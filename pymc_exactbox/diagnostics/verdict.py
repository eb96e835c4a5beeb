"""An audit in words: what failed, what was and was not checked, and what to do."""

import numpy as np

from pymc_exactbox.diagnostics.estimated import EstimatedRecord, draws_in_words
from pymc_exactbox.diagnostics.examination import Examination
from pymc_exactbox.diagnostics.mixing import r_hat
from pymc_exactbox.diagnostics.rows import Check, listed

_MISSED_MODE = (
    "An estimate can miss a mode. If the draws lie where it has next to no mass, and the model's "
    "logp is as high there as elsewhere, the fault may be the estimate's."
)
_DEPENDENCE = "the variables do not depend on each other as they should. For one, "
_MISFIT = " The misfit is a z-score of how far a draw's effects lie from their means together."
_MOST_FINDINGS = 3
# Of fewer values than this, R-hat and ESS leave out only the constants.
_MANY = 100
_HIGHEST_R_HAT, _NOTABLY_FEW = 1.01, 0.75
# A fault of an earlier kind tends to cause those of the later ones.
_ORDER = ["chain", "repeats", "mixing", "values", "formula", "dependence", "stray"]


def causes(found: Examination) -> list[Check]:
    """The failures that do not follow from others, worst first."""
    failed = [check for check in found.checks if not check.passed]
    of_scales = [check for check in failed if check.subject >= 0]
    # Copies leave few distinct draws, and so few may miss a light tail by chance.
    if any(check.kind == "repeats" for check in failed):
        of_scales = [c for c in of_scales if c.kind != "tail" or c.error > 2 * c.allowed]
        failed = [check for check in failed if check.subject < 0]
    if of_scales:
        return _causes_in_scales(of_scales)
    ranked = sorted(failed, key=lambda check: (_ORDER.index(check.kind), -check.severity))
    first = [check for check in ranked if check.kind == ranked[0].kind]
    if first and first[0].kind in ("values", "formula"):
        return first
    # A fault of the chains, or of dependence, shows in many variables at once.
    return first[:1] + [c for c in ranked if c.kind == "values" and c.name != first[0].name][:1]


def _causes_in_scales(failed: list[Check]) -> list[Check]:
    """A missed mode also spoils tails and CDFs, and a missed tail its CDF, or a bias both."""
    in_modes = [check for check in failed if check.kind == "mode"]
    starved = [check for check in in_modes if check.share < check.mass_lower]
    tails = [check for check in failed if check.kind in ("tail", "stray")]
    cdfs = [
        cdf
        for cdf in failed
        if cdf.kind == "CDF"
        and not any(t.subject == cdf.subject and t.error > cdf.error / 2 for t in tails)
    ]
    tails = [t for t in tails if not any(cdf.subject == t.subject for cdf in cdfs)]
    return sorted(starved or in_modes or tails + cdfs, key=lambda check: -check.severity)


def verdict(found: Examination) -> list[str]:
    """Paragraphs, the first of which begins with PASSED or FAILED."""
    total = found.draws.shape[0] * found.draws.shape[1]
    told, record = causes(found)[:_MOST_FINDINGS], found.record
    is_estimate = isinstance(record, EstimatedRecord)
    basis = " against an estimate" * is_estimate
    kind = "draws from the estimate" if is_estimate else "independent exact draws"
    cure = f"xb.sample(model=model) gives {kind}."
    if not told:
        names = listed([*found.record.names, *found.sizes])
        first = (
            f"PASSED{basis}: these {total:,} draws of {names} are as close to the posterior as "
            f"{found.ess:,} independent draws would be."
        )
        return [first + " Not everything was checked." * bool(found.skipped), *leniency(found)]
    findings = [_finding(check) for check in told]
    paragraphs = [
        f"FAILED{basis}: {findings[0]}",
        *(f"Also, {finding}" for finding in findings[1:]),
    ]
    failed = sorted((c for c in found.checks if not c.passed), key=lambda c: -c.severity)
    others = {c.name: None for c in failed if c.name in found.sizes or c.name in found.record.names}
    if rest := [name for name in others if name not in {check.name for check in told}]:
        paragraphs.append(f"Variables that fail too: {listed(rest)}.")
    if is_estimate and any(
        c.kind == "stray" and not c.mass_lower for c in failed if c.subject >= 0
    ):
        paragraphs.append(_MISSED_MODE)
    if total < found.ess:
        advice = (
            f"The trace has only {total:,} draws, and is held to the accuracy of {found.ess:,}, so "
            f"even a perfect sampler can fail. Draw more, or pass ess={total} to ask for "
            f"less. If it still fails, {cure}"
        )
        return [*paragraphs, advice]
    return [*paragraphs, cure]


def _finding(check: Check) -> str:
    text = check.finding + _MISFIT * ("joint misfit" in check.where)
    return _DEPENDENCE + text if check.kind == "dependence" else text


def coverage(found: Examination) -> dict[str, str]:
    """What was checked, what was not, and the usual diagnostics, each under a heading."""
    parts, record = [], found.record
    if isinstance(record, EstimatedRecord):
        worth = f"{record.n_effective:,.0f} independent draws"
        basis = f"an estimate worth {worth}, whose error is allowed for"
    else:
        basis = "proved bounds" + " and exact draws" * found.scales_are_drawn
    if record.names:
        parts.append(f"{listed(record.names)} against {basis}")
    if found.sizes:
        names = [name + f" ({size:,})" * (size > 1) for name, size in found.sizes.items()]
        parts.append(f"{listed(names)} against {draws_in_words(record)}")
    alone = "each chain alone, and " * (len(found.draws) > 1)
    lines = {"Checked": "; ".join([*parts, *found.extras, f"{alone}mixing"]) + "."}
    if found.skipped:
        reasons = (f"{listed(names)} ({reason})" for reason, names in found.skipped.items())
        lines["Not checked"] = "; ".join(reasons) + "."
    if why := record.origin.why_no_proof:
        lines["No proof"] = why
    return lines | {"Sampler": _sampler(found)}


def _sampler(found: Examination) -> str:
    names = list(found.watched)
    r_hats, ess, parts = r_hat(np.stack([*found.watched.values()])), found.effective, []
    for title, values, worst, spec in (
        ("R-hat", r_hats, np.nanargmax, ".3f"),
        ("bulk ESS", ess, np.nanargmin, ",.0f"),
    ):
        if np.isnan(values).all():
            parts.append(f"no {title}")
        else:
            parts.append(f"{title} {values[worst(values)]:{spec}} ({names[worst(values)]})")
    count = found.divergences
    parts.append("divergences not recorded" if np.isnan(count) else f"divergences {count:,}")
    text = ", ".join(parts) + "."
    if (total := len(found.record.names) + sum(found.sizes.values())) > max(len(names), _MANY):
        text += f" R-hat and ESS cover the {len(names)} of {total:,} values that seem to mix worst."
    is_doubtful = (
        (r_hats > _HIGHEST_R_HAT).any() or (ess < found.ess * _NOTABLY_FEW).any() or count > 0
    )
    if is_doubtful and all(check.passed for check in found.checks):
        text += (
            " A pass does not overrule these: they may point to a fault too small for it to see."
        )
    return text


def leniency(found: Examination) -> list[str]:
    """A caution, if the certificate is wide enough to hide much."""
    if isinstance(found.record, EstimatedRecord) or found.scales_are_drawn or not found.leniency:
        return []
    width = found.leniency
    remedy = "a smaller rtol" if found.record.converged else "a larger max_boxes"
    return [
        f"The certificate's bounds on a probability are about {width:.1g} wide, which counts in "
        f"the trace's favour. For a stricter audit, pass a certificate made with {remedy}."
    ]
