"""Each spelling gives the posterior that PyMC's logp has."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_exactbox.recognition import read_model

from .oracle import assert_same_posterior
from .pieces import (
    ISLANDS,
    KERNEL,
    PATH,
    J,
    K,
    N,
    Z,
    build,
    effects,
    group,
    observe,
    scale,
    se,
    standard,
    with_sd,
    x,
    y,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

X = np.column_stack([np.ones(N), x])
HALF = np.arange(N) % 2
TWO_SLOPES = Z[:, :, None] * X[:, None, :]
GAPPY = np.where(np.arange(N) % 5 == 1, np.nan, y)


def start(**shape):
    return pm.Normal.dist(0.3, 2.0, **shape)


MEANS = {
    "take": lambda u: pt.take(u, group),
    "take_along_axis": lambda u: pt.take_along_axis(u[None], group[None], axis=1)[0],
    "vector_times_matrix": lambda u: u @ Z.T,
    "sum_over_axis": lambda u: (Z * u).sum(axis=1),
    "tensordot": lambda u: pt.tensordot(TWO_SLOPES, pt.stack([u, u[::-1]], axis=1), axes=2),
    "einsum": lambda u: pt.einsum("nj,j,n->n", Z, u, x),
    "batched_matmul": lambda u: (Z.reshape(3, 4, J) @ pt.stack([u, 2 * u], axis=1))[..., 1].ravel(),
    "sparse_dot": lambda u: pytensor.sparse.dot(pytensor.sparse.as_sparse(sparse.csr_matrix(Z)), u),
    "centred_by_mean": lambda u: (u - u.mean())[group],
    "repeat": lambda u: pt.repeat(u, 3) + pt.repeat(u, [1, 2, 4, 5]),
    "tile": lambda u: pt.tile(u, 3),
    "outer": lambda u: pt.outer(u, pt.as_tensor(x[:3])).T.flatten(),
    "kron": lambda u: pt.linalg.kron(u[:, None], x[:3, None])[:, 0],
    "reference_level": lambda u: pt.concatenate([[0], u[1:], [-u.sum()]])[group + HALF],
    "stacked_scalars": lambda u: X @ pt.stack([u[0], 1.5]),
    "set_subtensor": lambda u: pt.set_subtensor(pt.zeros(N)[2:6], u),
    "set_by_mask": lambda u: pt.set_subtensor(u[group][HALF == 1], 0.5),
    "inc_with_repeats": lambda u: pt.inc_subtensor(pt.as_tensor(x)[np.array([0, 3, 3, 7])], u),
    "inc_slice": lambda u: pt.inc_subtensor(u[group][::2], u[0]),
    "inc_two_indices": lambda u: pt.zeros((3, 4))[[0, 0, 2, 2], [1, 1, 0, 3]].inc(u).flatten(),
    "inc_by_mask": lambda u: pt.inc_subtensor(pt.zeros(N)[np.arange(N) % 3 == 0], u),
    "paired_differences": lambda u: u[group] - u[(group + 1 + HALF) % J],
    "diff_and_cumsum": lambda u: pt.diff(pt.cumsum(pt.cumsum(u)))[group % 3],
    "roll": lambda u: pt.roll(u, 1)[group],
    "choose": lambda u: pt.choose(group, u),
    "permute": lambda u: pt.permute_row_elements(u, np.array([1, 2, 3, 0]))[group],
    "block_diag": lambda u: pt.linalg.block_diag(u[None], u[:, None]).sum(axis=0)[group + HALF],
    "fill_diagonal": lambda u: pt.fill_diagonal(K * u, u[0]).sum(axis=1)[group],
    "convolve": lambda u: pt.signal.convolve1d(u, x[:9]),
    "convolve_valid": lambda u: pt.signal.convolve1d(np.r_[x, 1, 2, 3], u, mode="valid"),
    "if_else": lambda u: pytensor.ifelse(pm.Data("flag", 0), u, 2 * u)[group],
    "diagonal": lambda u: pt.diag(K @ pt.diag(u))[group],
    "switch_on_data": lambda u: pt.switch(x > 0, u[group], -u[0] / 3),
    "solve": lambda u: pt.linalg.solve(K, u)[group],
    "triangular_solve": lambda u: pt.linalg.solve_triangular(K, u, lower=True)[group],
    "shape_only": lambda u: pt.ones_like(u)[group] + u[group] / u.shape[0],
    "float32_data": lambda u: u[group] * pt.sqrt(se.astype("float32")),
}

STANDARD_DEVIATIONS = {
    "precision": lambda: 1 / pt.sqrt(pm.Gamma("tau", 2, 3)),
    "variance": lambda: (3 * pm.InverseGamma("v", 2, 3)) ** 0.5,
    "log_variance": lambda: pt.exp(0.5 * pm.Normal("w", 0.2, 2) - 1),
    "log_precision": lambda: pt.exp(-pm.Flat("w") / 2),
    "log_two": lambda: pt.exp2(pm.Normal("w")),
    "log_ten": lambda: 10 ** pm.Uniform("w", -2, 1),
    "by_group": lambda: scale(shape=2)[np.array([0, 1, 1, 0])],
    "log_by_group": lambda: pt.exp(pm.Normal("w", [0.0, 1.0], 1))[np.array([0, 1, 1, 0])],
    "partly_known": lambda: pt.stack([(s := scale()), 2.0, 3 * s, 1.0]),
    "added_variances": lambda: pt.sqrt(scale() ** 2 + se[:J] ** 2),
    "truncated_cauchy": lambda: pm.Truncated("s", pm.Cauchy.dist(0, 2), lower=0, initval=1),
    "untransformed": lambda: pm.Exponential("s", 3, default_transform=None),
}

EFFECTS = {
    "tau": lambda: pm.Normal("u", 0, tau=pm.Gamma("tau", 2, 3) * se[:J]),
    "mv_tau": lambda: pm.MvNormal("u", 0.5, tau=pm.Gamma("tau", 2, 3) * K),
    "mv_chol": lambda: pm.MvNormal("u", 0, chol=scale() * np.linalg.cholesky(K)),
    "mv_diagonal": lambda: pm.MvNormal("u", 0, tau=pt.diag(scale(shape=2)[[0, 0, 1, 1]] ** -2)),
    "mv_batch": lambda: pm.MvNormal("u", 0, scale() ** 2 * K[:2, :2], shape=(2, 2)).flatten(),
    "mv_batch_of_scales": lambda: pm.MvNormal(
        "u", 0, scale(shape=2)[:, None, None] ** 2 * K[:2, :2]
    ).flatten(),
    "mv_with_jitter": lambda: pm.MvNormal("u", 0, scale() ** 2 * K + 1e-6 * np.eye(J)),
    "mv_upper_chol": lambda: pm.MvNormal(
        "u", 0, chol=scale() * np.linalg.cholesky(K).T, lower=False
    ),
    "mv_chol_of_sum": lambda: pm.MvNormal(
        "u", 0, chol=pt.linalg.cholesky(scale() ** 2 * K + 0.3 * np.eye(J)), shape=(2, J)
    )[1],
    "mv_inverse_of_sum": lambda: pm.MvNormal("u", 0, tau=pt.linalg.inv(scale() * K + np.eye(J))),
    "cholesky_of_scaled": lambda: pt.linalg.cholesky(scale() ** 2 * K) @ standard(),
    "solve_with_scaled": lambda: pt.linalg.solve(pt.linalg.cholesky(scale() * K).T, standard()),
    "scale_per_column": lambda: (standard((2, 2)) * scale(shape=2)).flatten(),
    "flat_times_scale": lambda: scale() * pm.Flat("f", shape=J),
    "zero_sum": lambda: pm.ZeroSumNormal("u", scale(), shape=5),
    "zero_sum_two_axes": lambda: pm.ZeroSumNormal(
        "u", scale(), n_zerosum_axes=2, shape=(2, 3)
    ).flatten(),
    "zero_sum_batch": lambda: pm.ZeroSumNormal(
        "u", scale(shape=2)[:, None], shape=(2, 3)
    ).flatten(),
    "walk_with_drift": lambda: pm.GaussianRandomWalk(
        "u", mu=pm.Normal("drift"), sigma=scale(), init_dist=start(), shape=J
    ),
    "walk_batch": lambda: pm.GaussianRandomWalk(
        "u", sigma=scale(shape=2), init_dist=start(), shape=(2, 3)
    ).flatten(),
    "walk_flat_start": lambda: pm.GaussianRandomWalk(
        "u", sigma=scale(), init_dist=pm.Flat.dist(), steps=3
    ),
    "walk_of_vectors": lambda: pm.MvGaussianRandomWalk(
        "u", mu=np.zeros(2), cov=scale() ** 2 * K[:2, :2], steps=2,
        init_dist=pm.MvNormal.dist(np.ones(2), np.eye(2)),
    ).flatten(),
    "ar_two": lambda: pm.AR("u", [0.5, -0.3], sigma=scale(), init_dist=start(shape=2), shape=5),
    "ar_with_unknown_constant": lambda: pm.AR(
        "u", pt.stack([pm.Normal("c"), 0.7]), sigma=scale(), constant=True, init_dist=start(),
        shape=J,
    ),
    "ar_batch": lambda: pm.AR(
        "u", [[0.5], [-0.2]], tau=pm.Gamma("tau", 2, 2), init_dist=start(), shape=(2, 3)
    ).flatten(),
    "car": lambda: pm.CAR("u", np.ones(J), PATH, 0.8, pm.Gamma("tau", 2, 2), shape=J),
    "car_sparse": lambda: scale() * pm.CAR("u", np.zeros(J), sparse.csr_matrix(PATH), 0.5, 1.0),
    "icar": lambda: scale() * pm.ICAR("u", W=PATH),
    "icar_islands": lambda: scale() * pm.ICAR("u", W=ISLANDS, zero_sum_stdev=0.1),
    "hsgp": lambda: pm.gp.HSGP(
        m=[3], L=[4.0], cov_func=scale() ** 2 * pm.gp.cov.Matern52(1, ls=1.0)
    ).prior("f", X=x[:J, None]),
}  # fmt: skip


def data_containers():
    model = pm.modelcontext(None)
    model.add_coords({"site": list("abcd"), "row": range(N)})
    index = pm.Data("index", group, dims="row")
    u = pm.GaussianRandomWalk("u", sigma=scale(), init_dist=start(), dims="site")
    mean = pm.Deterministic("mean", u[index] * pm.Data("x", x, dims="row"))
    pm.Normal("y", mean, scale("e"), observed=pm.Data("data", y), shape=mean.shape)


def nested_names():
    with pm.Model("inner"):
        u = effects()
    observe(u[group])


def conjugate_regression():
    s = scale()
    observe(X @ pm.Normal("beta", 1.0, 3 * s, shape=2), s)


def improper_potential():
    variance = pm.HalfFlat("v")
    pm.Potential("prior", 1.5 + pt.log(2 / variance**2))
    observe(effects()[group], pt.sqrt(variance))


def forecasts():
    u = effects()
    pm.Normal("next", 2 * u[0] + pm.modelcontext(None)["u_sd"], scale("unused"))
    observe(u[group])


def several_observed():
    u, e = effects(), scale("e")
    pm.Normal("first", u[group[:5]], e, observed=y[:5])
    pm.Normal("second", pm.Normal("shift") + u[0], se[5:], observed=y[5:])
    pm.Poisson("constant", 2.0, observed=[1, 3])


def observed_covariate():
    measured = pm.Normal("measured", pm.Normal("m"), scale(), observed=x)
    observe(pm.Normal("b") * measured)


def marginal_gp():
    gp = pm.gp.Marginal(cov_func=scale() ** 2 * pm.gp.cov.ExpQuad(1, ls=3.0))
    gp.marginal_likelihood("y", X=x[:, None], y=y, sigma=scale("e"))


def observe_mv(cov, data=y):
    pm.MvNormal("y", pm.Normal("m") * np.ones(data.shape[-1]), cov, observed=data)


WHOLE_MODELS = {
    "imputed": lambda: observe(effects()[group], data=GAPPY),
    "imputed_with_weights": lambda: observe(effects()[group], scale() * se, GAPPY),
    "imputed_covariate": lambda: observe(0.5 * pm.Normal("x", 0, scale(), observed=GAPPY)),
    "residual_by_group": lambda: observe(effects()[group], scale(shape=2)[HALF]),
    "residual_by_switch": lambda: observe(effects()[group], pt.switch(HALF, scale(), se)),
    "marginal_meta": lambda: observe(pm.Flat("m"), pt.sqrt(HALF * se**2 + scale() ** 2)),
    "marginal_precision": lambda: pm.Normal(
        "y", pm.Flat("m"), tau=1 / (se**2 + pm.Exponential("v", 1)), observed=y
    ),
    "log_normal": lambda: pm.LogNormal("y", effects()[group], scale(), observed=np.exp(y)),
    "correlated_errors": lambda: observe_mv(scale() ** 2 * KERNEL),
    "kernel_plus_noise": lambda: observe_mv(scale() ** 2 * Z @ Z.T + scale("e") ** 2 * np.eye(N)),
    "two_kernels": lambda: observe_mv(scale() ** 2 * Z @ Z.T + scale("e") ** 2 * KERNEL),
    "repeated_measures": lambda: observe_mv(scale() * K + np.eye(J), y.reshape(3, J)),
    "observed_walk": lambda: pm.GaussianRandomWalk(
        "y", pm.Normal("drift"), scale(), init_dist=start(), observed=y
    ),
    "observed_ar": lambda: pm.AR(
        "y", pm.Normal("rho", shape=3), scale(), constant=True, init_dist=start(shape=2), observed=y
    ),
    "observed_car": lambda: pm.CAR(
        "y", pm.Normal("m") * np.ones(J), PATH, 0.6, pm.Gamma("tau", 2, 2), observed=y[:J]
    ),
} | {
    body.__name__: body
    for body in (
        data_containers, nested_names, conjugate_regression, improper_potential, forecasts,
        several_observed, observed_covariate, marginal_gp,
    )
}  # fmt: skip


def check(body):
    assert_same_posterior(read_model(build(body)))


@pytest.mark.parametrize("name", MEANS)
def test_mean(name):
    check(lambda: observe(MEANS[name](effects())))


@pytest.mark.parametrize("name", STANDARD_DEVIATIONS)
def test_standard_deviation(name):
    check(lambda: with_sd(STANDARD_DEVIATIONS[name]()))


@pytest.mark.parametrize("name", EFFECTS)
def test_effects(name):
    check(lambda: observe(EFFECTS[name]()[group]))


@pytest.mark.parametrize("name", WHOLE_MODELS)
def test_whole_model(name):
    check(WHOLE_MODELS[name])


def test_centred_icar_follows_the_logp_and_warns():
    model = build(lambda: observe(pm.ICAR("u", W=PATH, sigma=scale())[group]))
    with pytest.warns(UserWarning, match=r"lacks the term -3 log\(sigma\)"):
        reading = read_model(model)
    assert any("textbook" in note for note in reading.notes)
    assert_same_posterior(reading)
