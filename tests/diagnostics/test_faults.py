"""Exact draws of a whole model pass, and one edit to them fails by name."""

import os
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._compat import group
from pymc_exactbox.diagnostics.tallies import surprise


def one_way(groups, each=5, deterministics=False):
    rng, index = np.random.default_rng(3), np.arange(groups * each) % groups
    x = rng.uniform(0, 9, len(index))
    y = 3 + 0.5 * x + rng.normal(size=groups)[index] + rng.normal(size=len(index))
    with pm.Model() as model:
        s, e = pm.HalfNormal("s", 2), pm.HalfNormal("e", 2)
        u = pm.Normal("u", pm.Normal("mu", 0, 10), s, shape=groups)
        pm.Normal("y", u[index] + pm.Normal("b", 0, 5) * x, e, observed=y)
        if deterministics:
            pm.Deterministic("icc", s**2 / (s**2 + e**2))
    return model


def exact(model, draws=1000, seed=1):
    posterior = group(
        xb.sample(draws, model=model, random_seed=seed, progressbar=False), "posterior"
    )
    return {name: values.to_numpy() for name, values in posterior.items()}


def text(result):
    return " ".join(repr(result).split())


@pytest.fixture(scope="module")
def case():
    model = one_way(30, deterministics=True)
    return xb.certify(model), exact(model)


@pytest.fixture
def certificate(case):
    return case[0]


@pytest.fixture
def draws(case):
    return {name: x.copy() for name, x in case[1].items()}


def stretch(x, factor):
    x[...] = x.mean(axis=(0, 1)) + factor * (x - x.mean(axis=(0, 1)))


def shift(x, by):
    x += by * x.std()


def shuffle(*arrays):
    order = np.random.default_rng(0).permutation(arrays[0].shape[1])
    for x in arrays:
        x[...] = x[:, order]


def follow(x, leader):
    x[...] = np.sort(x, axis=None)[leader.argsort(axis=None).argsort()].reshape(x.shape)


def reorder(draws, rows):
    for x in draws.values():
        x[...] = x.reshape(-1, *x.shape[2:])[rows].reshape(x.shape)


def sticky(draws, name, rho):
    """The same draws, in the order of the ranks of an autoregression."""
    walk = np.random.default_rng(0).normal(size=4000)
    for i in range(1, 4000):
        walk[i] = rho * walk[i - 1] + np.sqrt(1 - rho**2) * walk[i]
    reorder(draws, draws[name].argsort(axis=None)[walk.argsort().argsort()])


def two_points(x):
    x[...] = x.mean() + x.std() * np.sign(x - x.mean())


