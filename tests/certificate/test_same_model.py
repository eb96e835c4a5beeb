"""`verify(model)` accepts a certificate of that model, and names what differs from any other."""

import contextlib
import subprocess
import sys
from dataclasses import replace

import numpy as np
import oracle
import pymc as pm
import pytest
from scipy import sparse

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.certificate.verify import cost, same_model, verify
from pymc_exactbox.certificate.verify.likelihood import ModelLikelihood
from pymc_exactbox.certificate.verify.ranks import check_ranks
from pymc_exactbox.certificate.verify.rough import RoughLikelihood
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.model import FLAT, Curve, Effects, LogPrior, MixedModel, Scale, Term
from pymc_exactbox.reduction import Rounding, RowForm
from pymc_exactbox.runtime.precision import precision

from .forgery import FIXTURE, certify, read, write

# What release 0.1.0 made of `raw_units()` at rtol 0.5: its evidence is far too low.
FALSE_FIXTURE = FIXTURE.with_name("raw_units_false.xb")
OTHER_DENSITY = "does not describe this model: at .* its log likelihood is"


def raw_units():
    rng = np.random.default_rng(7)
    Z = np.c_[1e11 * rng.integers(1, 90, 30), rng.integers(0, 200, (30, 2)) / 1000]
    y = np.round(Z[:, 1:] @ [40, -30] + rng.normal(size=30), 2)
    with pm.Model() as model:
        b = pm.Normal("b", 0, pm.HalfNormal("tau", 50), shape=3)
        pm.Normal("y", pm.Flat("a") + Z @ b, pm.HalfNormal("sigma", 5), observed=y)
    return model


def one_way(y_change=0.0, x_change=0.0, width=2.0, prior=pm.HalfNormal):
    rng, group = np.random.default_rng(0), np.arange(23) % 5
    x = rng.normal(size=23)
    y = x + rng.normal(size=5)[group] + rng.normal(size=23)
    y[3], x[3] = y[3] + y_change, x[3] + x_change
    with pm.Model() as model:
        u = pm.Normal("u", 0, prior("tau", width), shape=5)
        mean = u[group] + pm.Normal("b", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.0), observed=y)
    return model


def check_density(model, certified=None):
    """Only the comparison with the model; other tests prove the boxes."""
    record = record_of(certify(certified or model, 150))
    rows = StackedRows(record.target.form, record.target.rank_decisions)
    return same_model.check_density(record, rows, model.scales, ModelLikelihood(model))


def ridge(Z, y, *priors):
    n, scales = len(y), tuple(Scale(f"v{k}", prior) for k, prior in enumerate(priors))
    effects = Effects(np.ones((n, 1)), FLAT), Effects(Z, 1)
    return MixedModel(y, effects, np.ones(n), np.zeros(n, dtype=int), scales)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("same_model") / "file"
    xb.certify(one_way(), rtol=0.3).save(path)
    return path


def test_a_loaded_certificate_describes_its_model(saved):
    assert xb.load(saved).verify(one_way()) is True


def test_a_bambi_model_is_checked():
    bambi, pd = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=12), "g": list("abc") * 4})
    model = bambi.Model("y ~ (1|g)", data)
    assert xb.certify(model, rtol=0.5).verify(model) is True


def test_lines_are_checked():
    lines = xb.LineForm([5, 0], [1, 1], [9, 40], [90, 40])
    certificate = xb.certify(lines, rtol=0.3)
    assert certificate.verify(lines) is True
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        certificate.verify(replace(lines, d=[90.01, 40]))


