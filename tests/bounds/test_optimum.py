from dataclasses import replace

import numpy as np
import oracle
import pytest
import shared_files
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from strategies import seeds, units

from pymc_exactbox.bounds.optimum import maximise_likelihood
from pymc_exactbox.model import FLAT, Effects, MixedModel, Scale
from pymc_exactbox.reduction import compress

KINDS = ["intercepts", "spline", "known_noise", "weights", "regression", "crossed", "balanced"]


def one_way(y, group):
    n = len(y)
    effects = Effects(np.ones((n, 1)), FLAT), Effects(oracle.indicators(group), 1)
    return MixedModel(y, effects, np.ones(n), np.zeros(n, dtype=int), (Scale("e"), Scale("s")))


@pytest.mark.parametrize("kind", [*KINDS, "nested", "slopes", "two_noises", "four"])
@settings(max_examples=settings().max_examples // 8)
@given(seed=seeds, unit=units, restricted=st.booleans())
def test_no_optimiser_beats_the_proved_maximum(kind, seed, unit, restricted):
    model = oracle.random_model(kind, seed, unit, n=36, flat=True)
    best = maximise_likelihood(model, restricted=restricted)
    assert best.proved
    assert best.upper - best.loglik <= 1e-6

    def loglik(x):
        return oracle.log_likelihood(model, x + 2 * np.log(unit), restricted)[0]

    assert loglik(np.log(np.maximum(best.variances / unit**2, 1e-30))) == pytest.approx(
        best.loglik, abs=1e-7
    )
    d = len(model.scales)
    for start in np.random.default_rng(seed).normal(0, 2, (3, d)):
        found = optimize.minimize(lambda x: -loglik(x), start, bounds=[(-9, 8)] * d)
        assert -found.fun <= best.upper + 1e-8


def test_a_variance_on_the_boundary_is_exactly_zero():
    y = np.array([1.0, 5.0, 2.0, 4.1, 0.5, 5.4])
    best = maximise_likelihood(one_way(y, np.arange(6) // 2), restricted=True)
    assert best.proved
    assert best.variances[1] == 0
    assert best.variances[0] == pytest.approx(y.var(ddof=1))


@pytest.mark.parametrize("spread", [1e4, 1e8])
def test_a_variance_far_below_another_is_not_taken_for_zero(spread):
    rng, group = np.random.default_rng(0), np.arange(40) // 5
    y = spread * rng.normal(size=8)[group] + rng.normal(size=40)
    best = maximise_likelihood(one_way(y, group), restricted=True)
    assert best.variances[0] == pytest.approx(y.reshape(8, 5).var(axis=1, ddof=1).mean(), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_restricted_maximum_is_proved_without_residual_degrees_of_freedom(seed):
    model = oracle.random_model("no_residual_df", seed, flat=True)
    best = maximise_likelihood(model, restricted=True)
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 4, 60)] * 2), -1).reshape(-1, 2)
    assert best.proved
    assert best.loglik - 0.05 < oracle.log_likelihood(model, grid).max() <= best.upper


def test_an_unbounded_likelihood_is_not_proved():
    model = one_way(np.repeat([1.0, 2.0, 4.0], 3), np.arange(9) // 3)
    best = maximise_likelihood(model, restricted=True)
    assert not best.proved
    assert "grows without limit as e goes to 0" in best.reason


def test_too_many_variances_are_declined():
    model = oracle.random_model("four", 0, flat=True)
    effects = (*model.effects, *(Effects(np.eye(14), k) for k in (4, 5, 6)))
    scales = (*model.scales, *(Scale(f"v{k}") for k in (4, 5, 6)))
    best = maximise_likelihood(replace(model, effects=effects, scales=scales), restricted=True)
    assert not best.proved
    assert "1 to 6" in best.reason


@pytest.mark.parametrize("case", [f"peaks{i}" for i in range(1, 9)])
def test_both_peaks_are_reported(case):
    expected = shared_files.reference("two_peaks")[case]
    rows = shared_files.data("two_peaks").query("case == @case")
    model = one_way(rows["y"].to_numpy(), rows["group"].factorize()[0])
    best = maximise_likelihood(model, restricted=True)
    assert best.proved
    assert best.loglik == pytest.approx(expected["loglik"], abs=2e-6)
    assert [height for _, height in best.rivals] == pytest.approx(
        [expected["lmer_loglik"]], abs=1e-5
    )


def test_a_design_too_large_for_a_proof_is_refused_before_its_rows_are_rotated(monkeypatch):
    rng, n = np.random.default_rng(0), 40_000
    effects = [Effects(np.ones((n, 1)), FLAT)]
    for scale, size in enumerate((3000, 1200)):
        effects.append(Effects(oracle.indicators(rng.integers(size, size=n)), scale))
    scales = tuple(map(Scale, "abe"))
    model = MixedModel(rng.normal(size=n), tuple(effects), np.ones(n), np.full(n, 2), scales)
    monkeypatch.delattr(compress, "_Compressor")
    found = maximise_likelihood(model, restricted=True)
    assert not found.proved and found.reason == "the design is too large for a proof"
