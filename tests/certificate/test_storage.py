"""Saving and loading whole files."""

import os
import stat
import subprocess
import sys

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import linalg

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.certificate import storage

from .forgery import FIXTURE, certify, example, read


@pytest.fixture
def certificate():
    return example("intercepts")[1]


@pytest.mark.parametrize("kind", ["regression", "known_noise", "no_residual_df", "nested", "four"])
def test_a_loaded_certificate_is_the_same_to_the_kernels(kind, tmp_path):
    saved = example(kind)[1]
    saved.save(tmp_path / "first")
    loaded = xb.load(tmp_path / "first")
    packed = [record_of(x).target.packed for x in (saved, loaded)]
    ours, theirs = (p._replace(regression=0)._asdict() | p.regression._asdict() for p in packed)
    for name, mine in ours.items():
        np.testing.assert_array_equal(theirs[name], mine, name, strict=True)
    for name in ("lo", "hi", "results"):
        np.testing.assert_array_equal(
            getattr(record_of(loaded).boxes, name), getattr(record_of(saved).boxes, name)
        )
    assert (record_of(loaded).scales, record_of(loaded).origin) == (
        record_of(saved).scales,
        record_of(saved).origin,
    )
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.parametrize("max_boxes", [1, 30, 2000])
def test_a_loaded_certificate_gives_the_same_answers(max_boxes, tmp_path):
    saved = example("intercepts", max_boxes)[1]
    saved.save(str(tmp_path / "file"))
    loaded = xb.load(str(tmp_path / "file"))
    assert repr(loaded) == repr(saved)
    assert loaded.converged == saved.converged == (max_boxes == 2000)
    assert loaded.log_evidence == saved.log_evidence
    assert loaded.probability({"v0": (0.5, 2)}) == saved.probability({"v0": (0.5, 2)})
    assert loaded.quantile("v1", 0.3) == saved.quantile("v1", 0.3)
    pd.testing.assert_frame_equal(loaded.modes, saved.modes, check_exact=True)
    mine, theirs = loaded.region(3), saved.region(3)
    pd.testing.assert_frame_equal(mine.boxes, theirs.boxes, check_exact=True)
    assert mine.outside_mass == theirs.outside_mass


def test_lines_with_a_negative_count_are_saved_and_verified(tmp_path):
    lines = xb.LineForm(a=[2, 0, 1], b=[1, 1, 0], c=[9, 8, -0.5], d=[30, 7, 0])
    saved = xb.certify(lines, rtol=0.1)
    saved.save(tmp_path / "file")
    loaded = xb.load(tmp_path / "file")
    assert loaded.log_evidence == saved.log_evidence
    assert loaded.verify() is True


def test_format_1_keeps_its_meaning():
    loaded = xb.load(FIXTURE)
    assert loaded.names == ["sigma", "tau[0]", "log_sd"]
    assert (loaded.n_boxes, loaded.rtol, loaded.converged) == (168, 1.0, True)
    assert (record_of(loaded).scales[1].variable, record_of(loaded).scales[1].index) == (
        "tau",
        (0,),
    )
    assert record_of(loaded).origin.notes == ("A note on τ.",)
    assert record_of(loaded).origin.digests == {"y": "ab" * 32}
    assert tuple(loaded.log_evidence) == pytest.approx((-99.617231417, -99.109357114), abs=1e-8)
    event = {"sigma": (None, 1.0), "tau[0]": (0.5, None)}
    assert tuple(loaded.probability(event)) == pytest.approx((0.29139728, 0.56197571), abs=1e-7)
    assert tuple(loaded.quantile("log_sd", 0.5)) == pytest.approx((-0.2847, -0.0293), abs=1e-3)
    # From `oracle.log_density`, on the simulated arrays.
    (value,), _ = record_of(loaded).target.evaluate(np.array([[0.1, -0.2, 0.3]]))
    assert value == pytest.approx(-100.7957214368383, abs=1e-10)
    assert loaded.verify() is True


