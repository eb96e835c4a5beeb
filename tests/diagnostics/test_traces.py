"""What an audit accepts as a trace, and what it says of the rest."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import pymc_exactbox as xb
from pymc_exactbox._compat import make_trace


def as_dataset(arrays):
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in arrays.items()})


@pytest.mark.parametrize(
    "convert",
    [
        as_dataset,
        lambda arrays: make_trace({"posterior": as_dataset(arrays)}),
        lambda arrays: make_trace({"posterior": as_dataset(arrays)})["posterior"],
        lambda arrays: xr.DataTree.from_dict({"posterior": as_dataset(arrays)}),
        lambda arrays: as_dataset(arrays).transpose("draw", "chain"),
        lambda arrays: as_dataset(arrays).stack(sample=("chain", "draw")),
        lambda arrays: {"posterior": arrays},
        lambda arrays: {name: x.tolist() for name, x in arrays.items()},
        lambda arrays: {name: x.ravel() for name, x in arrays.items()},
    ],
)
def test_every_container_gives_the_same_audit(certified, exact_trace, convert):
    arrays = exact_trace(certified("two_modes"))
    expected = xb.audit(arrays, certified("two_modes")).table
    assert xb.audit(convert(arrays), certified("two_modes")).table.equals(expected)


def test_an_array_of_scales_is_read_by_position(certified, exact_trace):
    certificate = certified("array")
    apart = exact_trace(certificate)
    sigma = np.stack([apart["sigma[a]"], apart["sigma[b]"]], axis=-1)
    labelled = xr.Dataset({"sd": (("chain", "draw", "arm"), sigma)}).transpose("arm", ...)
    assert xb.audit(apart, certificate).passed
    assert xb.audit({"sigma": sigma}, certificate).passed
    assert xb.audit(labelled, certificate, var_names={"sigma": "sd"}).passed
    assert not xb.audit({"sigma": sigma[..., ::-1]}, certificate).passed
    with pytest.raises(ValueError, match=r"shape \(4, 500\).*needs \(chain, draw, 2\)"):
        xb.audit({"sigma": sigma[..., 0]}, certificate)
    with pytest.raises(ValueError, match=r"outside the support of sigma\[b\]'s prior, 0.1 to 50"):
        xb.audit({"sigma": sigma * [1, 100]}, certificate)


def with_one(value):
    draws = np.ones((2, 5))
    draws[1, 3] = value
    return {"v0": draws, "v1": np.full((2, 5), 0.1)}


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ({"v0": np.ones((2, 5)), "tau": np.ones((2, 5))}, "no variable 'v1'.*v0, tau.*var_names"),
        (with_one(np.nan), "'v0'.*NaN.*1 of 10.*chain 1, draw 3"),
        (with_one(np.inf), "'v0'.*infinite"),
        (with_one(-0.1), "'v0'.*negative"),
        ({"v0": np.ma.masked_equal([[1.0, 2.0]], 2.0)}, "'v0'.*NaN"),
        ({}, "empty"),
        ({"v0": np.ones((4, 0))}, "empty"),
        ({"v0": np.ones((2, 5, 3))}, r"'v0' has shape \(2, 5, 3\)"),
        ({"v0": 1.0}, r"'v0' has shape \(\)"),
        (xr.Dataset({"v0": (("draw", "group"), np.ones((5, 3)))}), r"'v0' has shape \(5, 3\)"),
        ({"v0": [[1.0, 2.0], [1.0]]}, "'v0'.*not an array of numbers"),
        ({"v0": [["a"]]}, "'v0'.*not an array of numbers"),
        ({"v0": np.ones((2, 5)), "v1": np.full((2, 6), 0.1)}, "differ in shape"),
        (make_trace({"prior": as_dataset(with_one(1.0))}), "no posterior group.*prior"),
    ],
)
def test_a_bad_trace_is_named(certified, trace, message):
    with pytest.raises(ValueError, match=message):
        xb.audit(trace, certified("two"))


def test_a_draw_that_underflowed_to_zero_is_allowed(certified, exact_trace):
    trace = exact_trace(certified("awkward"))
    trace["$p_$"][0, 0] = 0.0
    assert xb.audit(trace, certified("awkward")).passed


@pytest.mark.parametrize("ess", [0, -1, np.nan, np.inf, "400", True, None])
def test_a_bad_ess_is_named(certified, ess):
    with pytest.raises(ValueError, match="ess must be"):
        xb.audit(with_one(1.0), certified("two"), ess=ess)


def test_arguments_of_the_wrong_type_are_named(certified):
    with pytest.raises(TypeError, match=r"the trace must be.*not Certificate"):
        xb.audit(certified("two"), with_one(1.0))
    with pytest.raises(TypeError, match="var_names must be a dict"):
        xb.audit(with_one(1.0), certified("two"), var_names=[0])


def test_the_notebook_view_escapes_names(certified, exact_trace):
    page = xb.audit(exact_trace(certified("awkward")), certified("awkward"))._repr_html_()
    assert "PASSED" in page and "&lt;b&gt;log_sd" in page and "<b>" not in page


def test_a_loaded_certificate_audits_without_pymc_or_matplotlib(certified, exact_trace, tmp_path):
    certificate = certified("awkward")
    trace = exact_trace(certificate)
    certificate.save(tmp_path / "model.xb")
    np.savez(tmp_path / "draws.npz", **trace)
    program = (
        "import sys, numpy as np, pymc_exactbox as xb\n"
        "print(xb.audit(np.load(sys.argv[2]), xb.load(sys.argv[1])).max_error)\n"
        "assert not {'pymc', 'pytensor', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", program, tmp_path / "model.xb", tmp_path / "draws.npz"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(xb.audit(trace, certificate).max_error)
