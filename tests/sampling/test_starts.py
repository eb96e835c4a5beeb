import numpy as np
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb


def modes_of(values, modes):
    return [int(np.abs(np.log(modes["var_s"] / value)).argmin()) for value in values]


def test_starts_cover_the_modes_heaviest_first():
    with pymc_models.two_modes():
        modes, options = xb.certify().modes, xb.starts(random_seed=0)
    assert len(modes) == 2
    assert options["chains"] == len(options["initvals"]) == 4
    assert set(options["initvals"][0]) == {"var_e", "var_s", "mu", "u"}
    assert modes_of([start["var_s"] for start in options["initvals"]], modes)[:2] == [0, 1]


def test_too_few_chains_warn():
    with pytest.warns(UserWarning, match="2 modes, more than the 1 chain"):
        xb.starts(1, model=pymc_models.two_modes())


def test_chains_begin_exactly_at_the_starts(monkeypatch):
    begun, step = [], pm.NUTS.step

    def recording(self, point):
        begun.append(point)
        return step(self, point)

    monkeypatch.setattr(pm.NUTS, "step", recording)
    with pymc_models.intercepts():
        options = xb.starts(2, random_seed=0)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        pm.sample(1, tune=0, cores=1, **options, **quiet)
    for point, start in zip(begun, options["initvals"], strict=True):
        assert np.exp(point["tau_log__"]) == pytest.approx(start["tau"], rel=1e-12)
        np.testing.assert_allclose(point["z"], start["z"], rtol=1e-12)