FAULTS = {
    "stray scale": (lambda d: d["s"][0, :350].fill(1000), r"8\.8% of their draws at s >= 1000"),
    "one stray scale": (lambda d: d["s"][2, 5:6].fill(1000), "s >= 1000"),
    "one stray effect": (lambda d: d["u"][2, 5:6, 7].fill(40), r"chain 2, draw 5, where u\[7\]"),
    "one huge effect": (lambda d: d["u"][2, 5:6, 7].fill(1e300), "chain 2, draw 5"),
    "wrong sign": (lambda d: np.negative(d["b"], out=d["b"]), "b is too low"),
    "too sure": (lambda d: stretch(d["b"], 0.7), "b is too narrow"),
    "too wide": (lambda d: stretch(d["b"], 1.35), "b is too wide"),
    "effects a little narrow": (lambda d: stretch(d["u"], 0.9), "do not depend"),
    "one effect shifted": (lambda d: shift(d["u"][..., 11], 0.5), r"u\[11\] is too high"),
    "permuted effects": (lambda d: d.update(u=d["u"][..., ::-1]), r"u\[\d+\] is too"),
    "constant": (lambda d: d["mu"].fill(d["mu"].mean()), "mu is too narrow"),
    "right moments": (lambda d: two_points(d["b"]), "b is too"),
    "clipped": (lambda d: d["b"].clip(*np.quantile(d["b"], [0.03, 0.97]), d["b"]), "b is too n"),
    "shuffled slope": (lambda d: shuffle(d["b"]), "do not depend"),
    "shuffled effects": (lambda d: shuffle(d["u"]), "do not depend"),
    "shuffled scale": (lambda d: shuffle(d["s"], d["icc"], d["e"]), "do not depend"),
    "two effects tied": (lambda d: follow(d["u"][..., 3], d["u"][..., 20]), r"u\[3\].*u\[20\]"),
    "one chain shifted": (lambda d: shift(d["mu"][2], 1), "in chain 2, mu is too high"),
    "one chain far off": (lambda d: shift(d["mu"][2], 9), "in chain 2, mu is too high"),
    "one chain narrow": (lambda d: stretch(d["b"][1:2], 0.4), "in chain 1, b is too narrow"),
    "chains apart": (lambda d: reorder(d, d["s"].argsort(axis=None)), "in chain [03], "),
    "drift": (lambda d: reorder(d, d["b"].argsort() + 1000 * np.c_[:4]), "too slowly in b"),
    "sticky": (lambda d: sticky(d, "mu", 0.95), "too slowly in mu"),
    "twin chains": (lambda d: reorder(d, np.r_[:3000, :1000]), "chain 3 is a copy of chain 0"),
    "tiled draws": (lambda d: reorder(d, np.arange(4000) % 230), "repeat others"),
    "wrong formula": (lambda d: d.update(icc=1.01 * d["icc"]), "icc is not what the model"),
    "shuffled formula": (lambda d: shuffle(d["icc"]), "icc is not what the model"),
    "formula with a NaN": (lambda d: d["icc"][0, :1].fill(np.nan), "icc is not what the model"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_in_the_first_line(certificate, draws, fault):
    edit, pattern = FAULTS[fault]
    edit(draws)
    result = xb.audit(draws, certificate)
    assert result.passed is False and result.table.index.is_unique
    assert re.match(f"FAILED: .*{pattern}", repr(result)), repr(result)


def test_exact_draws_pass_every_time_with_all_checked(certificate, draws):
    result = xb.audit(draws, certificate)
    assert result.passed and "Not checked" not in text(result)
    assert "mu, u (30), b, icc against exact draws; how the variables depend" in text(result)
    assert "R-hat 1.00" in text(result) and "divergences not recorded" in text(result)
    assert xb.audit(draws, one_way(30, deterministics=True)).table.equals(result.table)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda x: float(f"{x:.6g}"))])
def test_rounding_is_no_fault(certificate, draws, rounded):
    result = xb.audit({name: rounded(x) for name, x in draws.items()}, certificate)
    assert result.passed and "Not checked" not in text(result)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_values_that_are_not_numbers_are_refused(certificate, draws, value, word):
    draws["u"][3, 9, 4] = draws["icc"][3, 9] = value
    with pytest.raises(ValueError, match=f"'u'.*{word}.*chain 3, draw 9"):
        xb.audit(draws, certificate)
    with pytest.raises(ValueError, match=f"'icc'.*{word}"):
        xb.audit(draws, certificate, var_names=["icc"])


def test_variables_of_unequal_length_are_refused(certificate, draws):
    with pytest.raises(ValueError, match="differ in shape"):
        xb.audit(draws | {"b": draws["b"][:, :10]}, certificate)


def test_what_is_missing_is_said_and_the_rest_is_checked(certificate, draws):
    draws["slope"], draws["u"] = draws.pop("b"), draws["u"][..., :3]
    result = xb.audit(draws, certificate)
    assert result.passed and "Not everything was checked" in repr(result).splitlines()[0]
    for part in (
        "b (not in the trace)",
        "u (of another shape",
        "slope (in the",
        "pairs (it",
    ):
        assert part in text(result)
    assert not xb.audit(
        draws | {"slope": draws["slope"][::-1]}, certificate, var_names={"b": "slope"}
    )
    draws["slope"][0, :20] = 5
    assert "where b is" in text(xb.audit(draws, certificate, var_names={"b": "slope"}))
    draws["slope"] *= -1
    assert not xb.audit(draws, certificate, var_names={"b": "slope"})
    with pytest.raises(ValueError, match="no variable 'beta'"):
        xb.audit(draws, certificate, var_names={"b": "beta"})


