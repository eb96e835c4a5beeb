"""Small models with one shape parameter, each with its own density written out by hand.

A case gives the mean and the covariance of the data at declared values, in whatever numbers it is
handed: doubles, or mpmath's. It shares nothing with the package's reading of the graph.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

CASES, REFUSED = {}, {}
exp, sqrt = (np.frompyfunc(f, 1, 1) for f in (mpmath.exp, mpmath.sqrt))


class Case(NamedTuple):
    """`priors` has a SciPy distribution for each axis. `flat` is the flat coefficients' design."""

    model: pm.Model
    data: np.ndarray
    moments: Callable
    priors: dict
    flat: np.ndarray | None = None
    log_constant: float = 0.0


def case(build):
    CASES[build.__name__] = functools.cache(build)
    return build


def refused(build):
    REFUSED[build.__name__] = build
    return build


def exact(array):
    return np.frompyfunc(mpmath.mpf, 1, 1)(np.asarray(array, dtype=float))


def like(array, number):
    return exact(array) if isinstance(number, mpmath.mpf) else np.asarray(array, dtype=float)


def _exp(x):
    return exp(x) if np.asarray(x).dtype == object else np.exp(x)


def squared(points, length):
    points = like(np.reshape(points, (len(points), -1)), length)
    return ((points[:, None] - points) ** 2).sum(axis=2) / length**2


def matern(nu, squares, shift=1e-12):
    a = (squares + shift) * (2 * nu)
    z = a**0.5
    return (1 + z * (nu > 1) + a * (nu > 2) / 3) * _exp(-z)


def curve_data(n=14, seed=0, noise=0.3, dimension=1):
    rng = np.random.default_rng(seed)
    x = (
        np.sort(rng.uniform(0, 6, (n, dimension)), axis=0)
        if dimension == 1
        else rng.uniform(0, 4, (n, dimension))
    )
    return x, np.sin(x.sum(axis=1)) + noise * rng.normal(size=n)


HALF_NORMAL, GAMMA = stats.halfnorm(), stats.gamma(3, scale=0.5)


def _usual():
    return pm.HalfNormal("height"), pm.HalfNormal("noise"), pm.Gamma("length", 3, 2)


USUAL = {"height": HALF_NORMAL, "noise": HALF_NORMAL, "length": GAMMA}


def _marginal(x, y, kernel, noise, **more):
    pm.gp.Marginal(cov_func=kernel, **more).marginal_likelihood("y", X=x, y=y, sigma=noise)


def _noisy(kernel, height, noise, jitter=1e-6):
    return 0.0, height**2 * kernel + (noise**2 + jitter) * np.eye(len(kernel))


@case
def matern_with_heavy_tails():
    x, y = curve_data()
    with pm.Model() as model:
        height, noise = pm.HalfCauchy("height", 2), pm.HalfCauchy("noise", 2)
        _marginal(x, y, height**2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 4, 5)), noise)
    heavy = stats.halfcauchy(scale=2)
    priors = {"height": heavy, "noise": heavy, "length": stats.invgamma(4, scale=5)}
    return Case(model, y, lambda h, s, t: _noisy(matern(2.5, squared(x, t)), h, s), priors)


@case
def exp_quad_in_two_dimensions():
    x, y = curve_data(dimension=2)
    with pm.Model() as model:
        height, noise, length = _usual()
        mean = pm.gp.mean.Constant(pm.Normal("level", 0.5, 2))
        _marginal(x, y, height**2 * pm.gp.cov.ExpQuad(2, length), noise, mean_func=mean)

    def moments(h, s, t):
        return 0.5, _noisy(_exp(-squared(x, t) / 2), h, s)[1] + 4

    return Case(model, y, moments, USUAL)


@case
def latent_process_at_repeated_inputs():
    x, _ = curve_data(6)
    at = np.arange(24) % 6
    y = np.sin(x[at, 0]) + 0.3 * np.random.default_rng(1).normal(size=24)
    with pm.Model() as model:
        height, noise = pm.HalfNormal("height"), pm.HalfNormal("noise")
        kernel = height**2 * pm.gp.cov.Matern32(1, ls_inv=pm.Gamma("rate", 3, 2))
        curve = pm.gp.Latent(cov_func=kernel).prior("curve", X=x)
        pm.Normal("y", pm.Flat("level") + curve[at], noise, observed=y)

    def moments(h, s, rate):
        kernel = h**2 * matern(1.5, squared(x, 1 / rate)) + 1e-6 * np.eye(6)
        return 0.0, kernel[at][:, at] + s**2 * np.eye(24)

    priors = {"height": HALF_NORMAL, "noise": HALF_NORMAL, "rate": GAMMA}
    return Case(model, y, moments, priors, np.ones((24, 1)))


