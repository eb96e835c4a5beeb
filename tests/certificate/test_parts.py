"""A posterior that factorises is answered from its parts, and truly."""

import itertools
import pickle
import re
from dataclasses import replace

import numpy as np
import oracle
import pymc as pm
import pytest
from scipy import linalg, sparse, stats

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, parts
from pymc_exactbox.model.parts import split_model

GRID = np.arange(-14, 7, 0.001)


def study(k):
    se = np.linspace(0.8, 1.2, 5) + 0.02 * k
    return se * np.array([2.6, -2.6, 2.6, -2.6, 2.6]), se


def meta_analyses(count, shared_mean=False):
    """Each has two modes."""
    with pm.Model() as model:
        mean = pm.Normal("mu") if shared_mean else 0
        for k in range(count):
            (y, se), tau = study(k), pm.LogNormal(f"tau{k}", np.log(0.02), 1.2)
            pm.Normal(f"y{k}", mean, pm.math.sqrt(se**2 + tau**2), observed=y)
    return model


def density(k):
    """Of log tau, on the grid."""
    y, se = study(k)
    logs = stats.norm.logpdf(y, 0, np.hypot(se, np.exp(GRID)[:, None])).sum(axis=1)
    return np.exp(logs + stats.norm.logpdf(GRID, np.log(0.02), 1.2))


def cdf(k, tau):
    mass = density(k)
    return np.interp(np.log(tau), GRID, (np.cumsum(mass) - mass / 2) / mass.sum())


@pytest.fixture(scope="module")
def eight():
    return xb.certify(meta_analyses(8))


def test_evidence_quantiles_and_probabilities_hold_quadrature(eight):
    assert eight.converged
    assert eight.rtol == 1e-3
    assert eight.n_boxes < 2000
    assert sum(np.log(0.001 * density(k).sum()) for k in range(8)) in eight.log_evidence
    lower, upper = eight.quantile("tau5", 0.3)
    assert cdf(5, lower) < 0.3 < cdf(5, upper) < cdf(5, lower) + 1e-3
    both = eight.probability({"tau1": (None, 0.5), "tau6": (0.01, None)})
    assert cdf(1, 0.5) * (1 - cdf(6, 0.01)) in both
    assert both.upper - both.lower < 1e-3
    assert tuple(eight.probability({})) == (1, 1)


def test_modes_are_every_choice_of_the_parts_modes(eight):
    inner = (GRID > -4) & (GRID < 0.5)
    valleys = np.exp([GRID[inner][density(k)[inner].argmin()] for k in range(8)])
    low = np.array([cdf(k, valley) for k, valley in enumerate(valleys)])
    modes = eight.modes
    is_low = modes[eight.names].to_numpy() < valleys
    assert len(np.unique(is_low, axis=0)) == len(modes) == 256
    masses = np.where(is_low, low, 1 - low).prod(axis=1)
    assert ((modes["mass_lower"] <= masses) & (masses <= modes["mass_upper"])).all()
    assert (modes["mass_upper"] < 1.01 * modes["mass_lower"]).all()
    found = record_of(eight).modes
    np.testing.assert_array_equal(found.assign(found.peaks), np.arange(256))
    assert "and 240 lighter ones" in repr(eight)


def test_draws_starts_and_the_audit_follow_the_parts():
    model = meta_analyses(3)
    certificate, trace = xb.certify(model), xb.sample(model=model, random_seed=1)
    taus = np.array([trace.posterior[f"tau{k}"].to_numpy().ravel() for k in range(3)])
    for k in range(3):
        assert stats.kstest(cdf(k, taus[k]), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.log(taus)) - np.eye(3)).max() < 0.06
    lp = sum(np.interp(np.log(taus[k]), GRID, np.log(density(k))) for k in range(3))
    np.testing.assert_allclose(trace.sample_stats["lp"].to_numpy().ravel(), lp, atol=1e-4)

    draws = {f"tau{k}": taus[k].reshape(4, -1) for k in range(3)}
    assert xb.audit(draws, certificate)
    assert not xb.audit(draws | {"tau1": np.minimum(draws["tau1"], 0.2)}, certificate)
    starts = xb.starts(8, model=model, random_seed=0)["initvals"]
    points = 2 * np.log([[start[name] for name in draws] for start in starts])
    np.testing.assert_array_equal(record_of(certificate).modes.assign(points), np.arange(8))