def test_a_list_chooses_the_variables(certificate, draws):
    draws["b"] *= -1
    verdicts = [["mu", "s"], ["~b"], "mu", ["b"], ["~mu"]]
    results = [xb.audit(draws, certificate, var_names=names) for names in verdicts]
    assert [result.passed for result in results] == [True, True, True, False, False]
    assert "b (left out by var_names)" in text(results[1])
    with pytest.raises(ValueError, match="var_names lists slope, but"):
        xb.audit(draws, certificate, var_names=["slope"])


def test_a_certificate_without_its_model_says_that_it_saw_only_the_variances(certificate, draws):
    draws["b"] *= -1
    bare = pickle.loads(pickle.dumps(certificate))
    result = xb.audit(draws, bare)
    assert result.passed and "holds no model" in text(result).partition("Not checked: ")[2]
    draws["s"][0, :350] = 1000
    assert not xb.audit(draws, bare)


def test_scales_must_depend_on_each_other_as_they_should(exact_trace):
    lines = xb.LineForm(a=[1, 1.5], b=[1, 1], c=[200, 200], d=[200, 250])
    certificate = xb.certify(lines)
    trace = exact_trace(certificate)
    assert xb.audit(trace, certificate)
    shuffle(trace["var_s"])
    assert "'var_e is above its median' and 'var_s is above" in text(xb.audit(trace, certificate))


def test_the_notebook_view_colours_the_verdict(certificate, draws):
    traces = draws, {name: draws[name] for name in "se"}, draws | {"b": -draws["b"]}
    pages = [xb.audit(trace, certificate)._repr_html_() for trace in traces]
    assert len({page.partition("background:")[2][:7] for page in pages}) == 3
    assert "b values" in pages[2] and "s CDF" not in pages[2]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        ("one effect shifted", "u[11]"),
        ("one stray scale", "stray draws: 0.03%"),
        ("one stray effect", "the z-score of u[7] given the rest"),
        ("wrong formula", "error in icc"),
        ("twin chains", "s"),
    ],
)
def test_the_plot_shows_what_failed(certificate, draws, fault, shown):
    FAULTS[fault][0](draws)
    result = xb.audit(draws, certificate)
    axes = xb.plot_audit(result)
    assert len(axes) == 3
    assert shown in [axes[0].get_xlabel(), *axes[0].get_legend_handles_labels()[1]]
    assert xb.plot_audit(result, names=["mu"], ax=plt.subplots()[1]).get_xlabel() == "mu"
    plt.close("all")


def test_one_effect_of_thousands_is_found():
    model = one_way(3000, each=2)
    draws, certificate = exact(model, 250), xb.certify(model)
    assert xb.audit(draws, certificate)
    shift(draws["u"][..., 1234], 0.6)
    assert repr(xb.audit(draws, certificate)).startswith("FAILED: u[1234] is too high")


@pytest.mark.parametrize(("groups", "runs"), [(8, 300), (10_000, 3)])
def test_400_exact_draws_of_a_whole_model_fail_at_most_once_in_100(groups, runs):
    if "EXACTBOX_AUDITS" in os.environ:
        runs = int(os.environ["EXACTBOX_AUDITS"]) // (1 if groups < 100 else 10)
    model = one_way(groups, each=3)
    certificate, failures, at_once = xb.certify(model), 0, 100 if groups < 100 else 1
    for run in range(runs):
        if (at := run % at_once) == 0:
            draws = exact(model, 100 * at_once, seed=run + 1)
        trace = {name: x[:, 100 * at : 100 * (at + 1)] for name, x in draws.items()}
        failures += not xb.audit(trace, certificate)
    print(f"{groups} effects: {failures} of {runs} failed")
    assert failures <= runs / 100


def test_surprise_bounds_the_chance_of_two_counts():
    for n, m, mass in [(400, 4000, 0.5), (400, 2000, 0.01), (100, 4000, 0.001)]:
        a, b = np.arange(n + 1), np.arange(m + 1)
        b = b[stats.binom.pmf(b, m, mass) > 1e-14]
        chance = np.outer(stats.binom.pmf(a, n, mass), stats.binom.pmf(b, m, mass))
        found = np.array([[surprise(i / n, j / m, float(n), float(m)) for j in b] for i in a])
        for limit in (8, 14, 22):
            assert 0 < chance[found > limit].sum() < 2 * np.exp(-limit)
