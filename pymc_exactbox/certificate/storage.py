"""The certificate file: a zip of JSON and .npy members under one checksum.

docs/file-format.md describes it. Every later release must open every earlier format.
"""

import contextlib
import hashlib
import io
import json
import math
import os
import re
import secrets
import shutil
import stat
import struct
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_exactbox.bounds.coupled_target import count_touches, with_couplings
from pymc_exactbox.bounds.kernels import boxes as layout
from pymc_exactbox.bounds.kernels.roofs import CEILING, FEATURES
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.row_target import MAX_SCALES, RowTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.product import ProductRecord
from pymc_exactbox.certificate.record import Origin, Record, RecordPart
from pymc_exactbox.model import Curve, LogPrior, Scale, Term
from pymc_exactbox.model.combinations import Combination, Weights, as_row, collected, is_exact
from pymc_exactbox.model.pairs import NOISE, PairScale
from pymc_exactbox.model.scales import Coupling, Derived, Link, couplings_of
from pymc_exactbox.model.shapes import (
    MAX_AXES,
    CarSpectrum,
    Kernel,
    ShapeFamily,
    ShapeScale,
    Spectrum,
)
from pymc_exactbox.reduction import Rounding, RowForm
from pymc_exactbox.reduction.chain import Chain
from pymc_exactbox.reduction.pairs import PairForm
from pymc_exactbox.reduction.rounding import LEAST
from pymc_exactbox.reduction.shapes import MAX_ROWS, ShapeForm

FORMAT = 2
MAX_FILE_BYTES = 3 * 1024**3
MAX_HEADER_BYTES = 16 * 1024**2