@case
def kernel_by_hand_from_distances():
    x, y = curve_data(10, dimension=2)
    distances = np.sqrt(squared(x, 1.0))
    with pm.Model() as model:
        variance, decay = pm.Exponential("variance", 1), pm.Exponential("decay", 1)
        kernel = variance * pt.exp(-decay * distances**2) + 0.01 * np.eye(10)
        pm.Normal("y", pm.MvNormal("curve", np.zeros(10), kernel), 0.3, observed=y)

    def moments(variance, decay):
        return _noisy(_exp(-decay * like(distances**2, decay)), variance**0.5, 0.3, 0.01)

    return Case(model, y, moments, {"variance": stats.expon(), "decay": stats.expon()})


def _without_jitter(at):
    x, y = curve_data(9)
    x = x[at]
    with pm.Model() as model:
        height, noise, length = _usual()
        kernel = height**2 * pm.gp.cov.ExpQuad(1, length)(x)
        pm.MvNormal("y", np.zeros(9), kernel + noise**2 * np.eye(9), observed=y)
    return Case(model, y, lambda h, s, t: _noisy(_exp(-squared(x, t) / 2), h, s, 0), USUAL)


@case
def kernel_without_jitter():
    return _without_jitter(np.arange(9))


@case
def tied_inputs_without_jitter():
    return _without_jitter([0, 0, 2, 3, 3, 5, 5, 7, 8])


@case
def length_that_may_be_negative():
    x, y = curve_data(12)
    with pm.Model() as model:
        noise = pm.HalfNormal("noise")
        _marginal(x, y, 2 * pm.gp.cov.Exponential(1, pm.Normal("length", 0.5, 1)), noise)

    def moments(s, t):
        return _noisy(2 * _exp(-((squared(x, t) + 1e-12) ** 0.5) / 2), 1, s)

    return Case(model, y, moments, {"noise": HALF_NORMAL, "length": stats.norm(0.5, 1)})


@case
def log_length_alone():
    x, y = curve_data(12)
    with pm.Model() as model:
        _marginal(x, y, pm.gp.cov.Matern12(1, pt.exp(pm.Normal("log_length"))), 0.3)

    def moments(t):
        return _noisy(matern(0.5, squared(x, _exp(np.array([t]))[0])), 1, 0.3)

    return Case(model, y, moments, {"log_length": stats.norm()})


def _basis(x, m):
    half = 1.5 * np.ptp(x) / 2
    omega = np.pi * np.arange(1, m + 1) / (2 * half)
    return np.sin(omega * (x - (x.max() + x.min()) / 2 + half)) / np.sqrt(half), omega


def _hilbert(kernel, density, parametrization, heavy):
    x, y = curve_data(18)
    basis, omega = _basis(x, 8)
    with pm.Model() as model:
        height = pm.HalfCauchy("height", 1) if heavy else pm.HalfNormal("height")
        noise, length = pm.HalfNormal("noise"), pm.Gamma("length", 3, 2)
        options = {"m": [8], "c": 1.5, "parametrization": parametrization}
        curve = pm.gp.HSGP(cov_func=height**2 * kernel(1, length), **options).prior("curve", X=x)
        pm.Normal("y", pm.Normal("level") + curve, noise, observed=y)

    def moments(h, s, t):
        columns = like(basis, t)
        kernel = (columns * density(like(omega, t) * t) * t) @ columns.T
        return 0.0, _noisy(kernel, h, s, 0)[1] + 1

    return Case(model, y, moments, USUAL | ({"height": stats.halfcauchy()} if heavy else {}))


@case
def centred_hilbert_basis():
    return _hilbert(
        pm.gp.cov.Matern52, lambda u: 16 / 3 * 5**2.5 / (5 + u**2) ** 3, "centered", False
    )


