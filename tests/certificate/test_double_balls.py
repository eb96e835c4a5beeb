"""Balls of doubles hold the true result, at the ends of their arguments and at any scale."""

import itertools
import operator

import numpy as np
import pytest

from pymc_exactbox.certificate.verify.arrays import ArbBalls
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.runtime.precision import precision

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def random_balls(rng, shape, decades):
    mid = rng.normal(size=shape) * 10.0 ** rng.uniform(*decades, shape)
    return DoubleBalls(mid, np.abs(mid) * rng.choice([0, 0, 1e-16, 1e-9, 1e-3, 2], shape))


def end(ball, signs):
    return ArbBalls.exact(ball.mid) + ArbBalls.exact(ball.rad) * signs


def assert_holds(ball, truth):
    is_finite = np.isfinite(ball.mid + ball.rad)
    assert is_finite.mean() > 0.2
    assert (ball.rad - abs(truth - ball.mid)).is_nonnegative()[is_finite].all()


@pytest.mark.parametrize("decades", [(-2, 1), (-20, 3), (-320, 300)])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "sqrt"])
def test_functions(name, decades):
    ball = random_balls(np.random.default_rng(0), 1500, decades)
    with precision(2200):
        for sign in (-1, 1):
            assert_holds(getattr(ball, name)(), getattr(end(ball, sign), name)())


@pytest.mark.parametrize("decades", [(0, 0), (-320, 300)])
@pytest.mark.parametrize(
    "operation", [operator.sub, operator.mul, operator.truediv, lambda a, b: a.max(b)]
)
def test_operations(operation, decades):
    rng = np.random.default_rng(1)
    a, b = (random_balls(rng, 1000, decades) for _ in range(2))
    with precision(4400):
        for first, second in itertools.product((-1, 1), repeat=2):
            assert_holds(operation(a, b), operation(end(a, first), end(b, second)))
        assert_holds(operation(a, b.mid), operation(end(a, 1), b.mid))


@pytest.mark.parametrize("n", [1, 7, 700])
@pytest.mark.parametrize("decades", [(0, 0), (-170, 100)])
def test_sums_and_products(n, decades):
    rng = np.random.default_rng(2)
    a, b = random_balls(rng, (3, n), decades), random_balls(rng, (n, 3), decades)
    with precision(4400):
        for left, right in itertools.product((a, a.mid), (abs(b), b.mid)):
            x, y = (end(DoubleBalls.of(z), 1) for z in (left, right))
            assert_holds(product(left, right), (x[:, :, None] * y).sum(1))
            assert_holds(DoubleBalls.of(left).sum(1), x.sum(1))
            assert (lengths(right).mid - (y * y).sum().sqrt()).is_nonnegative().all()


def test_exact_arguments_lose_only_their_last_digits():
    x = DoubleBalls.exact(10 ** np.random.default_rng(3).uniform(-30, 2.5, 1000))
    for ball in (x.exp(), x.expm1(), (-x).expm1(), x.sqrt(), (x.mid + 2) * x / 3):
        assert (ball.rad < 3e-15 * np.abs(ball.mid)).all()


@pytest.mark.parametrize("kind", [DoubleBalls, ArbBalls])
@pytest.mark.parametrize("number", [np.nan, np.inf, -np.inf])
def test_what_is_not_finite_proves_nothing(kind, number):
    x = kind.exact([number]) + 1.0
    for ball in (x, -x, x * 0.0, 1 / x, x.exp(), abs(x).upper(), x.max(1.0), x.min(1.0)):
        assert not ball.is_nonnegative().any()
    assert x.or_lower(kind.exact([3.0])).mid == 3
