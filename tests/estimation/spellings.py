"""Small models, each with the hyperparameters that its reading must find."""

from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

rng = np.random.default_rng(0)
N, G = 36, 6
group, other = np.arange(N) % G, rng.integers(3, size=N)
x, time = rng.normal(size=N), np.linspace(0, 5, N)
y, counts, binary = rng.normal(size=N) + x, rng.poisson(3, N), rng.integers(2, size=N)
ring = np.roll(np.eye(G, dtype=int), 1, 0) + np.roll(np.eye(G, dtype=int), -1, 0)
SPELLINGS = {}


def spelling(hyperparameters):
    def register(body):
        def build():
            with pm.Model(coords={"group": list("abcdef")}) as model:
                returned = body()
            return returned or model

        SPELLINGS[body.__name__] = (
            build,
            sorted(hyperparameters.split(";" if ";" in hyperparameters else None)),
        )

    return register


def predictor():
    own = pm.Normal("z", dims="group") * pm.HalfNormal("sd")
    return pm.Normal("a") + pm.Normal("b") * x + own[group]


def respond(mean):
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)


def count_spelling(name, hyperparameters, response):
    def body():
        response(predictor())

    body.__name__ = name
    spelling(hyperparameters)(body)


for name, chance in {
    "sigmoid": pm.math.sigmoid,
    "logistic_by_hand": lambda u: 1 / (1 + pt.exp(-u)),
    "odds_by_hand": lambda u: pt.exp(u) / (1 + pt.exp(u)),
    "probit": pm.math.invprobit,
    "probit_by_erf": lambda u: 0.5 * (1 + pt.erf(u / np.sqrt(2))),
    "cloglog": lambda u: 1 - pt.exp(-pt.exp(u)),
    "indexed_chance": lambda u: pm.Deterministic("p", pm.math.invlogit(u))[np.arange(N)[::-1]],
}.items():
    count_spelling(name, "sd", lambda u, p=chance: pm.Bernoulli("y", p(u), observed=binary))

for name, (held, response) in {
    "binomial": ("sd", lambda u: pm.Binomial("y", counts + 2, logit_p=u, observed=counts)),
    "exposure": ("sd", lambda u: pm.Poisson("y", (1 + time) * pt.exp(u), observed=counts)),
    "base_rate": (
        "sd rate",
        lambda u: pm.Poisson("y", pm.Gamma("rate", 2, 1) * pt.exp(u) / 2, observed=counts),
    ),
    "two_exponentials": (
        "sd",
        lambda u: pm.Poisson("y", pt.exp(u) * pt.exp(pm.Normal("c") * time), observed=counts),
    ),
    "negative_binomial": (
        "sd alpha",
        lambda u: pm.NegativeBinomial("y", pt.exp(u), pm.Gamma("alpha", 2, 0.5), observed=counts),
    ),
    "dispersion_by_group": (
        "sd alpha",
        lambda u: pm.NegativeBinomial(
            "y", 2 * pt.exp(u), pm.Exponential("alpha", 0.2, shape=3)[other], observed=counts
        ),
    ),
    "negative_binomial_by_chance": (
        "sd",
        lambda u: pm.NegativeBinomial("y", p=pm.math.sigmoid(u), n=4, observed=counts),
    ),
    "log_normal": (
        "sd noise",
        lambda u: pm.LogNormal("y", u, pm.HalfNormal("noise"), observed=np.exp(y)),
    ),
    "two_responses": (
        "sd noise",
        lambda u: (respond(u), pm.Poisson("k", pt.exp(0.5 * u), observed=counts)),
    ),
    "shared_with_a_loading": (
        "sd noise c",
        lambda u: (respond(u), pm.Bernoulli("k", logit_p=pm.Normal("c") * u, observed=binary)),
    ),
    "missing_rows": (
        "sd noise",
        lambda u: pm.Normal("y", u, pm.HalfNormal("noise"), observed=np.where(x > 1, np.nan, y)),
    ),
    "log_linear_noise": (
        "sd c",
        lambda u: pm.Normal("y", u, pt.exp(pm.Normal("c", shape=2) @ [x, x**0]), observed=y),
    ),
}.items():
    count_spelling(name, held, response)


@spelling("root noise")
def centred_lkj():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    own = pm.MvNormal("own", pm.Normal("centre", shape=2), chol=root, shape=(G, 2))
    respond(own[group, 0] + own[group, 1] * x)


@spelling("sds rho noise")
def covariance_by_hand():
    sds, rho = pm.HalfNormal("sds", shape=2), pm.Uniform("rho", -1, 1)
    cov = pt.diag(sds) @ pt.stack([[1, rho], [rho, 1]]) @ pt.diag(sds)
    own = pm.MvNormal("own", np.zeros(2), cov=cov, shape=(G, 2))
    respond((own[group] * np.c_[x**0, x]).sum(axis=1))