_MOST_COUPLINGS = 32
_HEADER = "certificate.json"
# The zip's comment, and so the end of the file: this, then the SHA-256 of every byte before it.
_SIGNATURE = b"pymc-exactbox certificate sha256:"
_DIGEST_BYTES = 64
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_NPY_HEADER = re.compile(
    rb"\{'descr': '(.{3})', 'fortran_order': False, "
    rb"'shape': \((\d{1,18}),(?: (\d{1,18}))?\), \} *\n"
)
_CURVES = {
    "exp": Curve.EXP,
    "softplus": Curve.SOFTPLUS,
    "square": Curve.SQUARE,
    "expm1_squared": Curve.EXPM1_SQUARED,
}
_CHAIN_TYPES = ("<i8", "<f8", "<f8", "|u1", "<f8", "<f8")
_PAIR_NUMBERS, _MOST_PAIR_COLUMNS = ("line_squares", "line_error", "constant_size"), 1000
# Each family's class, and the dimensions of its one array, which comes first.
_FAMILIES = {"kernel": (Kernel, 2), "spectrum": (Spectrum, 1), "car": (CarSpectrum, 1)}
_BOX_COLUMNS = {
    "top": (layout.TOP, "<f8"),
    "gap": (layout.GAP, "<f8"),
    "mass_lower": (layout.MASS_LOWER, "<f8"),
    "mass_upper": (layout.MASS_UPPER, "<f8"),
    "rule": (layout.RULE, "<i2"),
    "split_axis": (layout.SPLIT_AXIS, "<i2"),
}


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a certificate to exactly `path`. If that fails, a file already there is untouched."""
    header = json.dumps(_header(record), indent=1).encode()
    arrays: dict[str, np.ndarray] = {}
    for i, part in enumerate(record.parts):
        folder = f"parts/{i}/" if len(record.parts) > 1 else ""
        arrays |= {folder + name: array for name, array in _arrays(part.record).items()}
    _require_size(len(header), MAX_HEADER_BYTES, "its header")
    # The zip's own records take far less than the 64 KiB allowed for them.
    size = len(header) + sum(array.nbytes for array in arrays.values()) + 2**16
    _require_size(size, MAX_FILE_BYTES, "the file")
    with _replacing(os.fsdecode(path)) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = _SIGNATURE + bytes(_DIGEST_BYTES)
            archive.writestr(zipfile.ZipInfo(_HEADER), header)
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        file.write(_checksum(file))


def read_record(path: str | os.PathLike[str]) -> Record:
    path = os.fsdecode(path)
    status = os.stat(path)
    try:
        _require(stat.S_ISREG(status.st_mode), "it is not a regular file")
        _require_size(status.st_size, MAX_FILE_BYTES, "the file")
        with open(path, "rb") as file, _checked_archive(file, status.st_size) as archive:
            return _record(archive)
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}.") from None


def _header(record: Record) -> dict[str, Any]:
    parts = [{"axes": axes.tolist(), **_part_header(part)} for part, axes in record.parts]
    return {
        "format": FORMAT,
        **(_part_header(record) if len(parts) == 1 else {"rtol": record.rtol, "parts": parts}),
        "notes": list(record.origin.notes),
        "digests": dict(record.origin.digests),
    }


def _part_header(record: Record) -> dict[str, Any]:
    form = record.target.form
    scales = [
        {
            "name": scale.name,
            "variable": scale.variable,
            "index": [int(position) for position in scale.index],
            "power": float(scale.power),
            "is_log": bool(scale.is_log),
            "centre": float(centre),
            "prior": _prior_entry(scale.prior),
            **_role_entries(scale),
        }
        for scale, centre in zip(record.scales, record.target.centre, strict=True)
    ]
    header = {
        "rtol": float(record.rtol),
        "scales": scales,
        "n_flat": int(form.n_flat),
        "log_constant": float(form.log_constant),
    }
    if isinstance(form, PairForm):
        pairs = {name: float(getattr(form, name)) for name in _PAIR_NUMBERS}
        packed = getattr(record.scales[0], "packed", "")
        return header | {"pairs": pairs | {"line_count": int(form.line_count), "packed": packed}}
    if isinstance(record.target, ShapeTarget):
        return header | {"shape": _shape_entry(record.target)}
    assert isinstance(form, RowForm)
    rounding = {"relative": form.rounding.relative, "constant": form.rounding.constant}
    return header | {"rounding": rounding}


def _shape_entry(target: ShapeTarget) -> dict[str, Any]:
    entry, family = (
        {"is_linear": target.scale.is_linear, "blur": target.form.blur},
        target.form.family,
    )
    if family is None:
        return entry
    name = next(name for name, (kind, _) in _FAMILIES.items() if isinstance(family, kind))
    numbers = {key: x if x < math.inf else None for key, x in list(vars(family).items())[1:]}
    return entry | {"family": name, **numbers}


def _prior_entry(prior: LogPrior) -> dict[str, Any]:
    names = {curve: name for name, curve in _CURVES.items()}
    return {
        "constant": float(prior.constant),
        "slope": float(prior.slope),
        "lower": float(prior.lower) if prior.lower > -math.inf else None,
        "upper": float(prior.upper) if prior.upper < math.inf else None,
        "terms": [
            dict(zip(Term._fields, [names[curve], *map(float, numbers)], strict=True))
            for curve, *numbers in prior.terms
        ],
    }


def _role_entries(scale: Scale) -> dict[str, Any]:
    """Those that a plain scale lacks."""
    couplings = [{"prior": _prior_entry(prior), "of": asdict(of)} for prior, of in scale.couplings]
    parameter = scale.parameter and asdict(scale.parameter)
    entries = {"is_hidden": scale.is_hidden, "parameter": parameter, "couplings": couplings}
    return {key: value for key, value in entries.items() if value}


def _arrays(record: Record) -> dict[str, np.ndarray]:
    target, boxes = record.target, record.boxes
    if isinstance(target, ShapeTarget):
        typed = _shape_arrays(target.form)
    else:
        typed = _pair_arrays(target.form) if isinstance(target, PairTarget) else _row_arrays(target)
    typed |= {
        f"boxes/{name}": (getattr(boxes, name), "<f8") for name in ("lo", "hi", "slope", "anchor")
    }
    if boxes.touches.size:
        typed["boxes/touches"] = boxes.touches, "<f8"
    for name, (column, dtype) in _BOX_COLUMNS.items():
        typed[f"boxes/{name}"] = boxes.results[:, column], dtype
    # The kernels' -1 means the last axis, as it does to NumPy.
    typed["boxes/split_axis"] = boxes.curved_axis % max(len(record.scales), 1), "<i2"
    return {name: np.ascontiguousarray(array, dtype) for name, (array, dtype) in typed.items()}


def _pair_arrays(form: PairForm) -> dict[str, tuple[ArrayLike, str]]:
    return {
        "pairs/roots": (form.roots.reshape(-1, 4)[:, [0, 1, 3]], "<f8"),
        "pairs/is_single": (form.is_single, "|u1"),
        "pairs/grouped": (form.grouped.reshape(-1, form.n_columns + 1), "<f8"),
        "pairs/plain": (form.plain, "<f8"),
        "pairs/contrasts": (form.contrasts, "<f8"),
        "pairs/least_error": (form.least_error.flat[[0, 1, 3]], "<f8"),
    }


def _shape_arrays(form: ShapeForm) -> dict[str, tuple[ArrayLike, str]]:
    typed: dict[str, tuple[ArrayLike, str]] = {
        "shape/response": (form.response, "<f8"),
        "shape/columns": (form.columns.reshape(-1, form.n_columns), "<f8"),
        "shape/owners": (form.owners, "<i8"),
        "shape/lines": ([form.line_count, form.line_squares], "<f8"),
        "shape/noises": (form.noises, "<f8"),
    }
    if form.family is not None:
        typed["shape/family"] = next(iter(vars(form.family).values())), "<f8"
    return typed


def _row_arrays(target: RowTarget) -> dict[str, tuple[ArrayLike, str]]:
    form, rounding = target.form, target.form.rounding
    erring = np.flatnonzero(rounding.stretch + rounding.tilt)
    typed: dict[str, tuple[ArrayLike, str]] = {
        "rows/variance": (form.variance, "<f8"),
        "rows/count": (form.count, "<f8"),
        "rows/response": (form.response, "<f8"),
        "design/block_shapes": (np.reshape([b.shape for b in form.blocks], (-1, 2)), "<i8"),
        "design/block_entries": (np.concatenate([[], *(b.ravel() for b in form.blocks)]), "<f8"),
        "design/border": (form.border, "<f8"),
        "design/independent": (target.rank_decisions, "|u1"),
        "rounding/noises": (rounding.noises.reshape(-1, form.n_scales + 1), "<f8"),
        "rounding/columns": (rounding.columns, "<f8"),
        "rounding/rows": ([erring, rounding.row_noise[erring]], "<i8"),
        "rounding/row_errors": ([rounding.stretch[erring], rounding.tilt[erring]], "<f8"),
    }
    if form.chain is not None:
        members = zip(form.chain._asdict().items(), _CHAIN_TYPES, strict=True)
        typed |= {f"chain/{name}": (array, dtype) for (name, array), dtype in members}
    return typed


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete."""
    target = os.path.realpath(path)
    if not os.path.basename(path) or (os.path.exists(target) and not os.path.isfile(target)):
        raise OSError(f"Cannot save to {path!r}: it is a folder or a device, not a file.")
    draft = os.path.join(os.path.dirname(target), f".exactbox-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x+b") as file:
            if os.path.exists(target):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(draft)
        if isinstance(error, OSError) and error.filename == draft:
            error.filename = path
        raise


