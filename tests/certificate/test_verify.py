"""The checker accepts what `certify` makes, and rejects whatever is false."""

import ast
import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flint
import numpy as np
import oracle
import pytest
import raw_units
import shared_files
from scipy.special import logsumexp

import pymc_exactbox as xb
from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox.certificate import verify
from pymc_exactbox.certificate.verify import claims, ranks
from pymc_exactbox.certificate.verify.arrays import ArbBalls
from pymc_exactbox.certificate.verify.batch import Batch
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.evaluations import Evaluations
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.model import Curve, LogPrior, Scale, Term
from pymc_exactbox.runtime.precision import precision

from .forgery import FIXTURE, certify, example, read, write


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


def prove(target, rule, lo, hi, slope, anchor, kind=DoubleBalls, attempt=0):
    """What one rule proves of one box, with NaN for nothing."""
    with precision(128), np.errstate(all="ignore"):
        at = Evaluations(
            Density(StackedRows(target.form, target.rank_decisions), target.priors), kind
        )
        batch = Batch(at, target.centre, lo[None], hi[None], slope[None], anchor[None])
        above, below, least, most = claims.attempts(rule)[attempt](batch)
        return [x.mid[0] for x in (above.upper(), below.lower(), least.lower(), most.upper())]


def restate(record, i, rule):
    boxes = record.boxes
    slope = np.where(np.isinf(boxes.lo[i]), 0.25, np.where(np.isinf(boxes.hi[i]), -0.25, 0.1))
    top, _, _, mass = prove(record.target, rule, boxes.lo[i], boxes.hi[i], slope, boxes.anchor[i])
    if mass < 1e3:
        boxes.top[i], boxes.mass_upper[i] = top + 1e-9, mass + 1e-9
        boxes.rule[i], boxes.slope[i] = rule, slope
    return mass < 1e3


