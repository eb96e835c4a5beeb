"""An audit's checks in words: what was missed, how much mass it holds, and what to do."""

from collections.abc import Sequence

import numpy as np

from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.diagnostics.checks import Check

_CURE = "Use xb.sample() for independent exact draws, or pm.sample(step=xb.BoxGibbs())."
# Bounds wider than this part of the allowed CDF error make an audit noticeably lenient.
_NOTABLE_WIDTH = 0.25


def percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.001 else f"{100 * share:.1g}%"


def checked_set(record: Record, check: Check) -> str:
    if check.kind == "mode":
        return record.mode_place(check.subject)
    sign = "<" if check.side == "below" else ">"
    return f"{record.names[check.subject]} {sign} {check.edge:.4g}"


def verdict(record: Record, checks: Sequence[Check], modes: np.ndarray, ess: int) -> list[str]:
    """Paragraphs, the first of which begins with PASSED or FAILED."""
    failed = [check for check in checks if not check.passed]
    if not failed:
        return [
            f"PASSED: these {modes.size:,} draws of {', '.join(record.names)} are as close to "
            f"the certified posterior as {ess:,} independent draws would be.",
            *leniency(record, checks),
        ]
    findings = [_finding(record, check, modes) for check in _causes(failed)]
    advice = _CURE
    if modes.size < ess:
        advice = (
            f"The trace has only {modes.size:,} draws, and is held to the accuracy of {ess:,}, so "
            f"even a perfect sampler can fail. Draw more, or pass ess={modes.size} to ask for "
            f"less. If it still fails, {_CURE[0].lower()}{_CURE[1:]}"
        )
    return [f"FAILED: {findings[0]}", *(f"Also, {finding}" for finding in findings[1:]), advice]


def _causes(failed: list[Check]) -> list[Check]:
    """A missed mode also spoils tails and CDFs, and a missed tail its CDF. Tell only the cause."""
    in_modes = [check for check in failed if check.kind == "mode"]
    starved = [check for check in in_modes if check.share < check.mass_lower]
    tails = [check for check in failed if check.kind == "tail"]
    cdfs = [
        cdf
        for cdf in failed
        if cdf.kind == "CDF"
        and not any(t.subject == cdf.subject and t.error > cdf.error / 2 for t in tails)
    ]
    return sorted(starved or in_modes or tails + cdfs, key=lambda check: -check.error)


def _finding(record: Record, check: Check, modes: np.ndarray) -> str:
    mass = f"{percent_range(check.mass_lower, check.mass_upper)} of the posterior"
    where = checked_set(record, check)
    share = f"{percent(check.share)} of their draws" if check.share else "none of their draws"
    if check.kind == "tail":
        return f"the chains never reached {where}, which holds {mass}."
    if check.kind == "CDF":
        return f"the chains put {share} at {where}, which holds {mass}."
    text = f"the chains put {share} in the mode at {where}, which holds {mass}."
    absent = int((modes != check.subject).all(axis=1).sum())
    if check.share and absent:
        text += f" {absent} of the {len(modes)} chains never entered it."
    return text


def leniency(record: Record, checks: Sequence[Check]) -> list[str]:
    """A caution, if the certificate is wide enough to hide much."""
    allowed = next(check.allowed for check in checks if check.kind == "CDF")
    lower, upper = record.boxes.log_mass()
    # The width of the bounds on a probability of one half, if the gap in mass is spread evenly.
    width = np.tanh((upper - lower) / 2)
    if width <= _NOTABLE_WIDTH * allowed:
        return []
    remedy = "a smaller rtol" if record.converged else "a larger max_boxes"
    return [
        f"The certificate's bounds on a probability are about {width:.1g} wide, which counts in "
        f"the trace's favour. For a stricter audit, pass a certificate made with {remedy}."
    ]
