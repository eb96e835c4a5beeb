"""What a reading offers besides the mixed model."""

import gc
import inspect
import pickle
import sys
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_exactbox import _compat
from pymc_exactbox.recognition import read_model

from .oracle import PYTHON, assert_same_posterior
from .pieces import N, Z, build, effects, group, observe, scale, x, y


def posterior_of(reading, chains=2, draws=3):
    rng, count, mixed = np.random.default_rng(0), chains * draws, reading.mixed
    values = reading.values(
        rng.normal(size=(count, len(mixed.scales))),
        [rng.normal(size=(count, block.size)) for block in mixed.effects],
    )
    arrays = {name: v.reshape(chains, draws, *v.shape[1:]) for name, v in values.items()}
    coords, dims = pm.backends.arviz.coords_and_dims_for_inferencedata(reading.model)
    return _compat.dict_to_dataset(arrays, coords, dims, sample_dims=True)


def test_scales_are_named_as_arviz_names_them():
    with pm.Model(coords={"arm": ["a", "b"], "sex": ["f"]}):
        e = scale("e", dims=("arm", "sex"))
        observe(pm.Normal("u", 0, scale(shape=2))[group % 2], e[group // 2, 0])
        scales = read_model().mixed.scales
    assert [(s.name, s.variable, s.index) for s in scales] == [
        ("e[a, f]", "e", (0, 0)),
        ("e[b, f]", "e", (1, 0)),
        ("s[0]", "s", (0,)),
        ("s[1]", "s", (1,)),
    ]


def test_notes_say_when_the_prior_is_not_a_density():
    assert read_model(build(lambda: observe(effects()[group]))).notes == ()
    (note,) = read_model(build(lambda: observe(pm.Flat("m"), pm.HalfFlat("e")))).notes
    assert all(word in note for word in ("Bayes factors", "'m'", "'e'"))


def test_watch_names_the_containers_that_changed():
    with pm.Model() as model:
        pm.Data("unused", x)
        observe(pm.Normal("b") * pm.Data("x", x), data=pm.Data("data", y))
        reading = read_model()
        watch = reading.watch
        pm.set_data({"x": x.copy(), "unused": y})
        assert watch() == ()
        pm.set_data({"data": y + 1})
    assert watch() == ("data",)
    np.testing.assert_array_equal(reading.observed["y"], y)
    assert pickle.loads(pickle.dumps(watch))() == ()

    container = weakref.ref(model["data"])
    del model, reading
    gc.collect()
    assert container() is None
    assert watch() == ()


@pytest.mark.parametrize("with_sparse", [False, True])
def test_deterministics_are_those_that_pymc_computes(with_sparse):
    with pm.Model(coords={"site": list("abcd")}) as model:
        u = effects()
        pm.Deterministic("odds", pt.sigmoid(u) / model["u_sd"], dims="site")
        pm.Deterministic("rank", pt.argsort(u))
        pm.Deterministic("fixed", pt.as_tensor(x))
        if with_sparse:
            design = pytensor.sparse.as_sparse(sparse.csr_matrix(Z))
            pm.Deterministic("sparse", pytensor.sparse.structured_dot(design, u[:, None]))
        observe(pm.Deterministic("mean", Z @ u + pt.cumsum(u)[pm.Data("index", group)]))
    reading = read_model(model)
    free = posterior_of(reading)
    finished = reading.finish_posterior(free)
    expected = pm.compute_deterministics(
        free, model=model, progressbar=False, compile_kwargs={"mode": PYTHON}
    )
    assert set(finished.data_vars) == {*free.data_vars, *expected.data_vars}
    assert list(finished["odds"]["site"]) == list("abcd")
    for name, values in expected.items():
        assert finished[name].dims == values.dims
        np.testing.assert_allclose(finished[name], values)


def test_imputed_responses_are_joined_to_the_data():
    gappy = np.where(np.arange(N) == 3, np.nan, y)
    with pytest.warns(pm.exceptions.ImputationWarning):
        reading = read_model(build(lambda: observe(effects()[group], data=gappy)))
    finished = reading.finish_posterior(posterior_of(reading))
    assert list(reading.observed) == ["y_observed"]
    np.testing.assert_array_equal(finished["y"][..., 3], finished["y_unobserved"][..., 0])
    np.testing.assert_array_equal(np.delete(finished["y"][1, 2].values, 3), np.delete(y, 3))


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ x + (x|g)"])
def test_bambi_predicts_the_means_of_the_graph(formula):
    bambi = pytest.importorskip("bambi")
    frame = pd.DataFrame({"y": y, "x": x + 3, "g": np.array(list("abcd"))[group]})
    model = bambi.Model(formula, frame)
    reading = read_model(model)
    assert_same_posterior(reading)

    free = posterior_of(reading)
    finished = reading.finish_posterior(free)
    assert not any(name.endswith("_offset") or name == "mu" for name in finished.data_vars)
    predicted = model.predict(_compat.make_trace({"posterior": finished}), inplace=False)
    expected = pm.compute_deterministics(
        free, model=reading.model, progressbar=False, compile_kwargs={"mode": PYTHON}
    )
    np.testing.assert_allclose(_compat.group(predicted, "posterior")["mu"], expected["mu"])


def test_bambi_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "bambi", None)  # importing it now fails
    reading = read_model(build(lambda: observe(effects()[group])))
    assert "u" in reading.finish_posterior(posterior_of(reading))


def test_many_groups_stay_sparse():
    rows, groups, rng = 200_000, 20_000, np.random.default_rng(0)
    design, index = rng.normal(size=(rows, 5)), rng.integers(groups, size=rows)
    model = build(
        lambda: observe(
            design @ pm.Normal("beta", shape=5) + effects(shape=groups)[index],
            data=rng.normal(size=rows),
        )
    )
    tracemalloc.start()
    beta, u = read_model(model).mixed.effects
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(beta.design, np.ndarray)
    assert u.design.nnz == rows
    assert peak < 8 * design.nbytes


def test_zeros_are_dropped_from_sparse_designs():
    reading = read_model(build(lambda: observe(effects(shape=500)[group] * (x > 0))))
    assert reading.mixed.effects[0].design.nnz == (x > 0).sum()


def test_a_sum_written_in_a_long_loop():
    def body():
        u = effects()
        term = u[group]
        observe(sum([term] * 300))

    model, limit = build(body), sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 150)
    try:
        (block,) = read_model(model).mixed.effects
    finally:
        sys.setrecursionlimit(limit)
    np.testing.assert_array_equal(block.design.toarray(), 300 * Z)


def test_a_reading_leaves_the_global_generator_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    read_model(build(lambda: observe(effects()[group])))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_other_objects_are_not_models():
    with pytest.raises(TypeError, match="not dict"):
        read_model({})


def test_groups_of_a_trace():
    data = _compat.dict_to_dataset({"y": y}, {"row": range(N)}, {"y": ("row",)}, sample_dims=False)
    trace = _compat.make_trace({"observed_data": data})
    assert _compat.group(trace, "observed_data")["y"].dims == ("row",)
    assert _compat.group(trace, "posterior") is None
