"""Random chains of linear operations are read exactly; one non-linear link is always refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition import read_model
from pymc_exactbox.recognition.algebra import matrices

from .oracle import assert_same_posterior
from .pieces import K, build, observe, scale

SIZE = 4


def indices(rng, count=SIZE):
    return rng.integers(-SIZE, SIZE, count)


# Each takes a vector of length SIZE to another.
LINEAR = [
    lambda v, rng: v[indices(rng)],
    lambda v, rng: v[::-1] * rng.normal(size=SIZE) + rng.normal(),
    lambda v, rng: -v / rng.uniform(1, 2, SIZE),
    lambda v, rng: rng.normal(size=(SIZE, SIZE)) @ v / 2,
    lambda v, rng: (v.reshape((2, 2)) @ rng.normal(size=(2, 2))).T.flatten(),
    lambda v, rng: (rng.normal(size=(2, 1, 2)) @ v.reshape((2, 2))).flatten(),
    lambda v, rng: (v[:, None] * rng.normal(size=(SIZE, SIZE))).mean(axis=int(rng.integers(2))),
    lambda v, rng: pt.cumsum(v.reshape((2, 2)), axis=int(rng.integers(2))).flatten(),
    lambda v, rng: pt.diff(pt.concatenate([[1.0], v])),
    lambda v, rng: pt.stack([v, v.sum() - v])[rng.integers(0, 2, SIZE), indices(rng)],
    lambda v, rng: pt.set_subtensor(v[rng.permutation(SIZE)[:2]], v[1:3] + 1),
    lambda v, rng: pt.inc_subtensor(v[indices(rng, 6)], v[indices(rng, 6)] / 2),
    lambda v, rng: pt.switch(rng.random(SIZE) < 0.5, v, v[0]),
    lambda v, rng: pt.repeat(v, 2)[rng.permutation(2 * SIZE) < SIZE],
    lambda v, rng: pt.tile(v[1:3], 2),
    lambda v, rng: pt.einsum("ij,j->i", rng.normal(size=(SIZE, SIZE)) / 2, v),
]
# Most of these are linear wherever a probe would look.
NONLINEAR = [
    lambda v: v + 1e-30 * v**2,
    lambda v: v + 1e-30 * v * v[::-1],
    lambda v: v + 1e-30 * pt.dot(v, v),
    lambda v: pt.clip(v, -1e9, 1e9),
    lambda v: pt.switch(v > 1e9, 0.0, v),
    lambda v: abs(v + 1e6) - 1e6,
    lambda v: pt.log(pt.exp(v)),
    lambda v: pt.sqrt((v + 1e3) ** 2),
    lambda v: 1 / (1 / v),
    lambda v: v.astype("float32").astype("float64"),
    lambda v: pt.sort(v),
    lambda v: v - v.max(),
]
SOURCES = [
    lambda name: pm.Normal(name, 0.5, scale(f"{name}_sd"), shape=SIZE),
    lambda name: scale(f"{name}_sd") * pm.Normal(name, shape=SIZE),
    lambda name: pm.Normal(name, 0, tau=pm.Gamma(f"{name}_tau", 2, 2), shape=SIZE),
    lambda name: pm.MvNormal(name, 1.0, scale(f"{name}_sd") * K),
    lambda name: pm.ZeroSumNormal(name, scale(f"{name}_sd"), shape=SIZE),
    lambda name: pm.Normal(name, 1.0, 2.0) * np.arange(SIZE),
]


def choices(options, **sizes):
    return st.lists(st.integers(0, len(options) - 1), **sizes)


graphs = st.tuples(
    choices(SOURCES, min_size=2, max_size=2),
    choices(LINEAR, min_size=2, max_size=6),
    st.integers(0, 2**32 - 1),
)


def model_of(graph, bend=None, bend_at=0):
    sources, steps, seed = graph
    rng = np.random.default_rng(seed)

    def body():
        first, second = (SOURCES[i](name) for i, name in zip(sources, "uv", strict=True))
        vector = first
        for position, step in enumerate(steps):
            if bend is not None and position == bend_at % len(steps):
                # Fresh terms, in case the steps so far have cancelled every variable.
                vector = bend(vector + 0.37 * first)
            vector = LINEAR[step](vector, rng)
            if position == 0:
                vector = vector + second
        observe(vector, data=rng.normal(size=(2, SIZE)))

    return build(body)


@given(graphs, st.booleans())
def test_linear_graphs_match_the_logp(graph, all_sparse):
    model = model_of(graph)
    with pytest.MonkeyPatch.context() as patch:
        if all_sparse:
            patch.setattr(matrices, "SMALL_ENTRIES", 0)
        reading = read_model(model)
    assert_same_posterior(reading)


@given(graphs, st.sampled_from(NONLINEAR), st.integers(0, 5))
def test_one_nonlinear_step_is_refused(graph, bend, bend_at):
    with pytest.raises(UnsupportedModelError, match=r"'[uv]'") as caught:
        read_model(model_of(graph, bend, bend_at))
    assert "the model's logp is" not in str(caught.value)