def _checksum(file: BinaryIO) -> bytes:
    """The digest of all but the file's last bytes, which are for it. Stops just before them."""
    digest, size = hashlib.sha256(), file.seek(0, os.SEEK_END) - _DIGEST_BYTES
    file.seek(0)
    for start in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - start)))
    return digest.hexdigest().encode()


@contextlib.contextmanager
def _checked_archive(file: BinaryIO, size: int) -> Iterator[zipfile.ZipFile]:
    file.seek(max(size - len(_SIGNATURE) - _DIGEST_BYTES, 0))
    _require(
        file.read()[:-_DIGEST_BYTES] == _SIGNATURE,
        "it does not end as a certificate does, so it is cut short, damaged or of another kind",
    )
    _require(_checksum(file) == file.read(), "it is damaged: its checksum does not match")
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            declared = sum(max(member.file_size, member.compress_size) for member in members)
            _require_size(declared, MAX_FILE_BYTES, "what it declares")
            _require(
                all(0 <= member.header_offset < size for member in members)
                and all(member.compress_type == zipfile.ZIP_STORED for member in members)
                and declared <= size,
                "its members must lie within it, uncompressed",
            )
            yield archive
    # zipfile raises RuntimeError for features it lacks, and so does json for endless nesting.
    except (zipfile.BadZipFile, EOFError, RuntimeError, OverflowError, struct.error) as error:
        raise ValueError(f"it is malformed ({error})") from None