@case
def hilbert_basis_with_heavy_tails():
    return _hilbert(
        pm.gp.cov.ExpQuad, lambda u: (2 * np.pi) ** 0.5 * _exp(-(u**2) / 2), "noncentered", True
    )


def _series(n=16):
    rng, y = np.random.default_rng(2), [0.0]
    for _ in range(n - 1):
        y.append(0.3 + 0.6 * y[-1] + 0.5 * rng.normal())
    return np.array(y) + 0.3 * rng.normal(size=n)


def _responses(rho, n):
    return np.array([[rho ** (i - j) if j <= i else 0 * rho for j in range(n)] for i in range(n)])


@case
def autoregression_with_a_constant():
    y, n = _series(), 16
    with pm.Model() as model:
        rho, noise = pm.Normal("rho", [0.2, 0.1], [1, 0.6]), pm.HalfNormal("noise")
        start = pm.Normal.dist(0.5, 2, size=1)
        state = pm.AR("state", rho, sigma=noise, init_dist=start, constant=True, steps=n - 1)
        pm.Normal("y", state, noise, observed=y)

    def moments(s, rho):
        first, steps = np.split(_responses(rho, n), [1], axis=1)
        drift = steps.sum(axis=1)
        V = 4 * first @ first.T + np.outer(drift, drift) + s**2 * (steps @ steps.T + np.eye(n))
        return 0.5 * first[:, 0] + 0.2 * drift, V

    return Case(model, y, moments, {"noise": HALF_NORMAL, "rho[1]": stats.norm(0.1, 0.6)})


@case
def autoregression_beside_noise():
    y, n = _series(), 16
    with pm.Model() as model:
        shock, noise, rho = pm.HalfNormal("shock"), pm.HalfNormal("noise"), pm.Uniform("rho", -1, 1)
        state = pm.AR("state", [rho], sigma=shock, init_dist=pm.Normal.dist(), shape=n)
        pm.Normal("y", pm.Normal("level") + state, noise, observed=y)

    def moments(shock, s, rho):
        first, steps = np.split(_responses(rho, n), [1], axis=1)
        return 0.0, 1 + first @ first.T + shock**2 * steps @ steps.T + s**2 * np.eye(n)

    priors = {"shock": HALF_NORMAL, "noise": HALF_NORMAL, "rho": stats.uniform(-1, 2)}
    return Case(model, y, moments, priors)


@case
def two_series_with_one_variance():
    y = _series()
    with pm.Model() as model:
        noise, rho = pm.HalfNormal("noise"), pm.Uniform("rho", -1, 1)
        state = pm.AR("state", [rho], sigma=noise, init_dist=pm.Normal.dist(), shape=(2, 8))
        pm.Normal("y", state, noise, observed=y.reshape(2, 8))

    def moments(s, rho):
        first, steps = np.split(_responses(rho, 8), [1], axis=1)
        return 0.0, np.kron(np.eye(2), first @ first.T + s**2 * (steps @ steps.T + np.eye(8)))

    return Case(model, y, moments, {"noise": HALF_NORMAL, "rho": stats.uniform(-1, 2)})


def _ring(n=9):
    graph = np.roll(np.eye(n), 1, axis=1)
    graph[0, 4] = 1
    return graph + graph.T


@case
def conditional_autoregression():
    graph, y = _ring(), curve_data(9)[1]
    with pm.Model() as model:
        precision, noise = pm.Gamma("precision", 3, 2), pm.HalfNormal("noise")
        areas = pm.CAR("areas", np.zeros(9), graph, pm.Beta("alpha", 1, 1), precision)
        pm.Normal("y", areas, noise, observed=y)

    def moments(precision, s, alpha):
        matrix = like(np.diag(graph.sum(axis=0)), s) - alpha * like(graph, s)
        is_exact = matrix.dtype == object
        inverse = (
            np.array((mpmath.matrix(matrix.tolist()) ** -1).tolist())
            if is_exact
            else np.linalg.inv(matrix)
        )
        return 0.0, inverse / precision + s**2 * np.eye(9)

    priors = {"precision": GAMMA, "noise": HALF_NORMAL, "alpha": stats.uniform()}
    return Case(model, y, moments, priors, None, 0.5 * np.log(2 * np.pi / graph.sum(axis=0)).sum())


