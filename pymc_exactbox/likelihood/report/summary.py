"""The summary of a fit, as text and as HTML."""

import html
import math
import textwrap

import pandas as pd

from pymc_exactbox.likelihood import parameters
from pymc_exactbox.likelihood.best_fit import BestFit
from pymc_exactbox.likelihood.inference.hypotheses import Hypotheses
from pymc_exactbox.likelihood.messages import counted, listed
from pymc_exactbox.likelihood.specification import Specification

_WIDTH = 88
_MOST_ROWS = 40


def as_text(fit: BestFit, hypotheses: Hypotheses) -> str:
    sections = ["\n".join(_heading(fit)), _wrapped(_verdict(fit))]
    sections += [table.to_string() for table in _tables(fit, hypotheses)]
    return "\n\n".join(sections + [_wrapped(note) for note in _notes(fit)])


def as_html(fit: BestFit, hypotheses: Hypotheses) -> str:
    title, *details = map(html.escape, _heading(fit))
    word, _, rest = html.escape(_verdict(fit)).partition(":")
    parts = [f"<p><b>{title}</b><br>{'<br>'.join(details)}</p>", f"<p><b>{word}:</b>{rest}</p>"]
    parts += [table.to_html(escape=True, border=0) for table in _tables(fit, hypotheses)]
    parts += [f"<p>{html.escape(note)}</p>" for note in _notes(fit)]
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _title(spec: Specification) -> str:
    kind = "Non-linear" if spec.mean else "Linear"
    if spec.family:
        kind = f"{spec.family.name.capitalize().replace('_', ' ')} ({spec.family.link})"
    method = "ML (Laplace approximation)" if spec.method == "Laplace" else spec.method
    if spec.survey:
        method = "survey pseudo-likelihood"
    if spec.n_quad > 1:
        method += f" (adaptive quadrature, {spec.n_quad} points)"
    known = ", with known sampling variances" * spec.has_known_variance
    return f"{kind} {'mixed ' * bool(spec.rows.terms)}model fitted by {method}{known}"


def _heading(fit: BestFit) -> list[str]:
    spec = fit.spec
    lines = [_title(spec), spec.formula]
    if spec.errors:
        lines.append(f"Residuals: {', '.join(s.description for s in spec.errors.structures)}")
    if spec.survey:
        lines.append(f"Survey weights: {', '.join(spec.survey.names)}")
    sizes = {
        term.group: counted(len(term.levels), "level" if term.matrix is None else "column")
        for term in spec.rows.terms
    }
    groups = [f"{group}: {size}" for group, size in sizes.items()]
    lines.append("; ".join([counted(spec.n_rows, "row"), *groups]))
    criteria = "" if spec.survey else ", AIC {:.2f}, BIC {:.2f}".format(*fit.criteria())
    return [*lines, f"Log likelihood {fit.loglik:.4f}{criteria}"]


def _verdict(fit: BestFit) -> str:
    if fit.proof.is_certified:
        return "Certified: this is the global maximum, proved to 1e-6 in log likelihood."
    if not fit.is_converged:
        return "NOT CONVERGED: do not use these estimates; see the note below."
    text = (
        "Not certified: this is the best of several local searches, and a higher peak may exist. "
        f"There is no proof because {fit.proof.reason.rstrip('.')}."
    )
    if math.isfinite(fit.proof.upper):
        text += f" No peak is higher than {fit.proof.upper:.4f}."
    return text


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"


def _table(title: str, columns: dict[str, pd.Series]) -> pd.DataFrame:
    table = pd.DataFrame(columns).rename_axis(columns=title)
    if len(table) > _MOST_ROWS:
        rest = pd.DataFrame("", [f"and {len(table) - _MOST_ROWS:,} more"], table.columns)
        table = pd.concat([table.iloc[:_MOST_ROWS], rest])
    return table


def _tables(fit: BestFit, hypotheses: Hypotheses) -> list[pd.DataFrame]:
    deviance, point = fit.deviance, fit.solution.point
    variances, tests = pd.Series(fit.variances(), dtype=float), hypotheses.t_tests()
    correlations = pd.Series(parameters.covariances(deviance, point, scaled=True), dtype=float)
    structure = pd.Series(parameters.structure(deviance, point), dtype=float)
    free = parameters.free_structure(deviance)
    structure = structure.rename(lambda name: name if name in free else f"{name} (held)")
    fixed = {name: tests[name].map(_number) for name in ("estimate", "se")}
    if hypotheses.has_df:
        fixed["df"] = tests["df"].map("{:.1f}".format)
    fixed["t" if "df" in fixed else "z"] = tests["t"].map("{:.2f}".format)
    fixed["p"] = tests["p"].map(lambda p: "<1e-16" if p < 1e-16 else f"{p:.2g}")
    spreads = {"variance": variances.map(_number), "sd": (variances**0.5).map(_number)}
    tables = [
        _table("Variances", spreads),
        _table("Correlations", {"estimate": correlations.map("{:.3f}".format)}),
        _table(
            "Dispersion" if fit.family else "Residual structure",
            {"estimate": structure.map(_number)},
        ),
        _table("Fixed effects", fixed),
    ]
    return [table for table in tables if len(table)]


def _notes(fit: BestFit) -> list[str]:
    spec, variances, rivals = fit.spec, fit.variances(), fit.proof.rivals(fit.deviance)
    notes = [problem[0].upper() + problem[1:] for problem in fit.problems]
    if rivals:
        best = rivals[0]
        where = ", ".join(f"{name} = {_number(best[name])}" for name in variances)
        notes.append(
            f"The likelihood has {counted(len(rivals), 'other peak')}, where a local optimiser "
            f"may stop. The highest is {fit.loglik - best['loglik']:.3g} below this one, at "
            f"{where}. See .rivals."
        )
    if fit.is_boundary:
        zeros = [name for name, variance in variances.items() if variance == 0]
        cause = f"the variance of {listed(zeros)} is 0"
        cause = cause if zeros else "a covariance matrix of effects is singular"
        cause = "theta is infinite, which is the Poisson family" if fit.is_poisson_limit else cause
        notes.append(f"Boundary fit: {cause}. A simpler model fits these data as well.")
    if spec.survey:
        count = spec.survey.cluster_of_row.max() + 1
        notes.append(
            f"Standard errors are cluster-robust, over the {count:,} levels of "
            f"{spec.survey.top_group}."
        )
    if spec.n_dropped:
        notes.append(spec.dropped_rows())
    if spec.encoder.dropped:
        notes.append(f"Dropped collinear fixed effects: {listed(spec.encoder.dropped)}.")
    return notes