def _record(archive: zipfile.ZipFile) -> Record:
    member = _member(archive, _HEADER)
    _require_size(max(member.file_size, member.compress_size), MAX_HEADER_BYTES, "its header")
    header = json.loads(archive.read(member).decode())
    version = _field(header, "format", int)
    _require(
        version <= FORMAT,
        f"it has format {version}, which is newer than this release reads (format {FORMAT}). "
        "Upgrade pymc-exactbox",
    )
    _require(version >= 1, f"there is no format {version}")

    digests = _field(header, "digests", dict)
    origin = Origin(
        tuple(_items(header, "notes", str)), {name: _field(digests, name, str) for name in digests}
    )
    if "parts" not in header or version == 1:
        return _part(_Folder(archive, ""), header, version, origin)
    entries = _items(header, "parts", dict)
    axes = [_items(entry, "axes", int) for entry in entries]
    every = sorted(axis for own in axes for axis in own)
    _require(
        len(axes) > 1 and all(axes) and every == list(range(min(len(every), MAX_SCALES))),
        f"it must have several parts, which share out up to {MAX_SCALES} axes",
    )
    parts = [
        RecordPart(_part(_Folder(archive, f"parts/{i}/"), entry, version, Origin()), np.array(own))
        for i, (entry, own) in enumerate(zip(entries, axes, strict=True))
    ]
    _require(
        all(len(part.record.scales) == len(part.axes) for part in parts),
        "a part must have one axis for each of its scales",
    )
    _require(
        all(isinstance(part.record.target, RowTarget) for part in parts),
        "a 2 x 2 covariance or a shape parameter cannot be one of several parts",
    )
    record = ProductRecord(parts, _rtol(header), origin)
    _require(not couplings_of(record.scales), "parts cannot have priors that couple their axes")
    _require_roles(record.scales)
    return record


class _Folder(NamedTuple):
    """The members of one part."""

    archive: zipfile.ZipFile
    prefix: str


def _rtol(header: dict[str, Any]) -> float:
    _require((rtol := _number(header, "rtol")) > 0, "rtol must be positive")
    return rtol


def _part(folder: _Folder, header: dict[str, Any], version: int, origin: Origin) -> Record:
    entries = _items(header, "scales", dict)
    scales, d = [_scale(entry) for entry in entries], len(entries)
    is_gaussian = d == 0 and _array(folder, "rows/variance", "<f8", None, None).shape[1] == 1
    _require(
        1 <= d <= MAX_SCALES or is_gaussian,
        f"it must have 1 to {MAX_SCALES} scales, unless every row's variance is known",
    )
    _require_roles(scales)
    _require(version > 1 or all(scale.is_plain for scale in scales), "format 1 has plain scales")
    centre = np.array([_number(entry, "centre") for entry in entries])
    rtol = _rtol(header)
    if "pairs" in header and version > 1:
        return _pair_part(folder, header, scales, centre, origin)
    if "shape" in header and version > 1:
        return _shape_part(folder, header, scales, centre, origin)
    form = _form(folder, header, d)
    independent = _array(folder, "design/independent", "|u1", 2 ** (d + 1), form.n_columns)
    _require(
        (independent <= 1).all() and independent[0].all(),
        "design/independent must hold 0 or 1, and only 1 in its first row",
    )
    with np.errstate(over="ignore"):
        target = RowTarget.build(
            form, [scale.prior for scale in scales], centre, rank_decisions=independent == 1
        )
    boxes = _boxes(folder, target, version, count_touches(couplings_of(scales)))
    return Record(tuple(scales), with_couplings(target, scales), boxes, rtol, origin)