def test_the_region_covers_the_high_ground():
    region = xb.certify(meta_analyses(2)).region(3)
    taus = np.exp(GRID[::100])
    mass = np.outer(density(0)[::100], density(1)[::100])
    a_lo, a_hi, b_lo, b_hi = region.boxes.to_numpy().T[:4, :, None]
    covered = ((a_lo <= taus) & (taus <= a_hi)).T @ ((b_lo <= taus) & (taus <= b_hi))
    assert covered[mass > mass.max() * np.exp(-3)].all()
    assert not covered[mass < mass.max() * np.exp(-4)].any()
    inside = (cdf(0, a_hi) - cdf(0, a_lo)) * (cdf(1, b_hi) - cdf(1, b_lo))
    assert 1 - inside.sum() in region.outside_mass


def test_a_panel_shows_its_own_parts_and_adds_up_the_modes_that_it_hides(eight):
    plt = pytest.importorskip("matplotlib.pyplot")
    ax = xb.plot_posterior(eight, names=["tau6", "tau1"])
    bounds = [re.findall(r"[\d.]+", text.get_text()) for text in ax.texts]
    inner = (GRID > -4) & (GRID < 0.5)
    low = [cdf(k, np.exp(GRID[inner][density(k)[inner].argmin()])) for k in (6, 1)]
    assert len(bounds) == 4
    for text, (lower, upper) in zip(ax.texts, bounds, strict=True):
        mass = np.where(np.less(text.xy, 0.2), low, 1 - np.array(low)).prod()
        assert float(lower) <= 100 * mass <= float(upper)
    ax = xb.plot_boxes(eight, names=["tau6", "tau1"], ax=plt.subplots()[1])
    peaks = [np.exp(GRID[density(k).argmax()]) for k in (6, 1)]
    assert ax.lines[0].get_xydata()[0] == pytest.approx(peaks, rel=0.1)
    assert "boxes" not in vars(record_of(eight))
    plt.close("all")


def test_loo_refits_the_parts():
    model, groups = meta_analyses(8), {f"y{k}": [k] * 5 for k in range(8)}
    result = xb.loo(model, groups=groups, random_seed=0)
    # The others say nothing of a study, so its prediction is its evidence.
    total = sum(np.log(0.001 * density(k).sum()) for k in range(8))
    elpd = result.elpd if hasattr(result, "elpd") else result.elpd_loo
    assert elpd == pytest.approx(total, abs=0.1)


def test_a_file_and_a_pickle_keep_the_parts(eight, tmp_path):
    eight.save(tmp_path / "eight.xb")
    for copy in xb.load(tmp_path / "eight.xb"), pickle.loads(pickle.dumps(eight)):
        assert repr(copy) == repr(eight)
        assert copy.log_evidence == eight.log_evidence
    assert list(copy.summary(draws=100).index) == eight.names


def test_verify_checks_every_part_and_that_the_model_has_them():
    pytest.importorskip("flint")
    model = meta_analyses(2)
    certificate = xb.certify(model, rtol=0.3)
    assert certificate.verify(model)
    with pytest.raises(ValueError, match="to be independent groups of variances"):
        certificate.verify(meta_analyses(2, shared_mean=True))
    forged = record_of(certificate).parts[1].record.boxes
    forged.mass_lower[:] -= 0.5
    forged.mass_upper[:] -= 0.5
    for given in (None, model):
        with pytest.raises(ValueError, match="box"):
            certificate.verify(given)