def test_the_first_releases_files_are_told_apart():
    false = xb.load(FALSE_FIXTURE)
    assert false.verify() is True
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        false.verify(raw_units())
    true, model = record_of(xb.load(FIXTURE)), oracle.random_model("slopes", 0, n=56, flat=True)
    rows, likelihood = (
        StackedRows(true.target.form, true.target.rank_decisions),
        ModelLikelihood(model),
    )
    assert same_model.check_density(true, rows, true.scales, likelihood) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y_change": 1e-9}, "other data in 'y'"),
        ({"x_change": 0.01}, OTHER_DENSITY),
        ({"width": 2.000001}, "prior of tau"),
        ({"prior": pm.HalfCauchy}, "prior of tau"),
    ],
)
def test_another_model_is_rejected(saved, change, message):
    with pytest.raises(ValueError, match=message):
        xb.load(saved).verify(one_way(**change))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ([{"name": "sigma"}, {"name": "tau"}], r"scales are \['sigma', 'tau'\]"),
        ([{"variable": "u"}, {}], "tau for the variable 'u'"),
        ([{}, {"index": [0]}], r"at index \(0,\)"),
        ([{"power": 1.0}, {}], "declares tau as .*power=1.0"),
        ([{}, {"is_log": True}], "declares sigma as .*is_log=True"),
    ],
)
def test_a_changed_scale_is_rejected(saved, tmp_path, fields, message):
    header, arrays = read(saved)
    header["scales"] = [old | new for old, new in zip(header["scales"], fields, strict=True)]
    with pytest.raises(ValueError, match=message):
        xb.load(write(tmp_path / "file", header, arrays)).verify(one_way())


def test_one_changed_observation_shows_without_the_digests(saved, tmp_path):
    header, arrays = read(saved)
    bare = xb.load(write(tmp_path / "file", header | {"digests": {}}, arrays))
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        bare.verify(one_way(y_change=1e-3))


def test_false_bounds_are_still_rejected(saved, tmp_path):
    header, arrays = read(saved)
    arrays["boxes/mass_upper"] = np.maximum(arrays["boxes/mass_lower"], -1e9)
    with pytest.raises(ValueError, match="not proved"):
        xb.load(write(tmp_path / "file", header, arrays)).verify(one_way())


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(oracle.DESIGNS)))
def test_every_design_agrees_with_its_certificate_and_the_oracle(seed, kind):
    model = oracle.random_model(kind, seed, unit=[1, 1e-40, 1e40][seed % 3], n=8)
    assert check_density(model) is None
    point = np.log(model.response.var()) + np.linspace(-9, 9, len(model.scales))
    expected = oracle.precise_log_likelihood(model, point)
    for by_rows in (False, True):
        likelihood, value = ModelLikelihood(model), None
        likelihood._by_rows = by_rows
        with precision(1024):
            value = float(likelihood(point.tolist()))
        assert value == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(oracle.DESIGNS)))
def test_balls_of_doubles_hold_the_models_likelihood_or_say_nothing(seed, kind):
    model = oracle.random_model(kind, seed, unit=[1, 1e-20, 1e20][seed % 3], n=12)
    exact, rng = ModelLikelihood(model), np.random.default_rng(seed)
    rough, radii = RoughLikelihood(exact), []
    for spread in (0, 2, 10, 20, 40):
        point = rng.normal(np.log(model.response.var()), spread, len(model.scales)).tolist()
        with precision(1024):
            ball = rough(point)
            radii.append(float(ball.rad()))
            assert not ball.is_finite() or ball.contains(exact(point))
    assert radii[0] < 1e-6


def test_a_wide_model_is_told_from_another_mostly_in_doubles():
    rng, priors = np.random.default_rng(0), [oracle.half_normal(1.0)] * 2
    Z, y = rng.normal(size=(60, 40)), rng.normal(size=60)
    record, model = record_of(certify(ridge(Z, y, *priors), 60)), ridge(Z, y, *priors)
    assert same_model.plan(record, ModelLikelihood(model))[0] is not None
    assert verify(record, model)
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        verify(record, ridge(Z * 1.001, y, *priors))


VAGUE = [
    oracle.inverse_gamma(1e-3, 1e-3),
    LogPrior(0.0, 1e-3, (Term(Curve.EXP, 1e-3, 1.0),)),
    oracle.half_cauchy(25.0),
]


def dependent_to_rounding(prior):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(20, 4))
    Z = np.c_[Z, Z @ [0.1, 0.7, 0.3, 0.9]]
    return ridge(Z, Z[:, 0] + rng.normal(size=20), prior, prior)


@pytest.mark.parametrize("prior", VAGUE)
def test_columns_that_cancel_to_rounding_may_count_as_dependent(prior):
    assert check_density(dependent_to_rounding(prior)) is None