def _pair_part(
    folder: _Folder, header: dict[str, Any], scales: list[Scale], centre: np.ndarray, origin: Origin
) -> Record:
    entry, n_flat = _field(header, "pairs", dict), _field(header, "n_flat", int)
    _require(len(scales) in (NOISE, NOISE + 1), "a 2 x 2 covariance must have 3 or 4 scales")
    _require(all(scale.is_plain for scale in scales), "a 2 x 2 covariance has plain scales")
    for k, scale in enumerate(scales[:NOISE]):
        scales[k] = PairScale(**vars(scale), axis=k, packed=_field(entry, "packed", str))
    corners = _array(folder, "pairs/roots", "<f8", None, 3)
    count, plain = len(corners), _array(folder, "pairs/plain", "<f8", None, None)
    is_single = _array(folder, "pairs/is_single", "|u1", count) != 0
    grouped = _array(folder, "pairs/grouped", "<f8", 2 * count, plain.shape[1])
    contrasts = _array(folder, "pairs/contrasts", "<f8", 2, count)
    least = _array(folder, "pairs/least_error", "<f8", 3)
    _require(
        all(np.isfinite(x).all() for x in (corners, plain, grouped, contrasts, least)),
        "the pairs hold NaN or infinite values",
    )
    _require(
        count > 0
        and 0 <= n_flat < plain.shape[1] <= _MOST_PAIR_COLUMNS
        and not (corners[is_single, 2].any() or grouped[1::2][is_single].any()),
        "the pairs do not fit their rows",
    )
    numbers = {name: _number(entry, name) for name in _PAIR_NUMBERS}
    line_count = _field(entry, "line_count", int)
    _require(min(*numbers.values(), line_count, 2**53 - line_count) >= 0, "its line is impossible")
    form = PairForm(
        roots=np.insert(corners, 2, 0.0, axis=1).reshape(count, 2, 2),
        is_single=is_single,
        grouped=grouped.reshape(count, 2, -1),
        plain=plain,
        n_flat=n_flat,
        line_count=line_count,
        log_constant=_number(header, "log_constant"),
        contrasts=contrasts,
        least_error=least[[[0, 1], [1, 2]]],
        **numbers,
    )
    target = PairTarget(form, tuple(scale.prior for scale in scales), centre)
    return Record(tuple(scales), target, _boxes(folder, target, FORMAT, 0), _rtol(header), origin)


def _shape_part(
    folder: _Folder, header: dict[str, Any], scales: list[Scale], centre: np.ndarray, origin: Origin
) -> Record:
    entry, d = _field(header, "shape", dict), len(scales)
    _require(
        1 <= d <= MAX_AXES and all(scale.is_plain for scale in scales),
        f"a model with a shape parameter has 1 to {MAX_AXES} plain scales",
    )
    scales[-1] = scale = ShapeScale(**vars(scales[-1]), is_linear=_field(entry, "is_linear", bool))
    _require(
        scale.is_log and scale.power > 0 if scale.is_linear else scale.power == 0.5,
        "its shape parameter has an impossible axis",
    )
    response = _array(folder, "shape/response", "<f8", 2, None)
    owners, n = _array(folder, "shape/owners", "<i8", None), response.shape[1]
    columns = _array(folder, "shape/columns", "<f8", 2 * n, len(owners)).reshape(2, n, len(owners))
    lines, noises = (
        _array(folder, f"shape/{x}", "<f8", m, d) for x, m in (("lines", 2), ("noises", None))
    )
    family, blur = _family(folder, entry, scale), _number(entry, "blur")
    own = owners[len(owners) - len(family or ()) :]
    _require(
        all(np.isfinite(x).all() for x in (response, columns, lines, noises))
        and all(np.all(x >= 0) for x in (lines, noises, owners, d - 1 - owners, blur))
        and 0 < n <= 2 * MAX_ROWS
        and len(owners) >= max(len(family or ()), 1)
        and (len(noises) > 0 or blur == 0),
        "its rows hold impossible values",
    )
    _require(
        family is None or ((own == own[0]).all() and not (columns[1].any() or response[1].any())),
        "its family must have one variance, and be the only use of its shape parameter",
    )
    constant = _number(header, "log_constant")
    form = ShapeForm(response, columns, owners, family, lines[0], lines[1], constant, blur, noises)
    target = ShapeTarget(form, tuple(x.prior for x in scales), scale, centre)
    return Record(tuple(scales), target, _boxes(folder, target, FORMAT, 0), _rtol(header), origin)


def _family(folder: _Folder, entry: dict[str, Any], scale: ShapeScale) -> ShapeFamily | None:
    if "family" not in entry:
        return None
    _require((name := _field(entry, "family", str)) in _FAMILIES, f"it has no family {name!r}")
    kind, ndim = _FAMILIES[name]
    array = _array(folder, "shape/family", "<f8", *[None] * ndim)
    keys = [field.name for field in fields(kind)[1:]]
    family = kind(
        array, *(math.inf if entry.get(x, 0) is None else _number(entry, x) for x in keys)
    )
    _require(
        array.size > 0 and np.isfinite(array).all() and family.is_sound(scale),
        f"its {name} is impossible",
    )
    return family


