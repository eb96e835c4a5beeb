"""The checker accepts what `certify` makes, and rejects whatever is false."""

import ast
import dataclasses
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flint
import numpy as np
import oracle
import pytest
import shared_files
from scipy.special import logsumexp

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.certificate import verify
from pymc_exactbox.certificate.verify import projection
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.side import Side
from pymc_exactbox.certificate.verify.third_order import third_order
from pymc_exactbox.certificate.verify.wide import wide
from pymc_exactbox.model import Curve, LogPrior, Scale, Term

from .forgery import certify, example, read, write


def with_priors(model, *priors):
    return dataclasses.replace(model, scales=tuple(Scale(f"v{k}", p) for k, p in enumerate(priors)))


def real_models():
    models = shared_files.module("real_models")
    return models.TWO | models.MORE


@pytest.mark.filterwarnings("ignore:certify stopped")
@pytest.mark.parametrize("name", shared_files.cases(real_models))
def test_real_models_verify(name):
    small = name in shared_files.module("real_models").TWO
    settings = {"rtol": 1e-2} if small else {"max_boxes": 250}
    certificate = xb.certify(real_models()[name](), progressbar=False, **settings)
    assert certificate.converged or not small
    assert certificate.verify() is True


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(oracle.DESIGNS)))
def test_every_design_verifies(seed, kind):
    model = oracle.random_model(kind, seed, unit=[1, 1e-40, 1e40][seed % 3], n=8)
    assert certify(model, 120).verify() is True


@pytest.mark.parametrize("max_boxes", [1, 7, 20])
def test_barely_begun_certificates_verify(max_boxes):
    certificate = example("no_residual_df", max_boxes)[1]
    assert not certificate.converged
    assert certificate.verify() is True


@pytest.mark.parametrize(
    "prior",
    [
        LogPrior(0.0, 1e-3, (Term(Curve.EXP, 1e-3, 1.0),)),
        oracle.inverse_gamma(1e-3, 1e-3),
        oracle.log_normal(0.0, 1e-4),
        oracle.log_normal(0.0, 300.0),
        oracle.positive_normal(1.0, 1e-4),
        oracle.half_cauchy(1e-30),
        oracle.uniform(0.999999, 1.0),
    ],
)
def test_vague_and_tight_priors_verify(prior):
    model = oracle.random_model("no_residual_df", 0, n=6, flat=True)
    assert certify(with_priors(model, prior, prior), 150).verify() is True


class Forger:
    """A genuine file of two variances, in which one entry at a time is changed."""

    def __init__(self, path):
        model = oracle.random_model("intercepts", 1, n=10, flat=True)
        self.model = with_priors(model, oracle.half_cauchy(1.0), oracle.half_normal(1.0))
        self.path, self.certificate = path, certify(self.model, 90)
        self.certificate.save(path)
        self.header, self.arrays = read(path)
        self.boxes = record_of(self.certificate).boxes

    def box(self, kind):
        boxes = self.boxes
        bounded = np.isfinite(boxes.hi - boxes.lo).all(axis=1)
        chosen = {
            "bounded": (boxes.rule == 0) & bounded,
            "to_zero": (boxes.rule == 0) & ~bounded & np.isfinite(boxes.gap),
            "corners": boxes.rule == 1,
            "cones": boxes.rule > 1,
        }[kind] & np.isfinite(boxes.mass_upper)
        return np.flatnonzero(chosen)[boxes.mass_upper[chosen].argmax()]

    def truth(self, i):
        """The range of log f less the stored plane, and the log mass, on the box's nearer part."""
        lo, hi = self.boxes.lo[i], self.boxes.hi[i]
        lo, hi = np.where(np.isinf(lo), hi - 12, lo), np.where(np.isinf(hi), lo + 12, hi)
        points, weights = oracle.quadrature(lambda x: 0.0, np.linspace(lo, hi, 7).T)
        values = oracle.log_density(self.model, points)
        plane = self.boxes.top[i] + (points - self.boxes.peak_corner[i]) @ self.boxes.slope[i]
        return (values - plane).min(), (values - plane).max(), logsumexp(values + weights)

    def changed(self, name, at, value):
        array = self.arrays[name].copy()
        array[at] = value
        return {name: array}

    def rejects(self, changes, message, header=None):
        loaded = xb.load(write(self.path, header or self.header, self.arrays | changes))
        with pytest.raises(ValueError, match=message):
            loaded.verify()