@spelling("root noise")
def lkj_by_einsum():
    root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    own = pt.einsum("ij,gj->gi", root, pm.Normal("z", shape=(G, 3)))
    respond(pt.einsum("ni,ni->n", own[group], np.c_[x**0, x, time]))


@spelling("root")
def multivariate_response():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    mean = np.c_[x**0, x] @ pm.Normal("b", shape=(2, 2))
    pm.MvNormal("y", mean, chol=root, observed=np.c_[y, time])


@spelling("tau alpha noise")
def precision_matrix():
    tau = pm.Gamma("tau", 2, 1) * (2 * np.eye(G) - pm.Beta("alpha", 2, 2) * ring)
    respond(pm.MvNormal("own", np.zeros(G), tau=tau)[group])


@spelling("tau alpha noise")
def sparse_car():
    tau, alpha = pm.Gamma("tau", 2, 1), pm.Beta("alpha", 2, 2)
    W = sparse.csr_matrix(ring.astype(float))
    respond(pm.CAR("own", np.zeros(G), W=W, alpha=alpha, tau=tau)[group])


@spelling("sd noise")
def icar_with_a_flat_intercept():
    respond(pm.Flat("a") + pm.HalfNormal("sd") * pm.ICAR("own", W=ring)[group])


@spelling("tau noise")
def icar_by_potentials():
    own, tau = pm.Flat("own", shape=G), pm.Gamma("tau", 2, 1)
    pm.Potential("smooth", 2.5 * pt.log(tau) - tau / 2 * pt.sum((own - pt.roll(own, 1)) ** 2))
    pm.Potential("centred", pm.logp(pm.Normal.dist(0, 0.01), own.sum()))
    respond(pm.Normal("a") + own[group])


@spelling("sd noise")
def zero_sum_in_two_axes():
    cells = pm.ZeroSumNormal("cells", pm.HalfNormal("sd"), shape=(G, 3), n_zerosum_axes=2)
    respond(pm.Normal("a") + cells[group, other])


@spelling("sd noise")
def cumulative_sum():
    respond(
        pt.concatenate(
            [pm.Normal("a")[None], pm.HalfNormal("sd") * pm.Normal("z", shape=N - 1)]
        ).cumsum()
    )


@spelling("rho sd noise")
def second_order_autoregression():
    rho, start = pm.Normal("rho", 0, 0.3, shape=2), pm.Normal.dist(shape=2)
    respond(pm.AR("state", rho, sigma=pm.HalfNormal("sd"), init_dist=start, shape=N))


@spelling("noise")
def observed_autoregression():
    start = pm.Normal.dist(shape=1)
    rho = pm.Normal("rho", shape=2)
    pm.AR("y", rho, sigma=pm.HalfNormal("noise"), init_dist=start, constant=True, observed=y)


@spelling("length period height noise")
def marginal_process_with_a_mean():
    length, period = pm.Gamma("length", 3, 2), pm.LogNormal("period", 1, 0.1)
    shape = pm.gp.cov.Periodic(1, period, length) + pm.gp.cov.Matern32(1, length)
    mean = pm.gp.mean.Linear(pm.Normal("b", shape=1), pm.Normal("a"))
    process = pm.gp.Marginal(mean_func=mean, cov_func=pm.HalfNormal("height") ** 2 * shape)
    process.marginal_likelihood("y", time[:, None], y, sigma=pm.HalfNormal("noise"))


@spelling("lengths")
def centred_latent_process():
    kernel = pm.gp.cov.Matern52(2, pm.Gamma("lengths", 3, 2, shape=2))
    curve = pm.gp.Latent(cov_func=kernel).prior("f", np.c_[x, time], reparameterize=False)
    pm.Poisson("y", pt.exp(curve), observed=counts)


@spelling("length noise")
def kronecker_process():
    kernels = [pm.gp.cov.Matern32(1, pm.Gamma("length", 3, 2)), pm.gp.cov.ExpQuad(1, 0.3)]
    respond(pm.gp.LatentKron(cov_funcs=kernels).prior("f", Xs=[time[:6, None]] * 2))


@spelling("length height noise")
def periodic_basis():
    kernel = pm.gp.cov.Periodic(1, 2.0, pm.Gamma("length", 3, 2))
    process = pm.gp.HSGPPeriodic(m=5, scale=pm.HalfNormal("height"), cov_func=kernel)
    respond(process.prior("f", time[:, None]))