def _require_roles(scales: Sequence[Scale]) -> None:
    """The kernels and the questions rely on these, and check none."""
    for names in ([scale.name for scale in scales], [scale.source.name for scale in scales]):
        _require(len(set(names)) == len(scales), "two scales have the same name")
    hidden, couplings = [scale.is_hidden for scale in scales], couplings_of(scales)
    _require(hidden == sorted(hidden), "its hidden variances must come last")
    _require(
        len(couplings) <= _MOST_COUPLINGS
        and all(
            term.curve != Curve.EXPM1_SQUARED for prior, _ in couplings for term in prior.terms
        ),
        f"it may have {_MOST_COUPLINGS} couplings, and each must be concave",
    )
    slanted = {k: s.parameter.of for k, s in enumerate(scales) if s.parameter and not s.is_signed}
    every, d = [*slanted.values(), *(of for _, of in couplings)], hidden.count(False)
    _require(
        all(of.axes and 0 <= of.axes[0] <= of.axes[-1] < d for of in every),
        "a combination must be of some of the axes that are not hidden",
    )
    _require(len({of.odds for of in every if of.bend}) < 2, "its combinations must have one share")
    rows = [as_row(slanted[k].weights if k in slanted else ((k, 1.0),), d) for k in range(d)]
    _require(
        not slanted or (bool(couplings) and np.linalg.matrix_rank(rows) == d),
        "its parameters must have priors, and determine its axes",
    )


def _combination(entry: dict[str, Any]) -> Combination:
    def weights(key: str) -> Weights:
        pairs = [dict(enumerate(pair)) for pair in _items(entry, key, list)]
        return collected((_field(pair, 0, int), _number(pair, 1)) for pair in pairs)

    of = Combination(weights("weights"), _number(entry, "bend"), weights("odds"))
    _require(
        bool(of.bend) == bool(of.odds) and is_exact(of.odds),
        "a combination that bends, and no other, must have odds, whose weights are powers of two",
    )
    return of


def _parameter(entry: dict[str, Any]) -> Derived:
    link, index = _field(entry, "link", str), tuple(_items(entry, "index", int))
    _require(
        link in list(Link) and min(index, default=0) >= 0, "a parameter has a bad link or index"
    )
    names = _field(entry, "name", str), _field(entry, "variable", str)
    return Derived(*names, index, Link(link), _combination(_field(entry, "of", dict)))


def _prior(entry: dict[str, Any]) -> LogPrior:
    prior, terms = _field(entry, "prior", dict), []
    for term in _items(prior, "terms", dict):
        curve = _field(term, "curve", str)
        _require(curve in _CURVES, f"a prior has the unknown curve {curve!r}")
        terms.append(Term(_CURVES[curve], *(_number(term, key) for key in Term._fields[1:])))
    lower, upper = (
        end if prior.get(key, 0) is None else _number(prior, key)
        for key, end in (("lower", -math.inf), ("upper", math.inf))
    )
    return LogPrior(_number(prior, "constant"), _number(prior, "slope"), tuple(terms), lower, upper)


def _scale(entry: dict[str, Any]) -> Scale:
    couplings = _items(entry, "couplings", dict) if "couplings" in entry else []
    scale = Scale(
        _field(entry, "name", str),
        _prior(entry),
        _number(entry, "power"),
        _field(entry, "is_log", bool),
        _field(entry, "variable", str),
        tuple(_items(entry, "index", int)),
        _parameter(_field(entry, "parameter", dict)) if "parameter" in entry else None,
        tuple(Coupling(_prior(x), _combination(_field(x, "of", dict))) for x in couplings),
        "is_hidden" in entry and _field(entry, "is_hidden", bool),
    )
    _require(scale.power != 0, f"the power of {scale.name} is zero")
    _require(min(scale.index, default=0) >= 0, f"the index of {scale.name} is negative")
    return scale