@pytest.fixture(scope="module")
def forger(tmp_path_factory):
    return Forger(tmp_path_factory.mktemp("forged") / "file")


KINDS = ["bounded", "to_zero", "corners", "cones"]


def test_a_file_written_by_standard_tools_verifies(forger):
    assert xb.load(write(forger.path, forger.header, forger.arrays)).verify() is True


def test_any_box_dropped_or_duplicated_is_rejected(forger):
    columns = {name: array for name, array in forger.arrays.items() if name.startswith("boxes/")}
    rows = np.arange(len(forger.boxes))
    for i in rows:
        for kept in (np.delete(rows, i), np.append(rows, i), np.where(rows == i, i - 1, rows)):
            forger.rejects({name: array[kept] for name, array in columns.items()}, "do not tile")


@pytest.mark.parametrize("direction", [-np.inf, np.inf])
def test_a_box_shifted_by_the_last_bit_is_rejected(forger, direction):
    i, changes = forger.box("bounded"), {}
    for name in ("boxes/lo", "boxes/hi"):
        changes |= forger.changed(name, (i, 0), np.nextafter(forger.arrays[name][i, 0], direction))
    forger.rejects(changes, r"do not tile.*box \d+")


def test_a_tail_cut_off_is_rejected(forger):
    forger.rejects({"boxes/hi": np.minimum(forger.boxes.hi, 1e300)}, "do not tile")


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_just_past_the_truth_is_rejected(forger, kind):
    i = forger.box(kind)
    lowest, highest, mass = forger.truth(i)
    false = {"top": forger.boxes.top[i] + highest - 1e-9, "gap": -lowest - 1e-9}
    false["mass_upper"] = mass - 1e-9
    # The quadrature leaves out some of an unbounded box.
    false["mass_lower"] = mass + (1e-9 if kind == "bounded" else 0.01)
    for name, value in false.items():
        forger.rejects(forger.changed(f"boxes/{name}", i, value), f"{name} = .* for box {i},")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axis", [0, 1])
def test_a_slope_past_the_truth_is_rejected(forger, kind, axis):
    i = forger.box(kind)
    slope = forger.boxes.slope[i, axis]
    width = min(forger.boxes.hi[i, axis] - forger.boxes.lo[i, axis], 12)
    # Steep enough for the plane to pass under the density at the low end of the box.
    steeper = slope + math.copysign(-1.1 * forger.truth(i)[0] / width, slope)
    forger.rejects(forger.changed("boxes/slope", (i, axis), steeper), f"top = .* for box {i},")


@pytest.mark.parametrize(("direction", "bound"), [(1.0, "top"), (0.0, "gap")])
def test_the_slope_of_an_endless_tail_is_checked_to_the_last_bit(forger, direction, bound):
    i = forger.box("to_zero")
    assert (forger.boxes.lo[i, 1], forger.boxes.slope[i, 1]) == (-np.inf, 0.5)
    nudged = forger.changed("boxes/slope", (i, 1), np.nextafter(0.5, direction))
    forger.rejects(nudged, f"{bound} = .* for box {i},")


@pytest.mark.parametrize(("kind", "rule"), [("bounded", -1), ("bounded", 1), ("cones", 0)])
def test_a_rule_is_a_hint_and_excuses_nothing(forger, kind, rule):
    i = forger.box(kind)
    forger.rejects(forger.changed("boxes/rule", i, rule), f"for box {i},")


def test_bounds_for_another_density_are_rejected(forger):
    forger.rejects({"rows/response": forger.arrays["rows/response"] * 1.001}, "for box")
    for shift in (-1e-6, 1e-6):
        header = forger.header | {"log_constant": forger.header["log_constant"] + shift}
        forger.rejects({}, "for box", header)


def test_any_rank_decision_reversed_is_rejected(forger):
    table = forger.arrays["design/independent"]
    assert not table.all()
    for dropped, column in np.ndindex(table.shape):
        if dropped:
            changes = forger.changed(
                "design/independent", (dropped, column), 1 - table[dropped, column]
            )
            forger.rejects(changes, f"rank decision for column {column},")


