"""Files that are cut, damaged, too large, or wrong under a checksum that matches."""

import contextlib
import copy
import io
import json
import math
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of

from .forgery import FIXTURE, npy, put, read, sealed, write

CONTENT = FIXTURE.read_bytes()
HEADER, ARRAYS = read(FIXTURE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def refuses(path, message):
    with pytest.raises(ValueError, match=f"Cannot load .*{message}"):
        xb.load(path)


def mutated(content, rng):
    at, length = rng.integers(len(content)), rng.integers(1, 9)
    before, after = content[:at], content[at + length :]
    return [
        before + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :],
        before + rng.bytes(length) + after,
        before + b"\xff" * length + after,
        before + after,
        before + rng.bytes(length) + content[at:],
    ][rng.integers(5)]


def use(path):
    """Run the kernels on a file that loads. A ValueError from `load` is the only other outcome."""
    try:
        certificate = xb.load(path)
    except ValueError as error:
        assert str(error).startswith("Cannot load")
        return None
    with np.errstate(all="ignore"):
        record_of(certificate).target.bound(
            record_of(certificate).boxes.lo[:3], record_of(certificate).boxes.hi[:3]
        )
    return certificate


def test_every_mutation_is_refused(path):
    rng = np.random.default_rng(0)
    for _ in range(1500):
        if (content := mutated(CONTENT, rng)) != CONTENT:
            put(path, content)
            refuses(path, "damaged")


def test_every_cut_is_refused(path):
    for size in [*range(0, len(CONTENT), 97), *range(len(CONTENT) - 130, len(CONTENT))]:
        put(path, CONTENT[:size])
        refuses(path, "cut short")


@pytest.mark.parametrize(
    "content", [b"text", pickle.dumps({}), npy(np.ones(99)), CONTENT + b"\n"], ids=len
)
def test_other_files_are_refused(content, path):
    put(path, content)
    refuses(path, "another kind")


def test_a_damaged_zip_under_a_fresh_checksum_is_refused_or_unchanged(path):
    rng, directory, outcomes = np.random.default_rng(1), CONTENT.index(b"PK\x01\x02"), set()
    for trial in range(700):
        start = directory if trial % 4 else 0
        put(path, sealed(CONTENT[:start] + mutated(CONTENT[start:], rng)))
        certificate = use(path)
        outcomes.add(certificate is None)
        if certificate is not None:
            assert all(
                np.array_equal(getattr(record_of(certificate).boxes, name), ARRAYS[f"boxes/{name}"])
                for name in ("lo", "hi", "top", "gap", "slope", "mass_lower", "mass_upper")
            )
    assert outcomes == {True, False}


def test_damaged_members_under_a_fresh_checksum_never_crash(path):
    rng, outcomes = np.random.default_rng(2), set()
    members = {name: npy(array) for name, array in ARRAYS.items()}
    text = json.dumps(HEADER).encode()
    for name in rng.choice([*members, *["header"] * 4], 500):
        if name == "header":
            write(path, mutated(text, rng), members)
        else:
            end = rng.choice([160, len(members[name])])
            damaged = mutated(members[name][:end], rng) + members[name][end:]
            write(path, text, members | {name: damaged})
        outcomes.add(use(path) is None)
    assert outcomes == {True, False}


def places(node, trail=()):
    children = node.items() if isinstance(node, dict) else ()
    for key, child in enumerate(node) if isinstance(node, list) else children:
        yield (*trail, key)
        yield from places(child, (*trail, key))


def replaced(trail, value):
    header = node = copy.deepcopy(HEADER)
    for key in trail[:-1]:
        node = node[key]
    node[trail[-1]] = value
    return header


@pytest.mark.parametrize(
    "value", [math.nan, math.inf, 10**400, [[]], {"a": 1}], ids=lambda value: str(value)[:8]
)
def test_no_field_of_the_header_takes_nonsense(value, path):
    for trail in places(HEADER):
        if (trail[-2:-1], type(value)) != (("index",), int):
            refuses(write(path, replaced(trail, value), ARRAYS), "")