def _form(folder: _Folder, header: dict[str, Any], d: int) -> RowForm:
    """The kernels index these arrays by their shapes, and check no bounds."""
    variance = _array(folder, "rows/variance", "<f8", None, d + 1)
    count = _array(folder, "rows/count", "<f8", len(variance))
    response = _array(folder, "rows/response", "<f8", len(variance))
    border = _array(folder, "design/border", "<f8", None, None)
    shapes = _array(folder, "design/block_shapes", "<i8", None, 2).tolist()
    _require(all(1 <= width <= height for height, width in shapes), "a block has a bad shape")
    sizes, n_flat = [height * width for height, width in shapes], _field(header, "n_flat", int)
    entries = _array(folder, "design/block_entries", "<f8", sum(sizes))
    _require(0 <= n_flat <= border.shape[1], "n_flat must count columns of the border")
    _require(
        sum(height for height, _ in shapes) + border.shape[1] - n_flat <= len(border) <= len(count)
        and sum(width for _, width in shapes) + border.shape[1] <= len(border),
        "the design does not fit its rows",
    )
    _require(
        all(np.isfinite(array).all() for array in (variance, count, response, border, entries)),
        "the rows or the design hold NaN or infinite values",
    )
    _require(
        (variance >= 0).all() and variance.any(axis=1).all(), "a row's variance is not positive"
    )
    _require((count[: len(border)] == 1).all(), "a row with a design has a count other than 1")
    is_shared = (np.count_nonzero(variance, axis=1) > 1) | (variance[:, -1] > 0)
    _require((count[is_shared] >= 0).all(), "a line of several variances has a negative count")
    pieces = np.split(entries, np.cumsum(sizes, dtype=int))[:-1]
    blocks = tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))
    log_constant = _number(header, "log_constant")
    n_columns = sum(width for _, width in shapes) + border.shape[1]
    rounding = _rounding(folder, header, len(count), n_columns, d)
    form = RowForm(variance, count, response, blocks, border, n_flat, log_constant, rounding)
    if not any(name.startswith(f"{folder.prefix}chain/") for name in folder.archive.namelist()):
        return form
    n, is_sum = len(count) - border.shape[1] + n_flat, _array(folder, "chain/is_sum", "|u1", None)
    state = _array(folder, "chain/state", "<i8", None)
    chain = Chain(
        state,
        _array(folder, "chain/decay", "<f8", len(state)),
        _array(folder, "chain/variance", "<f8", len(state), d + 1),
        is_sum > 0,
        _array(folder, "chain/loading", "<f8", n, len(is_sum)),
        _array(folder, "chain/mismatch", "<f8", n, d + 1),
    )
    form = replace(form, chain=chain)
    _require(form.has_sound_chain(), "its chain does not fit its rows")
    return form


def _rounding(
    folder: _Folder, header: dict[str, Any], n_rows: int, n_columns: int, d: int
) -> Rounding:
    """A file without it has bounds on its rows as they stand."""
    if not any(name.startswith(f"{folder.prefix}rounding/") for name in folder.archive.namelist()):
        _require("rounding" not in header, "it must have the members in rounding/")
        return Rounding.none(n_rows, n_columns, d)
    totals = _field(header, "rounding", dict)
    columns = _array(folder, "rounding/columns", "<f8", None, n_columns + 1)
    noises = _array(folder, "rounding/noises", "<f8", 3 * len(columns), d + 1).reshape(
        3, len(columns), d + 1
    )
    rows, noise = _array(folder, "rounding/rows", "<i8", 2, None)
    _require(((rows >= 0) & (rows < n_rows)).all(), "its rounding errors name a row that it lacks")
    row_noise, errors = np.zeros(n_rows, dtype=int), np.zeros((2, n_rows))
    row_noise[rows] = noise
    errors[:, rows] = _array(folder, "rounding/row_errors", "<f8", 2, len(rows))
    rounding = Rounding(
        _number(totals, "relative"),
        _number(totals, "constant"),
        noises,
        columns,
        row_noise,
        *errors,
    )
    _require(
        all((np.isfinite(x) & (x >= 0)).all() for x in vars(rounding).values())
        and (noise < len(columns)).all()
        and noises[LEAST].any(axis=1).all(),
        "its rounding errors are negative, not finite, or of a noise that it lacks",
    )
    return rounding