def test_a_far_tail_is_checked_where_the_posterior_is_not():
    """The two models differ only where an effect is ten million residual sds."""
    model = dependent_to_rounding(oracle.half_normal(1.0))
    Z = model.effects[1].design + np.c_[np.zeros((20, 4)), 1e-9 * np.cos(np.arange(20))]
    other = ridge(Z, model.response, *(scale.prior for scale in model.scales))
    with pytest.raises(ValueError, match=r"v1 = \S+e\+\d\d its log likelihood"):
        check_density(other, model)


def test_a_large_offset_is_allowed_its_rounding_but_not_a_false_evidence():
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    priors = [oracle.half_normal(1.0)] * 2
    assert check_density(ridge(Z, 1e9 + y, *priors)) is None
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        check_density(ridge(Z, 1e14 + 1.2 * y, *priors), ridge(Z, y, *priors))


def test_the_planes_get_no_tolerance_beyond_rounding():
    y = np.random.default_rng(0).normal(size=9)
    scales = (Scale("v", oracle.half_normal(1.0)),)
    model = MixedModel(y, (), np.ones(9), np.zeros(9, dtype=int), scales)
    record = record_of(certify(model, 5000, rtol=1e-9))
    boxes = replace(record.boxes, results=record.boxes.results.copy())
    boxes.mass_upper[:] += 1
    for shift in (-5e-5, 5e-5):
        with pytest.raises(ValueError, match=r"outside the planes of box \d+"):
            verify(replace(record, boxes=boxes), replace(model, log_constant=shift))


def test_a_model_with_no_density_is_rejected():
    model = oracle.random_model("regression", 0, n=6, flat=True)
    with pytest.raises(ValueError, match="the model's likelihood has no finite value"):
        check_density(replace(model, effects=model.effects * 2), model)


def test_groups_keep_a_large_model_cheap_and_a_dense_one_is_refused(capsys, monkeypatch):
    rng, n = np.random.default_rng(0), 3000
    y, priors = rng.normal(size=n), [oracle.half_normal(1.0)] * 2
    grouped = ridge(oracle.indicators(rng.integers(300, size=n)), y, *priors)
    record = record_of(certify(grouped, 150))
    assert verify(record, grouped) is True
    chain = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n, n), format="csr")
    with pytest.raises(ValueError, match=r"too large .* 3,000 rows and 3,001 effects"):
        verify(record, ridge(chain, y, *priors))
    many = replace(record, boxes=record.boxes[np.zeros(10**5, dtype=int)])
    many.boxes.anchor[:, 0] += np.linspace(0, 1, 10**5)
    monkeypatch.setattr(cost, "_NOTICE_SECONDS", 20)
    monkeypatch.setattr(cost, "MAX_SECONDS", 40)
    cost.announce(many, None)
    assert "verify will take some" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"too large .* 100,000 boxes"):
        verify(many, grouped)


@pytest.mark.parametrize(
    ("remainder", "accepted"), [(1e-15, {False}), (1e-13, {False, True}), (1e-11, {True})]
)
def test_either_rank_decision_stands_between_the_tolerances(remainder, accepted):
    border = np.array([[1.0, 1.0], [0.0, 2 * remainder], [1.0, 0.0]])
    variance = np.array([[0.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
    form = RowForm(variance, np.ones(3), np.ones(3), (), border, 1, 0.0, Rounding.none(3, 2, 1))
    confirmed = set()
    for claim in (False, True):
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            check_ranks(StackedRows(form, np.array([[True, True], [True, claim]])))
            confirmed.add(claim)
    assert confirmed == accepted


def test_loading_and_verifying_never_import_pymc():
    job = f"import sys, pymc_exactbox as xb; xb.load({str(FALSE_FIXTURE)!r}).verify(); "
    job += "print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", job], text=True).strip() == "False"


def test_mass_where_the_data_leave_the_density_to_rounding_is_not_excused():
    """The certificate is of a design with a direction, 1e-30 long, that fits the response."""
    x, pattern, noise = np.random.default_rng(0).normal(size=(3, 200))
    y, priors = 5 * pattern + noise, [oracle.half_cauchy(1.0)] * 2
    true, false = (ridge(Z, y, *priors) for Z in (np.c_[x, x], np.c_[2**0.5 * x, 1e-30 * pattern]))
    check_density(true)
    with pytest.raises(ValueError, match=OTHER_DENSITY):
        check_density(true, certified=false)
