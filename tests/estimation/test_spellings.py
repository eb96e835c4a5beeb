"""Each usual way of writing a model is read, and the reading has PyMC's own density."""

import os

import numpy as np
import pytest

import pymc_exactbox as xb
from pymc_exactbox.estimation import read_latent
from pymc_exactbox.estimation.integral import EffectIntegral

from .spellings import SPELLINGS


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_reading_has_the_models_density(name):
    build, hyperparameters = SPELLINGS[name]
    latent, rng = read_latent(build()), np.random.default_rng(0)
    assert sorted(latent.hyperparameters) == hyperparameters
    points = latent.start + 0.2 * rng.normal(size=(2, len(latent.start)))
    with np.errstate(all="ignore"):
        EffectIntegral(latent).check(points, rng.normal(size=(2, latent.n_effects)))


@pytest.mark.skipif(not os.environ.get("EXACTBOX_THOROUGH"), reason="set EXACTBOX_THOROUGH=1")
@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_estimated_reliably(name):
    found = xb.estimate(SPELLINGS[name][0](), random_seed=0, progressbar=False)
    assert found.doubts == []