def _boxes(
    folder: _Folder, target: RowTarget | PairTarget | ShapeTarget, version: int, n_touches: int
) -> Partition:
    d = len(target.priors)
    lo = _array(folder, "boxes/lo", "<f8", None, d)
    hi = _array(folder, "boxes/hi", "<f8", len(lo), d)
    _require(len(lo) > 0, "it has no boxes")
    results = np.full((len(lo), layout.SLOPE + 2 * d + n_touches), np.nan)
    results[:, layout.SLOPE : layout.SLOPE + d] = _array(folder, "boxes/slope", "<f8", len(lo), d)
    if version > 1:
        anchors = _array(folder, "boxes/anchor", "<f8", len(lo), d)
        results[:, layout.SLOPE + d : layout.SLOPE + 2 * d] = anchors
    if n_touches:
        results[:, -n_touches:] = _array(folder, "boxes/touches", "<f8", len(lo), n_touches)
    for name, (column, dtype) in _BOX_COLUMNS.items():
        results[:, column] = _array(folder, f"boxes/{name}", dtype, len(lo))
    boxes, axis = Partition(lo, hi, results), results[:, layout.SPLIT_AXIS]
    lower, upper = boxes.mass_lower, boxes.mass_upper
    conditions = {
        "extent": ((target.lower <= lo) & (lo < hi) & (hi <= target.upper)).all(axis=1),
        "top": boxes.top > -np.inf,
        "gap": np.where(boxes.top < np.inf, boxes.gap >= 0, boxes.gap == np.inf),
        "slope": np.isfinite(boxes.slope).all(axis=1) | (boxes.top == np.inf),
        "mass": (lower <= upper) & (lower < np.inf) & (upper > -np.inf),
        "rule": np.isin(boxes.rule, [FEATURES, CEILING, layout.NO_BOUND])
        if isinstance(target, PairTarget | ShapeTarget)
        else boxes.rule >= (layout.TANGENTS if version > 1 else layout.NO_BOUND),
        "anchor": (np.abs(boxes.anchor - target.centre) <= layout.REACH + 1).all(axis=1)
        | (np.isnan(boxes.anchor).all(axis=1) & (boxes.rule >= layout.NO_BOUND)),
        "split_axis": (axis >= 0) & (axis < max(d, 1)),
    }
    for name, holds in conditions.items():
        _require(holds.all(), f"box {holds.argmin()} has an impossible {name}")
    return boxes


def _array(folder: _Folder, name: str, dtype: str, *shape: int | None) -> np.ndarray:
    """A member of this type and shape, where None is any length. Its own header is not trusted."""
    archive, name = folder.archive, folder.prefix + name
    stream = io.BytesIO(archive.read(_member(archive, f"{name}.npy")))
    is_npy = stream.read(len(_NPY_MAGIC)) == _NPY_MAGIC
    match = _NPY_HEADER.fullmatch(stream.read(int.from_bytes(stream.read(2), "little")))
    if not (is_npy and match and match[1] == dtype.encode()):
        raise ValueError(f"{name} is not a .npy array of type {dtype} in C order")
    found = tuple(int(length) for length in match.groups()[1:] if length is not None)
    size = math.prod(max(length, 1) for length in found) * np.dtype(dtype).itemsize
    _require_size(size, MAX_FILE_BYTES, name)
    _require(
        len(found) == len(shape) and all(a in (None, b) for a, b in zip(shape, found, strict=True)),
        f"{name} has shape {found}, which does not fit the rest",
    )
    data = memoryview(stream.getvalue())[stream.tell() :]
    _require(len(data) == (size if all(found) else 0), f"{name} does not fill its shape {found}")
    # A copy is aligned, writable and in the machine's byte order, as the kernels expect.
    return np.frombuffer(data, dtype).reshape(found).astype(dtype[1:])


def _member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    _require(archive.namelist().count(name) == 1, f"it must have one member named {name}")
    return archive.getinfo(name)


def _field(entry: Any, key: str | int, *kinds: type) -> Any:
    _require(
        isinstance(entry, dict) and type(entry.get(key)) in kinds,
        f"its header needs {key!r}, of type {kinds[0].__name__}",
    )
    return entry[key]


def _items(entry: Any, key: str, kind: type) -> list[Any]:
    return [_field({key: item}, key, kind) for item in _field(entry, key, list)]


def _number(entry: Any, key: str | int) -> float:
    number = float(_field(entry, key, float, int))
    _require(math.isfinite(number), f"{key!r} in its header is not finite")
    return number


def _require_size(size: int, limit: int, what: str) -> None:
    _require(
        size <= limit,
        f"{what} is too large: it would take {size / 1024**2:,.0f} MiB of memory or more, and the "
        f"limit is {limit / 1024**2:,.0f} MiB",
    )


def _require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