@case
def slope_on_a_noisy_predictor():
    rng, n = np.random.default_rng(3), 10
    true = rng.normal(1, 1, n)
    seen, y = true + 0.4 * rng.normal(size=n), 0.7 * true + 0.4 * rng.normal(size=n)
    with pm.Model() as model:
        x = pm.Normal("x", 1, 1, shape=n)
        pm.Normal("seen", x, 0.4, observed=seen)
        mean = pm.Normal("level") + pm.Normal("slope") * x
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)

    def moments(s, b):
        V = np.kron(np.array([[1 + like(0.4, b) ** 2, b], [b, b * b + s * s]]), np.eye(n))
        V[n:, n:] += 1
        return np.repeat([1, b], n), V

    return Case(model, np.append(seen, y), moments, {"noise": HALF_NORMAL, "slope": stats.norm()})


def _grouped(slope, prior):
    rng, group = np.random.default_rng(4), np.arange(20) % 4
    x = rng.normal(size=20)
    y = 0.8 * x + rng.normal(size=4)[group] + 0.5 * rng.normal(size=20)
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfCauchy("spread", 1), shape=4)
        mean = pm.Flat("level") + slope() * x + effects[group]
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)

    def moments(spread, s, b):
        return b * like(x, b), spread**2 * (group[:, None] == group) + s**2 * np.eye(20)

    priors = {"spread": stats.halfcauchy(), "noise": HALF_NORMAL, "slope": prior}
    return Case(model, y, moments, priors, np.ones((20, 1)))


@case
def uniform_coefficient():
    return _grouped(lambda: pm.Uniform("slope", -5, 0.9), stats.uniform(-5, 5.9))


@case
def positive_coefficient():
    return _grouped(lambda: pm.Gamma("slope", 3, 2), GAMMA)


@case
def effects_that_sum_to_zero():
    (x, y), group = curve_data(12), np.arange(12) % 3
    with pm.Model() as model:
        mean = pm.ZeroSumNormal("effects", 2, shape=3)[group] + pm.Uniform("slope", -1, 1) * x[:, 0]
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)

    def moments(s, b):
        shared = like(3 * (group[:, None] == group) - 1, b) * 4 / 3
        return b * like(x[:, 0], b), shared + s**2 * np.eye(12)

    return Case(model, y, moments, {"noise": HALF_NORMAL, "slope": stats.uniform(-1, 2)})


def log_density(own, scales, point):
    """Of the axes. It is in mpmath's numbers if the point is."""
    values, total = [], own.log_constant
    for scale, x in zip(scales, point, strict=True):
        values.append(scale.power * x if scale.is_log else _exp(np.array([scale.power * x]))[0])
        jacobian = np.log(abs(scale.power)) + (0 if scale.is_log else scale.power * x)
        total += own.priors[scale.name].logpdf(float(values[-1])) + jacobian
    mean, V = own.moments(*values)
    flat = np.zeros((len(V), 0)) if own.flat is None else own.flat
    n, p = flat.shape
    side = np.column_stack([like(flat, point[0]), like(own.data, point[0]) - mean])
    rest = np.block([[V, side], [side.T, np.zeros((p + 1, p + 1))]])
    log = mpmath.log if rest.dtype == object else np.log
    for _ in range(n + p):
        total -= log(abs(rest[0, 0])) / 2
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:] / rest[0, 0])
    return total + rest[0, 0] / 2 - (n - p) * np.log(2 * np.pi) / 2


def _with_kernel(kernel):
    """A model whose covariance is `kernel(x, height, length)` and noise."""

    def build():
        x, y = curve_data(8)
        with pm.Model() as model:
            height, noise, length = _usual()
            pm.MvNormal(
                "y", np.zeros(8), kernel(x, height, length) + noise**2 * np.eye(8), observed=y
            )
        return model

    return build


def _plain(x, length):
    return pm.gp.cov.ExpQuad(1, length)(x)


def _rising_bump(length):
    u = (length / np.float64(3.5e18)) ** 2
    return pt.sqrt((1 + u / 4) * (1 + 4 * u) / (1 + 1 / u) ** 2 / u**2)


def _far_bump(length):
    u = (length / np.float64(1e30)) ** 2
    return (1 + 2 * u) * (1 + u / 2) / (1 + u) ** 2