class Forger:
    """A genuine file of two variances, in which one entry at a time is changed."""

    def __init__(self, path):
        model = oracle.random_model("intercepts", 1, n=10, flat=True)
        self.model = with_priors(model, oracle.half_cauchy(1.0), oracle.half_normal(1.0))
        record = record_of(certify(self.model, 90))
        # The kernels seldom need corners or cones, so some boxes are given the checker's own.
        for rule, ends in ((1, np.isposinf(record.boxes.hi)), (6, np.isneginf(record.boxes.lo))):
            rows = np.flatnonzero((record.boxes.rule == -3) & ends.any(axis=1))
            assert any(restate(record, i, rule) for i in rows)
        self.path, self.certificate = path, Certificate(record)
        self.certificate.save(path)
        self.header, self.arrays = read(path)
        self.boxes = record_of(self.certificate).boxes

    def box(self, kind):
        boxes = self.boxes
        bounded = np.isfinite(boxes.hi - boxes.lo).all(axis=1)
        chosen = {
            "bounded": (boxes.rule == -2) & bounded,
            "to_zero": (boxes.rule == -2) & ~bounded & np.isfinite(boxes.gap),
            "tangents": boxes.rule == -3,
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


KINDS = ["bounded", "to_zero", "tangents", "corners", "cones"]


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
    false["mass_lower"] = min(
        mass + (1e-9 if kind == "bounded" else 0.01), forger.boxes.mass_upper[i]
    )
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


@pytest.mark.parametrize(
    ("kind", "rule"),
    [("bounded", -1), ("bounded", 1), ("bounded", -3), ("cones", 0), ("tangents", -1)],
)
def test_a_rule_is_a_hint_and_excuses_nothing(forger, kind, rule):
    i = forger.box(kind)
    forger.rejects(forger.changed("boxes/rule", i, rule), f"for box {i},")


@pytest.mark.parametrize("kind", ["bounded", "to_zero", "tangents"])
def test_an_anchor_is_a_hint_and_excuses_nothing(forger, kind):
    i = forger.box(kind)
    moved = forger.changed("boxes/anchor", (i, 0), forger.boxes.anchor[i, 0] + 6)
    forger.rejects(moved, f"for box {i},")


@pytest.mark.parametrize("anchor", [np.nan, np.inf, 1e300])
def test_an_anchor_that_is_nowhere_proves_nothing(forger, anchor):
    record, i = record_of(forger.certificate), forger.box("bounded")
    boxes = record.boxes[np.arange(len(record.boxes))]
    boxes.anchor[i] = anchor
    with pytest.raises(ValueError, match=f"for box {i},"):
        verify.verify(dataclasses.replace(record, boxes=boxes))


@pytest.mark.parametrize("rule", [0, 1, 6])
def test_a_forged_box_of_format_1_is_rejected(rule, tmp_path):
    header, arrays = read(FIXTURE)
    i = np.where(arrays["boxes/rule"] == rule, arrays["boxes/top"], -np.inf).argmax()
    arrays["boxes/top"][i] -= 1e-5
    with pytest.raises(ValueError, match=f"top = .* for box {i},"):
        xb.load(write(tmp_path / "file", header, arrays)).verify()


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
def test_what_the_checker_proves_is_true_for_any_slope_and_anchor(kind):
    """Stored bounds are padded, so only this holds the checker's own against the oracle."""
    rng, proved_rules = np.random.default_rng(0), set()
    for seed in range(5):
        model = oracle.random_model(kind, seed, n=8)
        priors = [dataclasses.replace(s.prior, lower=-np.inf, upper=np.inf) for s in model.scales]
        target, d = record_of(certify(model, 1)).target, len(model.scales)
        model, target = with_priors(model, *priors), dataclasses.replace(target, priors=priors)
        for rule in (-2, -2, -2, -3, -3, 0, 1, 6):
            lo = target.centre + rng.normal(size=d) - (3 if rule > 1 else 0)
            hi = lo + rng.uniform(0.02, rng.choice([0.3, 0.8, 3]), d)
            endless = rng.random(d) < (0.9 if rule > 1 else 0.2)
            slope = target.derivatives(hi[None])[1][0] + rng.normal(size=d) * rng.choice(
                [0.01, 0.3]
            )
            slope[endless] = 0.25
            box = np.where(endless, -np.inf, lo), hi, slope, hi + rng.normal(size=d) * 0.5
            above, below, least, most = proved = prove(target, rule, *box)
            assert prove(target, rule, *box, ArbBalls) == pytest.approx(proved, 1e-7, nan_ok=True)
            lo[endless] -= 6
            points, weights = oracle.quadrature(lambda x: 0.0, np.c_[lo, hi], order=7)
            values = oracle.log_density(model, points)
            excess = values - (points - np.where(slope > 0, hi, lo)) @ slope
            mass = logsumexp(values + weights)
            assert not above < excess.max()
            assert not below > excess.min()
            if not endless.any():
                assert not most < mass
                assert not least > mass
            proved_rules |= {rule} if above < 1e6 else set()
    assert proved_rules == {-3, -2, 0, 1, 6}


def rows_of(model):
    target = record_of(certify(model, 1)).target
    return target, StackedRows(target.form, target.rank_decisions.copy())


STRUCTURED = {
    **{
        k: (oracle.random_model, k, 3, 1.0, 120, True)
        for k in ("slopes", "nested", "four", "walks")
    },
    **{f"raw_units_{seed}": (raw_units.random_model, seed, 3) for seed in range(3)},
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_doubles_enclose_what_flint_gives_for_one_dense_design(name):
    build, *arguments = STRUCTURED[name]
    target, rows = rows_of(build(*arguments))
    form, d = target.form, len(target.centre)
    dense = StackedRows(
        dataclasses.replace(form, blocks=(), border=form.design()), rows.independent
    )
    points = target.centre[:, None] + np.random.default_rng(0).normal(size=(d, 2)) * [0.3, 6]
    sets = np.arange(1, 2 ** (d + 1), 3)
    with precision(512), np.errstate(all="ignore"):
        quick, stacked, true = (
            Evaluations(Density(some, target.priors), kind)
            for some, kind in ((rows, DoubleBalls), (rows, ArbBalls), (dense, ArbBalls))
        )
        for ours, flints, truth in zip(
            *(x.moments(points) for x in (quick, stacked, true)), strict=True
        ):
            assert (1e-40 - abs(flints - truth)).is_nonnegative().all()
            assert (ours.rad - abs(truth - ours.mid)).is_nonnegative().all()
            assert (ours.rad[..., 0] < 1e-8 * (1 + np.abs(ours.mid[..., 0]).max())).all()
        corner = np.tile(points[:, :1], len(sets))
        ours, truth = (x.least_Q(corner, sets).mid for x in (quick, true))
        assert (ours <= truth).all()
        assert ours == pytest.approx(truth, 1e-6, 1e-9)


@pytest.mark.parametrize("kind", ["slopes", "nested", "four", "crossed"])
def test_doubles_and_flint_agree_on_rank_decisions(kind):
    _, rows = rows_of(oracle.random_model(kind, 3, n=60, flat=True))
    with precision(512), np.errstate(all="ignore"):
        for dropped, claimed in list(enumerate(rows.independent))[1:]:
            free = np.flatnonzero(~rows.anchored(dropped))
            assert len(ranks.doubtful_columns(rows, dropped)) == 0
            assert len(ranks.unconfirmed_columns(rows, dropped, free[-3:])) == 0
            for column in free[[0, -1]]:
                claimed[column] ^= True
                assert column in ranks.doubtful_columns(rows, dropped)
                assert len(ranks.unconfirmed_columns(rows, dropped, np.array([column]))) == 1
                claimed[column] ^= True


def test_flints_precision_is_left_alone(forger, monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 20)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(xb.Certificate.verify, [forger.certificate] * 3))
    forger.rejects(forger.changed("boxes/top", forger.box("bounded"), -1e3), "top")
    assert flint.ctx.prec == 20


def test_the_checker_imports_nothing_of_the_kernels():
    modules = [
        node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
        for source in Path(verify.__file__).parent.glob("*.py")
        for node in ast.parse(source.read_text()).body
        if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert "flint" in modules
    assert not [name for name in modules if "bounds" in name or "numba" in name]