def test_the_parts_share_the_budget_of_boxes():
    with pytest.warns(UserWarning, match="Raise max_boxes") as said:
        certificate = xb.certify(meta_analyses(3), max_boxes=20)
    assert said[0].filename == __file__
    assert certificate.n_boxes <= 20
    assert not certificate.converged
    assert sum(np.log(0.001 * density(k).sum()) for k in range(3)) in certificate.log_evidence


def test_effects_that_share_an_array_go_back_to_their_places():
    rng = np.random.default_rng(0)
    side, group = np.arange(60) % 2, np.arange(60) % 6
    y = 10 * side + rng.normal(size=6)[group] + rng.normal(size=60) * (0.2 + side)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau", shape=2)[np.arange(6) % 2])
        mean = pm.Normal("a", 0, 20, shape=2)[side] + u[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma", shape=2)[side], observed=y)
    certificate, trace = xb.certify(model), xb.sample(500, model=model, random_seed=0)
    assert [len(part.axes) for part in record_of(certificate).parts] == [2, 2]
    fitted = (
        trace.posterior["a"].to_numpy()[..., np.arange(6) % 2] + trace.posterior["u"].to_numpy()
    )
    assert fitted.mean(axis=(0, 1)) == pytest.approx(np.bincount(group, y) / 10, abs=0.35)
    # The audit's conditional means come from the whole model.
    assert xb.audit(trace, certificate)


def side_by_side(models):
    """One model, with its rows and scales shuffled, and all flat columns in one block."""
    rng, sizes = np.random.default_rng(0), [len(model.response) for model in models]
    rows, scales = rng.permutation(sum(sizes)), [s for model in models for s in model.scales]
    place, effects, noises, flats, first = rng.permutation(len(scales)), [], [], [], 0
    for i, model in enumerate(models):
        own = np.append(place[first : (first := first + len(model.scales))], [FLAT, KNOWN])
        noises.append(own[model.noise_scale])
        designs = [oracle.dense(block.design) for block in model.effects]
        is_flat = [block.scale == FLAT for block in model.effects]
        flats.append(np.hstack([np.zeros((sizes[i], 0)), *itertools.compress(designs, is_flat)]))
        for block, design in zip(model.effects, designs, strict=True):
            if block.scale != FLAT:
                design = np.pad(design, [(sum(sizes[:i]), sum(sizes[i + 1 :])), (0, 0)])[rows]
                effects.append(Effects(sparse.csr_array(design), own[block.scale]))
    return MixedModel(
        np.concatenate([model.response for model in models])[rows],
        (*effects, Effects(linalg.block_diag(*flats)[rows], FLAT)),
        np.concatenate([model.noise_weight for model in models])[rows],
        np.concatenate(noises)[rows],
        tuple(scales[k] for k in np.argsort(place)),
        0.7,
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_parts_densities_add_up_and_one_entry_joins_them(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(["intercepts", "known_noise", "crossed", "conjugate", "spline"], 3)
    whole = side_by_side([oracle.random_model(kind, seed + i) for i, kind in enumerate(kinds)])
    found, points = split_model(whole), rng.normal(size=(4, len(whole.scales)))
    assert len(found) == 3
    total = sum(oracle.log_density(part.model, points[:, part.axes]) for part in found)
    assert total == pytest.approx(oracle.log_density(whole, points), rel=1e-9)
    link = np.zeros((len(whole.response), 1))
    link[np.isin(whole.response, [part.model.response[0] for part in found[1:]])] = 1e-200
    assert len(split_model(replace(whole, effects=(*whole.effects, Effects(link, KNOWN))))) == 2


def test_parts_that_do_not_add_up_are_caught(monkeypatch):
    whole = side_by_side([oracle.random_model("intercepts", seed) for seed in range(2)])
    every = itertools.count()
    monkeypatch.setattr(
        parts,
        "connected_components",
        lambda graph, **_: (2, np.fromiter(every, int, graph.shape[0]) % 2),
    )
    with pytest.raises(RuntimeError, match="do not add up"):
        split_model(whole)
