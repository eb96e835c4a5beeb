"""A program written against an earlier release must keep working."""

import inspect
import json
import pickle
import pydoc
from pathlib import Path

import pytest
import released_api

import pymc_exactbox as xb

RELEASED = json.loads((Path(__file__).parent / "certificate" / "released_api.json").read_text())


def refusals(released, function):
    """How a call that suits the released signature could fail, or mean something else."""
    old = released_api.parameters(eval(f"lambda {released[1:-1]}: None"))
    new = {p.name: p for p in released_api.parameters(function)}
    found = []
    for place, was in enumerate(old):
        now = new.get(was.name)
        is_widened = now and was.kind == was.KEYWORD_ONLY and now.kind == now.POSITIONAL_OR_KEYWORD
        if now is None or not (now.kind == was.kind or is_widened):
            found.append(f"{was.name} is not accepted as it was")
        elif was.kind != was.KEYWORD_ONLY and list(new).index(was.name) != place:
            found.append(f"{was.name} has moved")
        elif was.default is not was.empty and now.default != was.default:
            found.append(f"{was.name} has another default")
    for now in (new[name] for name in new.keys() - {p.name for p in old}):
        if now.default is now.empty and now.kind not in (now.VAR_POSITIONAL, now.VAR_KEYWORD):
            found.append(f"{now.name} is new and required")
    return found


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, c=2, new=3: None, []),
        (lambda a, new=3, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b is not accepted as it was"]),
        (lambda a, b=1: None, ["c is not accepted as it was"]),
        (lambda a, b=0, *, c=2: None, ["b has another default"]),
        (lambda a, b=1, *, c=2, new: None, ["new is new and required"]),
    ],
)
def test_a_change_of_signature_is_noticed(function, expected):
    assert refusals("(a, b=1, *, c=2)", function) == expected


@pytest.fixture(scope="module")
def specimens():
    return released_api.specimens()


@pytest.mark.parametrize("owner", sorted({name.partition(".")[0] for name in RELEASED}))
def test_released_names_and_arguments_are_still_accepted(owner, specimens):
    assert owner in dir(xb)
    for name, released in RELEASED.items():
        first, _, member = name.partition(".")
        if first != owner:
            continue
        value = getattr(xb, owner)
        if member:
            value = getattr(specimens.get(owner, value), member)
        if released == "attribute":
            assert not inspect.isroutine(value), name
        else:
            function = released_api.constructor(value) if inspect.isclass(value) else value
            assert refusals(released, function) == [], name


def test_returned_types_are_the_exported_ones(specimens):
    assert {name: type(one) for name, one in specimens.items()} == {
        name: getattr(xb, name) for name in specimens
    }


def test_errors_are_value_errors():
    assert issubclass(xb.UnsupportedModelError, ValueError)
    assert issubclass(xb.ImproperPosteriorError, ValueError)


@pytest.mark.parametrize("function", [xb.fit, xb.fit.from_arrays])
def test_fit_is_a_plain_function(function):
    assert pickle.loads(pickle.dumps(function)) is function
    page = pydoc.plain(pydoc.render_doc(function))
    assert "certify: 'bool' = True" in page
    assert function.__doc__.splitlines()[0] in page