def test_a_count_that_the_proofs_do_not_cover_is_rejected(forger):
    line = {"rows/variance": [[1.0, 1.0, 0.0]], "rows/count": [0.5], "rows/response": [0.0]}
    longer = {name: np.concatenate([forger.arrays[name], row]) for name, row in line.items()}
    forger.rejects(longer, "count that the proofs do not cover")


@pytest.mark.parametrize("kind", ["known_noise", "no_residual_df", "conjugate", "crossed"])
def test_what_the_checker_proves_is_true_for_any_slope(kind):
    """Stored bounds are padded, so only this holds the checker's own against the oracle."""
    rng, proved_rules = np.random.default_rng(0), set()
    for seed in range(6):
        model = oracle.random_model(kind, seed, n=8)
        target, d = record_of(certify(model, 1)).target, len(model.scales)
        priors = [dataclasses.replace(p, lower=-np.inf, upper=np.inf) for p in target.priors]
        model, density = (
            with_priors(model, *priors),
            Density(target.form, priors, target.rank_decisions),
        )
        for rule in (0, 0, 0, 1, 6):
            lo = target.centre + rng.normal(size=d) - (3 if rule > 1 else 0)
            hi = lo + rng.uniform(0.02, 3 if rule else 0.8, d)
            endless = rng.random(d) < (0.9 if rule > 1 else 0.2)
            slope = target.derivatives(hi[None])[1][0] + rng.normal(size=d) * 0.3
            slope[endless] = 0.25
            ends = zip(np.where(endless, -np.inf, lo), hi, slope, target.centre, strict=True)
            sides = [Side(*map(float, side)) for side in ends]
            proved = wide(density, sides, rule) if rule else third_order(density, sides, 0.0)
            lo[endless] -= 6
            points, weights = oracle.quadrature(lambda x: 0.0, np.c_[lo, hi], order=7)
            values = oracle.log_density(model, points)
            excess = values - (points - np.where(slope > 0, hi, lo)) @ slope
            mass = logsumexp(values + weights)
            assert not proved.above < excess.max()
            assert not proved.below > excess.min()
            if not endless.any():
                assert not proved.mass_upper < mass
                assert not proved.mass_lower > mass
            proved_rules |= {rule} if proved.above < 1e6 else set()
    assert proved_rules == {0, 1, 6}


@pytest.mark.parametrize("kind", ["slopes", "nested", "four"])
def test_blocks_give_what_one_dense_design_gives(kind, monkeypatch):
    model = oracle.random_model(kind, 3, n=120, flat=True)
    target = record_of(certify(model, 1)).target
    form, table, point = target.form, target.rank_decisions, (target.centre + 0.3).tolist()
    monkeypatch.setattr(flint.ctx, "prec", 1024)
    stacked = Density(form, target.priors, table)
    monkeypatch.setattr(projection, "WIDEST_BLOCK", 0)
    dense = Density(form, target.priors, table)
    assert len(dense.stacks) == 1 < len(stacked.stacks)
    for ours, theirs in zip(stacked.derivatives(point), dense.derivatives(point), strict=True):
        assert all(abs(error) < 1e-40 for error in np.ravel(ours - theirs))
    for dropped in range(1, len(table)):
        assert abs(stacked.quadratic(point, dropped) - dense.quadratic(point, dropped)) < 1e-40
        assert stacked.wrong_rank(dropped) is None
        for column in (0, form.n_columns - 1):
            table[dropped, column] ^= True
            assert stacked.wrong_rank(dropped) == column
            table[dropped, column] ^= True


def test_flints_precision_is_left_alone(forger, monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 20)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(xb.Certificate.verify, [forger.certificate] * 3))
    forger.rejects(forger.changed("boxes/top", forger.box("bounded"), -1e3), "top")
    assert flint.ctx.prec == 20


def test_a_missing_flint_is_reported_with_the_remedy(forger, monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(ImportError, match=r"pip install .pymc-exactbox\[verify\]"):
        forger.certificate.verify()


def test_the_checker_imports_nothing_of_the_kernels():
    modules = [
        node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
        for source in Path(verify.__file__).parent.glob("*.py")
        for node in ast.parse(source.read_text()).body
        if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert "flint" in modules
    assert not [name for name in modules if "bounds" in name or "numba" in name]