@spelling("length")
def more_basis_functions_than_rows():
    kernel = pm.gp.cov.Matern32(2, pm.Gamma("length", 3, 2))
    curve = pm.gp.HSGP(m=[14, 14], c=2.0, cov_func=kernel).prior("f", np.c_[x, time])
    pm.Binomial("y", counts + 2, logit_p=pm.Normal("a") + curve, observed=counts)


@spelling("total shares noise")
def shares_of_a_variance():
    sds = pm.HalfNormal("total") * pt.sqrt(pm.Dirichlet("shares", np.ones(2)))
    respond(pm.Normal("u", 0, sds[0], shape=G)[group] + pm.Normal("v", 0, sds[1], shape=3)[other])


@spelling("local overall noise")
def horseshoe():
    sds = pm.HalfCauchy("local", 1, shape=3) * pm.HalfCauchy("overall", 1)
    respond(np.c_[x, time, x * time] @ pm.Normal("b", 0, sds))


@spelling("scale b noise")
def lasso():
    slopes = pm.Laplace("b", 0, pm.HalfNormal("scale"), shape=3)
    respond(pm.Normal("a") + np.c_[x, time, x * time] @ slopes)


@spelling("typical spread noise")
def pooled_noise():
    noise = pm.LogNormal("noise", pm.Normal("typical"), pm.HalfNormal("spread"), dims="group")
    pm.Normal("y", pm.Normal("own", dims="group")[group], noise[group], observed=y)


@spelling("cut noise")
def soft_change_point():
    levels, share = pm.Normal("levels", shape=2), pm.math.sigmoid(3 * (time - pm.Normal("cut", 2)))
    respond(levels[0] * (1 - share) + levels[1] * share)


@spelling("cut noise")
def switch_between_effects():
    respond(pt.switch(time < pm.Uniform("cut", 0, 5), pm.Normal("early"), pm.Normal("late")))


@spelling("sd noise")
def effects_set_into_an_array():
    own = pt.set_subtensor(pt.zeros(G)[1:], pm.Normal("own", 0, pm.HalfNormal("sd"), shape=G - 1))
    respond(own[pm.Data("index", group)])


@spelling("")
def nothing_but_effects():
    pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b") * x, observed=binary)


@spelling("sds corr noise")
def correlation_matrix():
    sds, corr = pm.HalfNormal("sds", shape=3), pm.LKJCorr("corr", n=3, eta=2)
    if corr.ndim == 1:
        corr = pt.concatenate([[1.0], corr])[np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0]])]
    else:
        corr = corr @ corr.T
    own = pm.MvNormal("own", np.zeros(3), cov=corr * pt.outer(sds, sds), shape=(G, 3))
    respond(own[group, 0] + own[group, 1] * x + own[group, 2] * time)


@spelling("attack_sd defence_sd")
def scores_of_teams():
    attack, defence = (
        pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd", 2), dims="group")
        for name in ("attack", "defence")
    )
    attack, defence, base = attack - pt.mean(attack), defence - pt.mean(defence), pm.Flat("base")
    away = (group + 1 + other) % G
    home = base + pm.Flat("home") + attack[group] + defence[away]
    pm.Poisson("y", pt.exp(home), observed=counts)
    pm.Poisson("k", pt.exp(base + attack[away] + defence[group]), observed=counts[::-1])


@spelling("length height noise")
def inducing_points():
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 3, 2))
    process = pm.gp.MarginalApprox(cov_func=kernel, approx="FITC")
    process.marginal_likelihood("y", time[:, None], time[::6, None], y, pm.HalfNormal("noise"))


@spelling("length noise")
def marginal_kronecker_process():
    kernels = [pm.gp.cov.Matern32(1, pm.Gamma("length", 3, 2)), pm.gp.cov.Cosine(1, 0.3)]
    process = pm.gp.MarginalKron(cov_funcs=kernels)
    process.marginal_likelihood("y", [time[:6, None]] * 2, y, pm.HalfNormal("noise"))


@spelling("length W kappa noise")
def coregionalised_process():
    W, kappa = pm.Normal("W", shape=(3, 1)), pm.Gamma("kappa", 2, 2, shape=3)
    kernel = pm.gp.cov.ExpQuad(2, pm.Gamma("length", 3, 2), active_dims=[0])
    kernel *= pm.gp.cov.Coregion(2, W=W, kappa=kappa, active_dims=[1])
    process = pm.gp.Marginal(cov_func=kernel)
    process.marginal_likelihood("y", np.c_[time, other], y, pm.HalfNormal("noise"))


@spelling("length height noise")
def a_basis_shared_by_groups():
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 3, 2))
    basis, sds = pm.gp.HSGP(m=[8], c=2.0, cov_func=kernel).prior_linearized(time[:, None])
    respond((basis @ (pm.Normal("z", shape=(8, 3)) * sds[:, None]))[np.arange(N), other])