def test_format_2_keeps_its_meaning():
    """Simulated, in two parts, of which the first has a chain. Never rewrite the file."""
    loaded = xb.load(FIXTURE.with_name("format_2.xb"))
    assert loaded.names == ["v0", "v1", "s", "v2", "t"]
    assert (loaded.n_boxes, loaded.rtol, loaded.converged) == (158, 8.0, True)
    assert tuple(loaded.log_evidence) == pytest.approx((-30.29567333, -28.48037920), abs=1e-7)
    first, second = (part.record.target for part in record_of(loaded).parts)
    assert (first.form.chain is None, second.form.chain is None) == (False, True)
    # From `raw_units.Truth`, on the simulated arrays.
    x = np.array([[0.1, -0.2, 0.3]])
    assert first.evaluate(x)[0] == pytest.approx([-17.034292184685867], abs=1e-10)
    assert second.evaluate(x[:, :2])[0] == pytest.approx([-23.41255769119497], abs=1e-10)
    assert loaded.verify() is True


def test_the_documented_formula_gives_the_density(tmp_path):
    model = oracle.random_model("slopes", 0, n=56, flat=False)
    certify(model, 1).save(tmp_path / "file")
    (header, arrays), x = read(tmp_path / "file"), np.array([0.1, -0.2, 0.3])
    shapes = arrays["design/block_shapes"]
    pieces = np.split(arrays["design/block_entries"], np.cumsum(shapes.prod(axis=1))[:-1])
    blocks = linalg.block_diag(*map(np.reshape, pieces, shapes))
    t = arrays["rows/variance"] @ np.append(np.exp(x), 1)
    parts = blocks, arrays["design/border"]
    W = np.hstack([np.pad(part, [(0, len(t) - len(part)), (0, 0)]) for part in parts])
    W, y = W / np.sqrt(t)[:, None], arrays["rows/response"] / np.sqrt(t)
    G = arrays["rows/count"] @ np.log(t) + np.linalg.slogdet(W.T @ W)[1]
    Q = np.linalg.lstsq(W, y, rcond=None)[1][0]
    assert header["log_constant"] - (G + Q) / 2 == pytest.approx(oracle.log_likelihood(model, x)[0])


def test_loading_auditing_and_verifying_never_import_pymc(certificate, tmp_path):
    certificate.save(tmp_path / "file")
    script = """if True:
        import sys, numpy as np, pymc_exactbox as xb
        certificate = xb.load(sys.argv[1])
        draws = np.random.default_rng(0).uniform(90, 99, (2, 4, 200))
        assert not xb.audit(dict(zip(certificate.names, draws)), certificate).passed
        assert certificate.verify()
        assert not {"pymc", "pytensor"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script, tmp_path / "file"], check=True)


@pytest.mark.parametrize("name", ["bare", "other.npz", "ü " + "x" * 240])
def test_save_writes_exactly_the_path_given(certificate, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    certificate.save(name)
    assert os.listdir() == [name]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_save_treats_permissions_and_links_as_open_does(certificate, tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / "file", tmp_path / "link"
    plain.touch()
    certificate.save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.write_bytes(b"old")
    path.chmod(0o600)
    link.symlink_to(path)
    certificate.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert xb.load(path).n_boxes == certificate.n_boxes


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_changes_nothing(certificate, step, failure, tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise failure

    (tmp_path / "file").write_bytes(b"old")
    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(step, fail)
        certificate.save(tmp_path / "file")
    assert os.listdir(tmp_path) == ["file"]
    assert (tmp_path / "file").read_bytes() == b"old"


def test_bad_paths_are_named(certificate, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.+file"):
        certificate.save(tmp_path / "absent" / "file")
    with pytest.raises(OSError, match="folder"):
        certificate.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        xb.load(tmp_path / "absent")
    with pytest.raises(ValueError, match="not a regular file"):
        xb.load(tmp_path)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_HEADER_BYTES"])
def test_save_and_load_have_the_same_limits(certificate, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, limit, 500)
    with pytest.raises(ValueError, match="too large"):
        certificate.save(tmp_path / "file")
    assert os.listdir(tmp_path) == []
    with pytest.raises(ValueError, match="too large"):
        xb.load(FIXTURE)