for _name, _kernel in {
    "length_with_a_floor": lambda x, h, t: h**2 * _plain(x, t + 1e-4),
    "length_with_a_cap": lambda x, h, t: h**2 * _plain(x, pt.minimum(t, 1e30)),
    "length_with_a_bump": lambda x, h, t: h**2 * _plain(x, t * (1 + pt.exp(-1e6 * (t - 2) ** 2))),
    "length_with_a_positive_bump": lambda x, h, t: (
        h**2 * _plain(x, t / (1 + np.float64(1e87) * pt.exp(-100 * (t / 60 + 60 / t))))
    ),
    "length_that_comes_back": lambda x, h, t: (
        h**2 * pt.exp(-squared(x, 1.0) * (1 / t + t / 1e24) ** 2)
    ),
    "length_that_turns_far_out": lambda x, h, t: (
        h**2 * pt.exp(-squared(x, 1.0) / (t / (1 + (t / np.float64(1e35)) ** 2)) ** 2)
    ),
    "bump_behind_a_sum": lambda x, h, t: (
        h**2 * _plain(x, t / (1 + np.exp(600) * pt.exp(-300 * (t / 26 + 26 / (t + 1e-300)))))
    ),
    "bump_of_sums_far_out": lambda x, h, t: h**2 * (_plain(x, t) * _far_bump(t)),
    "bump_of_rising_sums": lambda x, h, t: h**2 * (_plain(x, t) * _rising_bump(t)),
    "length_also_in_the_height": lambda x, h, t: h**2 * t * _plain(x, t),
    "two_kernels": lambda x, h, t: h**2 * (_plain(x, t) + _plain(x, 3 * t)),
    "rational_quadratic": lambda x, h, t: h**2 * pm.gp.cov.RatQuad(1, 2.0, t)(x),
    "masked_kernel": lambda x, h, t: h**2 * _plain(x, t) * np.kron(np.eye(2), np.ones((4, 4))),
    "kernel_times_itself": lambda x, h, t: h**2 * _plain(x, t) @ _plain(x, t),
    "two_heights": lambda x, h, t: (h**2 + 1) * _plain(x, t),
    "height_inside_the_kernel": lambda x, h, t: _plain(x, t * h),
}.items():
    REFUSED[_name] = _with_kernel(_kernel)


@refused
def two_curves_from_one_kernel():
    x, y = curve_data(8)
    with pm.Model() as model:
        height, noise, length = _usual()
        kernel = height**2 * _plain(x, length) + 0.01 * np.eye(8)
        curves = pm.MvNormal("curves", np.zeros(8), kernel, shape=(2, 8))
        pm.Normal("y", curves[np.arange(8) % 2, np.arange(8)], noise, observed=y)
    return model


@refused
def normals_used_beside_the_root():
    x, y = curve_data(8)
    with pm.Model() as model:
        height, noise, length = _usual()
        normals = pm.Normal("normals", shape=8)
        root = pt.linalg.cholesky(height**2 * _plain(x, length) + 0.01 * np.eye(8))
        pm.Normal("y", root @ normals + 1e-7 * normals, noise, observed=y)
    return model


@refused
def spectrum_summed_in_pairs():
    x, y = curve_data(12)
    with pm.Model() as model:
        height, noise, length = _usual()
        process = pm.gp.HSGP(m=[6], c=1.5, cov_func=height**2 * pm.gp.cov.Matern32(1, length))
        basis, sds = process.prior_linearized(x)
        pm.Normal("y", basis @ (pm.Normal("z", shape=6) * (sds + sds[::-1])), noise, observed=y)
    return model


@refused
def autoregression_with_a_gap():
    with pm.Model() as model:
        state = pm.AR("state", [pm.Uniform("rho", -1, 1)], init_dist=pm.Normal.dist(), shape=17)
        pm.Normal("y", state[np.delete(np.arange(17), 5)], 0.3, observed=_series())
    return model


@refused
def alpha_beyond_one():
    with pm.Model() as model:
        areas = pm.CAR("areas", np.zeros(9), _ring(), pm.Normal("alpha", 0, 0.3), 1.0)
        pm.Normal("y", areas, 0.3, observed=curve_data(9)[1])
    return model


@refused
def squared_slope():
    with pm.Model() as model:
        x, slope = pm.Normal("x", shape=9), pm.Normal("slope", 1, 1)
        pm.Normal("y", (slope + slope * slope) * x, 0.3, observed=curve_data(9)[1])
    return model
