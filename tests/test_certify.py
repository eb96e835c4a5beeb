"""`certify` as a user meets it: bad input, changed data, threads, forks, Ctrl-C and memory."""

import _thread
import gc
import multiprocessing
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.kernels import batch


@pytest.mark.parametrize("rtol", [0, -1e-3, np.nan, np.inf, "1e-3", True])
def test_a_bad_rtol_is_named(rtol):
    with pytest.raises(ValueError, match="rtol must be a positive, finite number"):
        xb.certify(pymc_models.intercepts(), rtol=rtol)


@pytest.mark.parametrize(
    ("max_boxes", "message"),
    [(0, "positive whole number"), (None, "positive whole number"), (10**9, "could take 373 GiB")],
)
def test_a_bad_budget_is_named(max_boxes, message):
    with pytest.raises(ValueError, match=message):
        xb.certify(pymc_models.intercepts(), max_boxes=max_boxes)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y_data": np.full(40, 2.5)}, r"response y is constant \(every value is 2.5\)"),
        ({"y_data": np.r_[np.inf, np.ones(39)]}, "infinite"),
        ({"x": np.r_[np.nan, np.ones(39)]}, "NaN"),
    ],
)
def test_bad_data_are_named(data, message):
    with pymc_models.intercepts(), pytest.raises(ValueError, match=message):
        pm.set_data(data)
        xb.certify()


def test_a_certificate_warns_once_its_data_have_changed():
    with pymc_models.intercepts():
        cert = xb.certify()
        before = cert.log_evidence
        pm.set_data({"x": np.arange(40.0)})
    with pytest.warns(UserWarning, match="data in x changed"):
        assert cert.log_evidence == before
    assert "data in x changed" in repr(cert)


def test_data_that_serve_only_to_predict_may_change():
    with pymc_models.intercepts() as model:
        pm.Deterministic("forecast", model["b"] * pm.Data("x_new", [1.0]))
        trace = xb.sample(random_seed=0)
        pm.set_data({"x_new": [2.0]})
        assert xb.audit(trace).passed


def test_a_huge_offset_is_flagged_when_it_matters_at_the_tolerance():
    with pm.Model():
        y = 1e9 + pymc_models.grouped_data()[2]
        pm.Normal("y", pm.Normal("mu", 0, 1e10), pm.HalfNormal("sigma", 5.0), observed=y)
        assert "Centre the response" not in repr(xb.certify(rtol=0.01))
        with pytest.warns(UserWarning, match="Centre the response"):
            assert "Centre the response" in repr(xb.certify(rtol=1e-5))


def test_flat_priors_are_flagged():
    assert "Bayes factors" in repr(xb.certify(pymc_models.two_modes()))
    assert "Bayes factors" not in repr(xb.certify(pymc_models.intercepts()))


def test_lines_give_the_posterior_of_the_model_they_come_from():
    group, _, y = pymc_models.grouped_data(spread=1.9)
    lines = xb.LineForm.from_arrays(y, np.ones(40), np.eye(10)[group])
    from_lines = xb.certify(lines.with_priors((1.0, 1.0), (1.1, 2e-5)), rtol=1e-5)
    from_model = xb.certify(pymc_models.two_modes())
    for name in ("var_e", "var_s"):
        assert from_lines.quantile(name, 0.3).lower in from_model.quantile(name, 0.3)


def evidence(rtol):
    return xb.certify(pymc_models.intercepts(), rtol=rtol, progressbar=False).log_evidence


def test_calls_from_several_threads_agree_with_calls_in_turn():
    tolerances = [1e-3, 1e-5, 1e-4, 1e-5]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(evidence, tolerances)) == list(map(evidence, tolerances))


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_child_certifies_after_its_parent_has_used_threads():
    expected = evidence(1e-5)
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(evidence(1e-5)), daemon=True)
    child.start()
    assert results.get(timeout=300) == expected


def test_a_certificate_answers_from_read_only_buffers_without_compiling_again():
    cert, buffers = xb.certify(pymc_models.two_modes()), []
    frame = pickle.dumps(cert, protocol=5, buffer_callback=buffers.append)
    copy = pickle.loads(frame, buffers=[bytes(buffer.raw()) for buffer in buffers])
    assert repr(copy) == repr(cert)
    assert len(batch.bound_boxes.overloads) == len(batch.log_densities.overloads) == 1


def test_ctrl_c_stops_the_kernels_within_a_few_chunks(monkeypatch, request):
    model, kernel, calls = pymc_models.intercepts(), batch.bound_boxes, []
    target = record_of(xb.certify(model)).target

    class Interrupting:
        overloads = kernel.overloads

        def __call__(self, *arguments):
            calls.append(len(arguments[-2]))
            if len(calls) == 3:
                _thread.interrupt_main()
            return kernel(*arguments)

    monkeypatch.setattr(batch, "bound_boxes", Interrupting())
    lo = np.tile(target.centre, (300_000, 1))
    # Python discards an interrupt that lands in a collector callback, and Hypothesis installs one.
    request.addfinalizer(gc.enable)
    gc.disable()
    # A shell's background jobs begin with interrupts ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    with pytest.raises(KeyboardInterrupt):
        target.bound(lo, lo + 0.1)
    assert sum(calls) < len(lo) / 2


_UNDER_A_CAP = """
import resource, numpy as np, pymc as pm, pymc_exactbox as xb
import pymc_models
xb.certify(pymc_models.intercepts())
with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))

rng = np.random.default_rng(0)
group, x = rng.integers(50_000, size=500_000), rng.normal(size=500_000)
with pm.Model():
    u = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("tau"), shape=50_000)
    y = rng.normal(0, 0.5, 50_000)[group] + x + rng.normal(size=500_000)
    pm.Normal("y", u[group] + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
    cert = xb.certify()
    assert cert.converged and abs(cert.quantile("tau", 0.5).lower - 0.5) < 0.01
with pm.Model():
    start = pm.Normal.dist()
    level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("s"), init_dist=start, steps=49_999)
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y[:50_000])
    try:
        xb.certify()
    except xb.UnsupportedModelError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_under_a_memory_cap_many_groups_fit_and_a_huge_dense_model_is_refused(request):
    command = [sys.executable, "-c", _UNDER_A_CAP]
    printed = subprocess.check_output(command, cwd=request.path.parent, text=True)
    assert "18.6 GiB" in printed