@spelling("rho sd noise")
def autoregression_by_hand():
    state, rho, sd = pm.Flat("state", shape=N), pm.Uniform("rho", -1, 1), pm.HalfNormal("sd")
    pm.Potential("first", pm.logp(pm.Normal.dist(0, sd / pt.sqrt(1 - rho**2)), state[0]))
    pm.Potential("steps", pm.logp(pm.Normal.dist(rho * state[:-1], sd), state[1:]))
    respond(state)


@spelling("total shares noise")
def monotonic_effect():
    steps = pt.concatenate([pt.zeros(1), pm.Dirichlet("shares", np.ones(G - 1))]).cumsum()
    respond(pm.Normal("a") + pm.TruncatedNormal("total", 0, 1, lower=-1) * steps[group])


@spelling("precision")
def vague_priors_and_a_row_effect():
    extra = pm.Normal("extra", 0, tau=pm.Gamma("precision", 1e-3, 1e-3), shape=N)
    odds = pm.Normal("a", 0, 1000) + pm.Normal("b", 0, 1000) * x + extra
    pm.Binomial("y", pm.Data("trials", counts + 2), pm.math.invlogit(odds), observed=counts)


@spelling("sd")
def outcomes_as_a_table_of_floats():
    odds = pm.Normal("own", 0, pm.HalfNormal("sd"), shape=(G, 1)) - pm.Normal("item", shape=G)
    pm.Bernoulli("y", pm.math.sigmoid(odds), observed=pm.Data("seen", 1.0 * binary.reshape(G, G)))


@spelling("sd")
def rates_joined_after_the_link():
    u = predictor()
    rates = pt.stack([pt.exp(u), pt.exp(u + pm.Normal("shift"))], axis=1)
    pm.Poisson("y", rates, observed=np.c_[counts, counts[::-1]])


@spelling("sd")
def counts_with_no_exposure():
    pm.Poisson("y", time * pt.exp(predictor()), observed=counts * (time > 0))


@spelling("sd noise")
def missing_predictors():
    seen = pm.Normal("seen", pm.Normal("centre"), 1, observed=np.where(x > 1, np.nan, x))
    respond(0.5 * seen + pm.Normal("own", 0, pm.HalfNormal("sd"), shape=G)[group])


@spelling("tau sd noise")
def a_piecewise_trend():
    knots, changes = np.arange(1.0, 5), pm.Laplace("tau", 0, 1, shape=4)
    after = 1.0 * (time[:, None] > knots)
    trend = (pm.Normal("k") + pt.dot(after, changes)) * time + pt.dot(after, -knots * changes)
    respond(trend + pm.ZeroSumNormal("own", pm.HalfNormal("sd"), dims="group")[group])


@spelling("root")
def matrix_normal_response():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    mean = pm.Normal("b", shape=2) * np.ones((N, 1))
    pm.MatrixNormal("y", mean, rowcov=np.eye(N), colchol=root, observed=np.c_[y, x])


def hsgp_for_bambi(drop_first, **options):
    """Bambi 0.21 passes an option that PyMC 6.5.1 does not take, and cannot build its model."""
    assert not drop_first
    return pm.gp.hsgp_approx.HSGP(**options)


def bambi_spelling(name, hyperparameters, formula, **options):
    def body():
        import bambi

        table = {"y": y, "k": counts, "n": counts + 3, "h": binary, "x": x, "t": 1 + time}
        model = bambi.Model(
            bambi.Formula(*np.atleast_1d(formula).tolist()),
            pd.DataFrame(table | {"g": group.astype(str)}),
            **options,
        )
        with mock.patch.object(pm.gp, "HSGP", hsgp_for_bambi):
            model.build()
        return model

    body.__name__ = name
    spelling(hyperparameters)(body)


bambi_spelling("bambi_probit", "1|g_sigma", "h ~ x + (1|g)", family="bernoulli", link="probit")
bambi_spelling("bambi_cloglog", "1|g_sigma", "p(k, n) ~ (1|g)", family="binomial", link="cloglog")
bambi_spelling("bambi_offset", "1|g_sigma", "k ~ offset(log(t)) + (1|g)", family="poisson")
bambi_spelling("bambi_dispersed", "1|g_sigma alpha", "k ~ x + (1|g)", family="negativebinomial")
bambi_spelling(
    "bambi_process", "hsgp(t, m=8, c=2)_sigma;hsgp(t, m=8, c=2)_ell;sigma", "y ~ hsgp(t, m=8, c=2)"
)
bambi_spelling("bambi_spline", "1|g_sigma", "k ~ bs(t, df=5) + (1|g)", family="poisson")
bambi_spelling("bambi_noise_model", "1|g_sigma sigma_Intercept sigma_x", ("y ~ (1|g)", "sigma ~ x"))
