"""Long work is announced before it begins."""

import re

import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox.bounds import row_target
from pymc_exactbox.certificate import enclose


@pytest.fixture
def slow_machine(monkeypatch):
    monkeypatch.setattr(row_target, "seconds_per_evaluation", lambda packed: 5.0)


@pytest.mark.filterwarnings("error:This proof should take")
@pytest.mark.usefixtures("slow_machine")
def test_long_work_is_announced_before_any_box_and_its_advice_works(monkeypatch):
    model = pymc_models.intercepts()
    with monkeypatch.context() as patch:
        patch.setattr(enclose, "enclose_mass", None)
        with pytest.raises(UserWarning, match=r"about 1\d minutes.*2 unknown variances") as caught:
            xb.certify(model)
    rtol = float(re.search(r"rtol=([\d.]+)", str(caught.value))[1])
    assert xb.certify(model, rtol=rtol).converged
    assert xb.audit(xb.sample(model=model, random_seed=0), xb.estimate(model, random_seed=1))


def test_long_work_for_draws_is_announced(monkeypatch):
    monkeypatch.setattr(row_target, "seconds_per_evaluation", lambda packed: 500.0)
    with pytest.warns(UserWarning, match="This proof should take about .* minutes"):
        xb.sample(10, model=pymc_models.intercepts(), random_seed=0)
