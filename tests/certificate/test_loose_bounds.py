"""Bounds that are true, however loose, never give a false answer."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox.certificate.measure import Measure

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pymc_exactbox.certificate")

# Two independent inverse-gamma variances, so that every answer has a closed form.
LINES = xb.LineForm([0, 1], [1, 0], [12, 6], [10, 30])
LAWS = stats.invgamma(5, scale=5), stats.invgamma(2, scale=15)
LOG_EVIDENCE = np.log(24 / 5**5 / 15**2)
TWO_MODES = xb.LineForm([1, 0, 1], [1, 1, 0], [4, 4, 4], [400, 2, 2])
SIZES = [1e-3, 1.0, 30.0, 700.0, 720.0, 750.0, 800.0, 1e4, 1e12, 1e16, 1e18, 1e100, 1e300]
WAYS = ["steep", "high", "low", "mass_upper", "mass_lower", "no_planes", "no_masses"]


@functools.cache
def tight(lines):
    return record_of(xb.certify(lines, rtol=0.05))


def loosened(record, rng):
    """Some boxes lose some of what is known of them. All rounding here is outwards."""
    boxes = replace(record.boxes, results=record.boxes.results.copy())
    steps = [
        (rng.choice(WAYS), rng.choice([0.01, 0.3, 1.0]), rng.choice(SIZES))
        for _ in range(rng.integers(1, 4))
    ]
    if rng.random() < 0.3:
        # Beside one loose mass, a plane's low end underflows before its high end overflows.
        steps = [("steep", 1.0, rng.uniform(700, 1000)), ("mass_upper", 0.02, rng.uniform(0, 400))]
    for way, part, typical in steps:
        rows = np.flatnonzero(rng.random(len(boxes)) < part)
        size = typical * rng.uniform(1, 1.02, len(rows))
        if way == "steep":
            axis = rng.integers(2)
            width = (boxes.hi - boxes.lo)[rows, axis]
            usable = np.isfinite(width) & np.isfinite(boxes.top[rows]) & (size < 1e200)
            rows, size, width = rows[usable], size[usable], width[usable]
            old_fall = boxes.fall[rows, axis]
            boxes.slope[rows, axis] = rng.choice([-1, 1], len(rows)) * size / width
            lift(boxes, rows, size, old_fall)
        elif way == "high":
            lift(boxes, rows, size, 0.0)
        elif way == "low":
            boxes.gap[rows] += size
        elif way == "mass_upper":
            boxes.mass_upper[rows] += size
        elif way == "mass_lower":
            boxes.mass_lower[rows] -= size
        elif way == "no_planes":
            boxes.top[rows] = boxes.gap[rows] = np.inf
        else:
            boxes.mass_upper[rows] = np.inf
            boxes.mass_lower[rows[:: rng.choice([1, 10**6])]] = -np.inf
    return replace(record, boxes=boxes)


def lift(boxes, rows, size, old_fall):
    pad = 1e-15 * (np.abs(boxes.top[rows]) + size + old_fall + 1)
    boxes.top[rows] += size + pad
    boxes.gap[rows] = (boxes.gap[rows] + size + old_fall + 2 * pad) * (1 + 1e-15)


def places(boxes, axis, rng, size):
    """Variances anywhere in a box, and a hair inside its edges."""
    rows = rng.choice(np.flatnonzero(np.isfinite(boxes.hi - boxes.lo)[:, axis]), size)
    part = rng.choice([1e-9, 1e-3, 0.02, 0.3, 0.5, 0.98, 0.999, 1 - 1e-9], size)
    return np.exp(boxes.lo[rows, axis] + part * (boxes.hi - boxes.lo)[rows, axis])


def mass(law, low, high):
    return law.cdf(high) - law.cdf(low) if low < law.median() else law.sf(low) - law.sf(high)


def holds(lower, upper, truth, accuracy=1e-9):
    return np.all((lower <= truth * (1 + accuracy)) & (truth * (1 - accuracy) <= upper))


@pytest.mark.parametrize("seed", range(100))
def test_evidence_probabilities_and_quantiles_hold_the_truth(seed):
    rng = np.random.default_rng(seed)
    record = loosened(tight(LINES), rng)
    certificate = Certificate(record)
    assert LOG_EVIDENCE in certificate.log_evidence
    for axis, (name, law) in enumerate(zip(record.names, LAWS, strict=True)):
        values = places(record.boxes, axis, rng, 60)
        assert holds(*record.cdf(axis, np.log(values)), law.cdf(values))
        q = rng.choice([1e-30, 1e-6, 0.05, 0.5, 0.95, 1 - 1e-6])
        assert holds(*certificate.quantile(name, q), law.ppf(q))
    for _ in range(6):
        ends = np.sort([places(record.boxes, axis, rng, 2) for axis in range(2)])
        ends[:, 1] = np.where(rng.random(2) < 0.5, ends[:, 0] * (1 + 1e-5), ends[:, 1])
        ends = np.where(rng.random((2, 2)) < 0.3, [0, np.inf], ends)
        truth = np.prod([mass(law, *pair) for law, pair in zip(LAWS, ends, strict=True)])
        with np.errstate(divide="ignore"):
            assert holds(*record.measure.of_rectangle(*np.log(ends.T)), truth, 1e-4)
        event = dict(zip(record.names, ends, strict=True))
        assert holds(*certificate.probability(event), truth, 1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_regions_hold_the_truth(seed):
    rng, tilt = np.random.default_rng(seed), seed % 2
    certificate = Certificate(loosened(tight(LINES), rng))
    region = certificate.region(3, density=["variance", "log"][tilt])
    e_lo, e_hi, s_lo, s_hi, lower, upper = region.boxes.to_numpy().T

    def log_f(e, s):
        return LINES.log_density(e, s) + tilt * np.log(e * s)

    e, s = (law.rvs((500, 1), random_state=rng) for law in LAWS)
    inside = (e_lo <= e) & (e <= e_hi) & (s_lo <= s) & (s <= s_hi)
    high = log_f(e, s) >= log_f(5 / (6 - tilt), 15 / (3 - tilt)) - 3
    assert inside[high[:, 0]].any(axis=1).all()
    assert ((lower <= log_f(e, s)) & (log_f(e, s) <= upper))[inside].all()
    with np.errstate(over="ignore"):
        covered = (LAWS[0].cdf(e_hi) - LAWS[0].cdf(e_lo)) @ (LAWS[1].cdf(s_hi) - LAWS[1].cdf(s_lo))
    assert holds(*region.outside_mass, 1 - covered)


@pytest.mark.parametrize("seed", range(12))
def test_two_modes_that_mirror_each_other_keep_half_of_the_mass_each(seed):
    modes = Certificate(loosened(tight(TWO_MODES), np.random.default_rng(seed))).modes
    assert len(modes) == 2
    assert holds(modes["mass_lower"], modes["mass_upper"], 0.5)


def test_a_share_of_a_steep_plane_that_underflows_is_no_upper_bound():
    boxes = replace(tight(LINES).boxes, results=tight(LINES).boxes.results.copy())
    width = (boxes.hi - boxes.lo)[:, 0]
    rows = np.flatnonzero(np.isfinite(width))
    old_fall, boxes.slope[rows, 0] = boxes.fall[rows, 0], 760 / width[rows]
    lift(boxes, rows, 760.0, old_fall)
    # A loose mass elsewhere sets the unit, so that these planes do not overflow.
    boxes.mass_upper[boxes.hi[:, 0].argmax()] = 100.0
    start = boxes.lo[boxes.mass_lower.argmax(), 0]
    ends = np.array([[start, -np.inf], [start + 1e-4, np.inf]])
    assert holds(*Measure(boxes).of_rectangle(*ends), mass(LAWS[0], *np.exp(ends[:, 0])))