@pytest.mark.parametrize(
    ("trail", "value", "message"),
    [
        (["format"], 3, "format 3, which is newer.*Upgrade"),
        (["format"], 0, "no format 0"),
        (["format"], True, "'format'"),
        (["rtol"], 0, "rtol"),
        (["n_flat"], -1, "n_flat"),
        (["n_flat"], 3, "n_flat"),
        (["scales"], [], "1 to 8 scales"),
        (["scales"], HEADER["scales"] * 3, "1 to 8 scales"),
        (["scales"], HEADER["scales"][:2], "rows/variance has shape"),
        (["scales", 0, "name"], "log_sd", "same name"),
        (["scales", 0, "power"], 0, "power"),
        (["scales", 1, "index"], [-1], "index"),
        (["scales", 0, "prior", "terms", 0, "weight"], -1, "positive weight"),
        (["scales", 0, "prior", "terms", 0, "curve"], "sine", "unknown curve"),
        (["scales", 2, "prior", "lower"], 50, "support"),
        (["scales", 0, "prior", "upper"], 50, "impossible extent"),
    ],
)
def test_an_impossible_header_is_refused(trail, value, message, path):
    refuses(write(path, replaced(trail, value), ARRAYS), message)


def test_a_newer_file_says_so_whatever_else_it_holds(path):
    refuses(write(path, {"format": 7}, {}), "format 7, which is newer")


def test_endless_nesting_is_refused(path):
    refuses(write(path, b"[" * 200_000, ARRAYS), "malformed")


@pytest.mark.parametrize("name", ARRAYS)
def test_each_array_needs_its_shape_and_type(name, path):
    array = ARRAYS[name]
    refuses(write(path, HEADER, {k: v for k, v in ARRAYS.items() if k != name}), name)
    wrong = [array[None], array.astype("f4"), array.astype(object), npy(array)[:-1], array[:1]]
    if array.ndim == 2:
        wrong += [np.asfortranarray(array), np.hstack([array, array])]
    for other in wrong:
        refuses(write(path, HEADER, ARRAYS | {name: other}), "")
    if array.dtype == float:
        spoilt = array.copy()
        spoilt[np.isfinite(ARRAYS["boxes/top"]).argmax()] = np.nan
        refuses(write(path, HEADER, ARRAYS | {name: spoilt}), "(NaN|impossible)")


@pytest.mark.parametrize(
    ("name", "at", "value", "message"),
    [
        ("rows/variance", (0, 1), -1, "not positive"),
        ("rows/variance", 0, 0, "not positive"),
        ("rows/count", 0, 2, "count other than 1"),
        ("design/block_shapes", 0, (-2, -1), "bad shape"),
        ("design/block_shapes", 0, (2**62, 2**62), "does not fit"),
        ("design/independent", (0, 0), 0, "first row"),
        ("design/independent", (1, 0), 2, "0 or 1"),
        ("boxes/hi", (5, 0), -np.inf, "box 5 has an impossible extent"),
        ("boxes/top", 5, -np.inf, "box 5 has an impossible top"),
        ("boxes/gap", 5, -1, "box 5 has an impossible gap"),
        ("boxes/mass_lower", 5, 1e9, "box 5 has an impossible mass"),
        ("boxes/rule", 5, -2, "box 5 has an impossible rule"),
        ("boxes/split_axis", 5, 3, "box 5 has an impossible split_axis"),
    ],
)
def test_an_impossible_entry_is_refused(name, at, value, message, path):
    array = ARRAYS[name].copy()
    array[at] = value
    refuses(write(path, HEADER, ARRAYS | {name: array}), message)


def test_blocks_that_pass_the_last_row_are_refused(path):
    tall = {"design/block_shapes": np.array([[99, 1]]), "design/block_entries": np.ones(99)}
    refuses(write(path, HEADER, ARRAYS | tall), "does not fit its rows")


def test_compressed_members_are_refused(path):
    refuses(write(path, HEADER, ARRAYS, zipfile.ZIP_DEFLATED), "uncompressed")


@contextlib.contextmanager
def within_a_megabyte():
    xb.load(FIXTURE)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(4 * 1024**3)
    with within_a_megabyte():
        refuses(path, "4,096 MiB of memory.*limit is 3,072 MiB")
    path.unlink()


@pytest.mark.parametrize(
    ("shape", "message"),
    [((2**30, 3), "24,576 MiB"), ((2**25, 3), "does not fill"), ((0, 2**40), "too large")],
)
def test_a_huge_declared_array_is_never_allocated(shape, message, path):
    stream = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, description)
    write(path, HEADER, ARRAYS | {"boxes/lo": stream.getvalue()})
    with within_a_megabyte():
        refuses(path, message)


@pytest.mark.parametrize(("size", "message"), [(2**32 - 2, "4,096 MiB"), (2**30, "within it")])
def test_a_huge_declared_member_is_never_allocated(size, message, path):
    sizes = CONTENT.rindex(b"PK\x01\x02") + 20
    put(path, sealed(CONTENT[:sizes] + struct.pack("<II", size, size) + CONTENT[sizes + 8 :]))
    with within_a_megabyte():
        refuses(path, message)
