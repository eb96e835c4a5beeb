import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from strategies import seeds, units

from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale, UnsupportedModelError
from pymc_exactbox.reduction import draw_effects, log_density_by_effects, reduce_model


def form_log_likelihood(form, point):
    t = form.variance @ np.append(np.exp(point), 1.0)
    n = form.n_coupled
    white = np.c_[form.design(), form.response[:n]] / np.sqrt(t[:n, None])
    pivots = np.abs(np.linalg.qr(white, mode="r").diagonal()) if n else np.zeros(0)
    m = form.n_columns
    total = form.count @ np.log(t) + np.sum(form.response[n:] ** 2 / t[n:])
    return form.log_constant - 0.5 * (
        total + 2 * np.log(pivots[:m]).sum() + (pivots[m:] ** 2).sum()
    )


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@given(seed=seeds, unit=units, n=st.sampled_from([8, 14, 70]))
def test_reduced_forms_keep_the_likelihood(kind, seed, unit, n):
    model = oracle.random_model(kind, seed, unit, n)
    model = replace(model, scales=tuple(Scale(scale.name) for scale in model.scales))
    point = 2 * np.log(unit) + np.random.default_rng(seed).normal(0, 2, len(model.scales))
    expected = pytest.approx(oracle.log_likelihood(model, point)[0], abs=1e-7, rel=1e-9)
    reduction = reduce_model(model)
    assert form_log_likelihood(reduction.full_form, point) == expected
    assert form_log_likelihood(reduction.form, point) == expected
    assert log_density_by_effects(reduction, point)[0] == expected


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@pytest.mark.parametrize("absent", [0, 9], ids=["all_rows_grouped", "some_rows_in_no_group"])
def test_sorted_and_chunked_rows_keep_the_likelihood(kind, absent, monkeypatch):
    monkeypatch.setattr("pymc_exactbox.reduction.factor._MANY_GROUPS", 0)
    monkeypatch.setattr("pymc_exactbox.runtime.arrays._CHUNK_ROWS", 16)
    model, rng = oracle.random_model(kind, 1, n=150), np.random.default_rng(1)
    n = len(model.response)
    shuffle, is_kept = rng.permutation(n), np.arange(n)[:, None] >= absent

    def shuffled(block):
        design = sparse.csr_array(block.design).toarray()[shuffle]
        return replace(block, design=design * is_kept if block.scale >= 0 else design)

    model = replace(
        model,
        response=model.response[shuffle],
        effects=tuple(map(shuffled, model.effects)),
        noise_weight=model.noise_weight[shuffle] * rng.uniform(0.5, 2, n),
        noise_scale=model.noise_scale[shuffle],
        scales=tuple(Scale(scale.name) for scale in model.scales),
    )
    point = rng.normal(size=len(model.scales))
    expected = pytest.approx(oracle.log_likelihood(model, point)[0], abs=1e-7)
    reduction = reduce_model(model)
    if reduction.factor is not None:
        assert (reduction.factor.row_order is not None) == reduction.factor.basis.is_exact
    assert form_log_likelihood(reduction.form, point) == expected
    assert log_density_by_effects(reduction, point)[0] == expected


@pytest.mark.parametrize("kind", oracle.DESIGNS)
def test_effects_have_the_dense_conditional_mean_and_covariance(kind):
    model = oracle.random_model(kind, 3, n=60 if kind in ("nested", "slopes") else 14)
    point = np.linspace(-0.5, 0.5, len(model.scales))
    draws = 20_000
    rng = np.random.default_rng(0)
    effects = np.hstack(draw_effects(reduce_model(model), np.tile(point, (draws, 1)), rng))
    mean, covariance = oracle.conditional(model, point)
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), (effects - mean).T, lower=True)
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(draws)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 7 / np.sqrt(draws)


@pytest.mark.parametrize("flat", [True, False])
def test_effects_keep_their_law_as_the_residual_variance_vanishes(flat):
    reduction = reduce_model(oracle.random_model("no_residual_df", 0, flat=flat))
    small, tiny = (
        np.hstack(draw_effects(reduction, np.tile([x, 0.0], (20_000, 1)), np.random.default_rng(0)))
        for x in (-20.0, -300.0)
    )
    assert np.abs(tiny.mean(axis=0) - small.mean(axis=0)).max() < 0.05 * small.std(axis=0).max()
    assert tiny.std(axis=0) == pytest.approx(small.std(axis=0), rel=0.03, abs=1e-3)


def test_a_line_of_both_variances_needs_a_whole_degree_of_freedom():
    with pytest.raises(ValueError, match="needs c >= 1"):
        LineForm(a=[1, 0], b=[1, 1], c=[0.5, 4], d=[1, 1])


def test_balanced_designs_become_lines():
    form = reduce_model(oracle.random_model("balanced", 0, n=40, flat=False)).form
    assert (form.n_columns, len(form.count)) == (0, 4)


def test_slopes_stay_in_small_blocks():
    form = reduce_model(oracle.random_model("slopes", 0, n=400)).form
    assert {block.shape[1] for block in form.blocks} == {1}
    assert form.border.shape[1] == 2


