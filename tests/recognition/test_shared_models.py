"""The models of real data, and the shared spellings."""

import pytest
import shared_files

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition import read_conditional, read_model

PROVED = "student_t_coefficient", "laplace_coefficients", "scale_hyperprior"


def spellings():
    return shared_files.module("model_spellings")


def real():
    return shared_files.module("real_models")


@pytest.mark.parametrize("name", shared_files.cases(lambda: {**real().TWO, **real().MORE}))
def test_real_model(name):
    scales = read_model({**real().TWO, **real().MORE}[name]()).mixed.scales
    assert sorted(scale.name for scale in scales) == sorted(real().SCALES[name])
    assert all(scale.power == (1 if scale.name.startswith("var_") else 0.5) for scale in scales)


@pytest.mark.parametrize("name", shared_files.cases(lambda: spellings().EXACT))
def test_exact_spelling(name):
    scales = read_model(spellings().EXACT[name]()).mixed.scales
    assert sorted(scale.name for scale in scales) == sorted(spellings().SCALES[name])


@pytest.mark.parametrize("name", shared_files.cases(lambda: spellings().CONDITIONAL))
def test_conditional_spelling(name):
    model, (given,) = spellings().CONDITIONAL[name](), spellings().GIVEN[name]
    if name in PROVED:
        assert not all(scale.is_plain for scale in read_model(model).mixed.scales)
    else:
        with pytest.raises(UnsupportedModelError, match=f"'{given}'|'counts' has a Poisson"):
            read_model(model)
    assert [rv.name for rv in read_conditional(model).given] == [given]


@pytest.mark.parametrize("name", shared_files.cases(lambda: spellings().REFUSED))
def test_refused_spelling(name):
    with pytest.raises(UnsupportedModelError) as caught:
        read_model(spellings().REFUSED[name]())
    reason = str(caught.value).partition(". ")[0]
    assert any(f"'{variable}'" in reason for variable in spellings().BLAME[name])
