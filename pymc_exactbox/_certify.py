"""`certify`: from what the user has to a certificate."""

from __future__ import annotations

from pymc_exactbox._certificate import Certifiable, Certificate
from pymc_exactbox._kinds import read_posterior
from pymc_exactbox.bounds.forecast import DEFAULT_RTOL
from pymc_exactbox.bounds.posterior import posterior_target
from pymc_exactbox.certificate.enclose import (
    DEFAULT_MAX_BOXES,
    check_settings,
    enclose,
)
from pymc_exactbox.certificate.record import LINE_SCALES, Origin
from pymc_exactbox.lines.line_form import LineForm, row_form
from pymc_exactbox.recognition.explanation import explained


def certify(
    model: Certifiable = None,
    *,
    rtol: float | None = None,
    max_boxes: int = DEFAULT_MAX_BOXES,
    progressbar: bool = True,
) -> Certificate:
    """Enclose the posterior of a Gaussian mixed model's variances between proved bounds.

    Parameters
    ----------
    model : PyMC model, Bambi model or LineForm, optional
        By default, the model of the ``with`` block. A `LineForm` is taken as the density of
        `var_e` and `var_s`.
    rtol : float, optional
        Refine until upper mass / lower mass <= 1 + `rtol`. By default 1e-3 for up to two
        variances, then 0.01, 0.02, 0.1 and 0.25 for three to six. With an unknown length-scale or
        its like, 0.01, 0.02 and 0.1 beside one to three variances.
    max_boxes : int
        Stop here, with a warning and wider bounds that are still true.
    progressbar : bool
        Show a bar once the work has taken a second.

    Returns
    -------
    Certificate

    Raises
    ------
    UnsupportedModelError
        If the model is not one that can be certified. The message says why, and what would work.
    ImproperPosteriorError
        If the posterior has infinite mass. The message says which tail diverges.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     y = pm.Normal("y", pm.Normal("mu", 0, 5), sigma, observed=[1.2, 0.4, 2.9, 1.7, 2.2])
    >>> cert = xb.certify(model)
    >>> round(cert.quantile("sigma", 0.5).lower, 1)
    1.1
    """
    check_settings(rtol, max_boxes)
    if not isinstance(model, LineForm):
        with explained(model):
            posterior = read_posterior(model, precise=rtol is not None and rtol < DEFAULT_RTOL[2])
        return Certificate(posterior.enclose(rtol, max_boxes, progressbar))
    target = posterior_target(row_form(model), LINE_SCALES)
    origin = Origin(("The evidence is that of the lines, which carry no constant.",))
    return Certificate(enclose(target, LINE_SCALES, origin, rtol, max_boxes, progressbar))
