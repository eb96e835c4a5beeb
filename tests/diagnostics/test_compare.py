import numpy as np
import pytest

import pymc_exactbox as xb
from pymc_exactbox import _routes


def test_compare_certifies_once_and_copes_with_bare_traces(certified, exact_trace, monkeypatch):
    certificate, models = certified("two_modes"), []
    monkeypatch.setattr(
        _routes, "certify_or_estimate", lambda model, _: models.append(model) or certificate
    )
    good = exact_trace(certificate)
    order = np.argsort(good["var_s"], axis=None)
    traces = {
        "good": good,
        "one chain": {name: x.reshape(1, -1) for name, x in good.items()},
        "unmixed": {"var_e": good["var_e"], "var_s": good["var_s"].flat[order].reshape(4, -1)},
        "two draws": {name: x[:, :2] for name, x in good.items()},
        "renamed": {"var_e": good["var_e"], "s": good["var_s"]},
    }
    table = xb.compare(traces, "the model", var_names={"var_s": "s"})
    assert models == ["the model"]
    assert list(table.index) == list(traces)
    assert table["passed"].tolist() == [True, True, False, False, True]
    assert table["divergences"].isna().all()
    assert table["r_hat"].isna().tolist() == [False, True, False, True, False]
    assert table["r_hat"]["good"] < 1.01 < 2 < table["r_hat"]["unmixed"]
    assert table["ess_bulk"]["unmixed"] < 20 < 1500 < table["ess_bulk"]["one chain"]


def test_compare_names_the_trace_at_fault(certified, exact_trace):
    certificate = certified("one")
    with pytest.raises(ValueError, match=r"In the trace 'bad'.*NaN"):
        xb.compare({"good": exact_trace(certificate), "bad": {"v0": [[np.nan]]}}, certificate)
    with pytest.raises(TypeError, match="dict of traces"):
        xb.compare([exact_trace(certificate)], certificate)
    with pytest.raises(ValueError, match="at least one trace"):
        xb.compare({}, certificate)