def many_groups(kind, groups, rng):
    group = np.repeat(np.arange(groups), rng.integers(1, 7, groups))
    n, indicators = len(group), oracle.indicators
    x, item = rng.normal(size=(2, n)) * (rng.random((2, n)) < 0.8), rng.integers(40, size=n)
    designs = {
        "slopes": [indicators(group), indicators(group, x[0]), indicators(group, x[1])],
        "copies": [indicators(group), indicators(group, x[0]), indicators(group, 1e9 * x[0])],
        "one_variance": [sparse.hstack([indicators(group), indicators(group, x[0])], "csr")],
        "nested": [indicators(group), indicators(group // 2), indicators(group**2 // (9 * groups))],
        "crossed": [indicators(group // 4), indicators(group // 4, x[0]), indicators(item)],
        "studies": [sparse.eye_array(n, format="csr"), indicators(group)],
        "coefficients": [indicators(item % 5)],
    }[kind]
    fixed = rng.normal(size=(n, 60)) if kind == "coefficients" else x[:1].T
    effects = [Effects(Z, k + 1) for k, Z in enumerate(designs)]
    effects += [Effects(fixed, KNOWN), Effects(np.ones((n, 1)), FLAT)]
    weight = rng.uniform(0.5, 2, n) if kind == "studies" else np.ones(n)
    scales = tuple(Scale(f"v{k}") for k in range(len(designs) + 1))
    return MixedModel(rng.normal(size=n), tuple(effects), weight, np.zeros(n, int), scales)


@pytest.mark.parametrize("chunk", [2**17, 64])
@pytest.mark.parametrize(
    "kind", ["slopes", "copies", "one_variance", "nested", "crossed", "studies", "coefficients"]
)
def test_many_groups_keep_the_likelihood(kind, chunk, monkeypatch):
    monkeypatch.setattr("pymc_exactbox.reduction.compress._CHUNK_ENTRIES", chunk)
    model = many_groups(kind, 170, np.random.default_rng(0))
    point = np.linspace(-0.5, 0.5, len(model.scales))
    point[-1] -= 41.0 * (kind == "copies")
    reduction = reduce_model(model)
    expected = pytest.approx(oracle.log_likelihood(model, point)[0], abs=1e-8)
    assert form_log_likelihood(reduction.form, point) == expected
    assert log_density_by_effects(reduction, point)[0] == expected
    assert (reduction.factor.scale == KNOWN) == (kind == "coefficients")
    assert reduction.form.border.shape[1] <= (42 if kind == "crossed" else 6)


@pytest.mark.parametrize("kind", ["slopes", "one_variance", "studies"])
def test_memory_is_in_proportion_to_the_groups(kind):
    def peak(groups):
        model = many_groups(kind, groups, np.random.default_rng(0))
        tracemalloc.start()
        try:
            assert reduce_model(model).form.count.sum() >= len(model.response)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(6000) < 12 * peak(600)


def test_a_large_well_conditioned_design_keeps_the_likelihood():
    model = oracle.random_model("no_residual_df", 0, n=320)
    reduction = reduce_model(model)
    assert reduction.factor.basis.mixer is not None
    point = np.array([0.3, -0.2])
    expected = oracle.log_likelihood(model, point)[0]
    assert form_log_likelihood(reduction.form, point) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("power", "by_eigh"), [(1, True), (3, False)])
def test_a_large_ill_conditioned_spline_keeps_its_smallest_eigenvalues(power, by_eigh):
    model, x = oracle.random_model("spline", 0, n=700), np.linspace(0, 1, 700)
    Z = np.maximum(x[:, None] - np.linspace(0.001, 0.99, 350), 0) ** power
    reduction = reduce_model(replace(model, effects=(Effects(Z, 1),)))
    left, singular, _ = np.linalg.svd(Z)
    assert (reduction.factor.basis.mixer is not None) == by_eigh
    assert singular[-1] < 1e-5 * singular[0]
    for s in (1.0, 1e6, 1e12):
        t = 1 + s * np.r_[singular**2, np.zeros(350)]
        expected = -0.5 * np.sum(np.log(2 * np.pi * t) + (left.T @ model.response) ** 2 / t)
        point = np.log([1.0, s])
        assert form_log_likelihood(reduction.form, point) == pytest.approx(expected, abs=1e-6)


def test_the_decomposition_is_reused_only_for_the_same_arrays():
    model = oracle.random_model("spline", 0)
    first = reduce_model(model)
    assert reduce_model(replace(model, response=model.response + 1), first).factor is first.factor
    reweighted = replace(model, noise_weight=2 * model.noise_weight)
    assert reduce_model(reweighted, first).factor is not first.factor


def test_oversized_designs_are_refused_with_their_memory():
    n = 40_000
    chain = sparse.diags_array([np.ones(n), np.ones(n - 1)], offsets=[0, 1], format="csr")
    arrays = (np.ones(n), np.zeros(n, dtype=int), (Scale("e"), Scale("s")))
    with pytest.raises(UnsupportedModelError, match=r"11\.9 GiB"):
        reduce_model(MixedModel(np.arange(n) * 1.0, (Effects(chain, 1),), *arrays))
    crossed = [oracle.indicators(np.arange(n) % size) for size in (2500, 2499)]
    effects = (Effects(crossed[0], 1), Effects(crossed[1], KNOWN))
    with pytest.raises(UnsupportedModelError, match="2,499 coefficients and effects"):
        reduce_model(MixedModel(np.arange(n) * 1.0, effects, *arrays))


def restricted(y, X, Z, e, s, residual_cov, effect_cov):
    """Equation 5 from its definition: the density of whitened contrasts."""
    root = np.linalg.cholesky(residual_cov)
    y, X, Z = (np.linalg.solve(root, array) for array in (y, X, Z))
    contrasts = linalg.null_space(X.T)
    V = contrasts.T @ (e * np.eye(len(y)) + s * Z @ effect_cov @ Z.T) @ contrasts
    return -0.5 * (np.linalg.slogdet(V)[1] + y @ contrasts @ np.linalg.solve(V, contrasts.T @ y))


@pytest.mark.parametrize("kind", oracle.DESIGNS[:8])
@given(seed=seeds, unit=units, correlated=st.booleans())
def test_lines_give_the_restricted_likelihood(kind, seed, unit, correlated):
    model = oracle.random_model(kind, seed, unit)
    Z, X, y = model.effects[0].design, model.effects[1].design, model.response
    covariances = [np.eye(len(y)), np.eye(Z.shape[1])]
    if correlated:
        covariances = [linalg.toeplitz(0.5 ** np.arange(len(eye))) for eye in covariances]
    lines = LineForm.from_arrays(y, X, Z, *covariances)
    e, s = unit**2 * np.exp(np.random.default_rng(seed).normal(0, 2, 2))
    expected = restricted(y, X, oracle.dense(Z), e, s, *covariances)
    assert lines.log_density(e, s) == pytest.approx(expected, abs=1e-7, rel=1e-9)


def example_arrays():
    model = oracle.random_model("intercepts", 1, flat=True)
    assert model.effects[1].scale == FLAT
    return model.response, model.effects[1].design, model.effects[0].design


def test_the_units_of_the_effects_do_not_matter():
    y, X, Z = example_arrays()
    units, correlation = np.array([1e8, 1e8, 1, 1]), linalg.toeplitz(0.5 ** np.arange(4))
    plain = LineForm.from_arrays(y, X, Z, effect_cov=correlation)
    scaled = LineForm.from_arrays(y, X, Z * units, effect_cov=correlation / np.outer(units, units))
    assert scaled.log_density(1.0, 2.0) == pytest.approx(plain.log_density(1.0, 2.0), abs=1e-9)


def test_priors_add_the_inverse_gamma_kernels():
    lines = LineForm.from_arrays(*example_arrays())
    both = lines.with_priors(residual=(1, 0), effect=(1.1, 0.1))
    gain = both.log_density(2.0, 3.0) - lines.log_density(2.0, 3.0)
    assert gain == pytest.approx(-2 * np.log(2) - 2.1 * np.log(3) - 0.1 / 3)
    assert len(both.a) == len(lines.a) + 1
    assert both.log_density(2.0, 0.0) == both.log_density(0.0, 1.0) == -np.inf


def test_a_new_response_keeps_the_design_and_priors_through_a_pickle():
    y, X, Z = example_arrays()
    lines = pickle.loads(pickle.dumps(LineForm.from_arrays(y, X, Z).with_priors(effect=(1, 2))))
    reused = lines.with_response(y[::-1])
    fresh = LineForm.from_arrays(y[::-1], X, Z).with_priors(effect=(1, 2))
    assert reused.log_density(0.7, 1.3) == pytest.approx(fresh.log_density(0.7, 1.3))
    assert reused._source.reduction.factor is lines._source.reduction.factor


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.r_[np.nan, np.ones(13)]}, "y holds NaN"),
        ({"y": np.full(14, 3.0)}, "y is constant"),
        ({"y": []}, "y is empty"),
        ({"X": np.ones((13, 2))}, r"X has shape \(13, 2\), but y has 14 rows"),
        ({"Z": np.full((14, 2), np.inf)}, "Z holds NaN or infinite"),
        ({"Z": sparse.csr_array(np.full((14, 2), np.nan))}, "Z holds NaN or infinite"),
        (
            {"effect_cov": 1 - np.eye(4)},
            "effect_cov must be .*semi-definite: it has a negative eig",
        ),
        ({"effect_cov": np.tri(4)}, "effect_cov is not symmetric"),
        ({"residual_cov": np.ones((14, 14))}, "residual_cov is not positive definite"),
        ({"residual_cov": np.eye(3)}, "residual_cov must be 14 x 14"),
    ],
)
def test_bad_arrays_are_named(change, message):
    arguments = dict(zip("yXZ", example_arrays(), strict=True)) | change
    with pytest.raises(ValueError, match=message):
        LineForm.from_arrays(**arguments)
