"""Every public name describes its arguments and its result, and its examples run."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
import released_api
from matplotlib import pyplot

import pymc_exactbox as xb

WITH_EXAMPLES = ["anova", "audit", "certify", "fit", "fit.from_arrays", "sample"]


def public_objects():
    yield "fit.from_arrays", xb.fit.from_arrays
    for name in xb.__all__:
        value = getattr(xb, name)
        yield name, value
        for member in released_api.members(value) if inspect.isclass(value) else ():
            found = getattr(value, member)
            if inspect.isroutine(found) or isinstance(found, property | cached_property):
                yield f"{name}.{member}", found


PUBLIC = dict(public_objects())


def sections(value):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(["Summary", *parts[1::2]], parts[::2], strict=True))


def entries(section):
    """The names on the unindented lines, such as "low, high : float"."""
    heads = re.findall(r"^\S[^:\n]*", section, flags=re.M)
    return [name.strip(" *\\") for head in heads for name in head.split(",")]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_lists_the_arguments_and_the_result(name):
    value, found = PUBLIC[name], sections(PUBLIC[name])
    assert found["Summary"].strip()
    if name in released_api.CONSTRUCTED:
        function, listed = released_api.constructor(value), found.get("Attributes", "")
    elif inspect.isroutine(value) and not isinstance(value, cached_property):
        function, listed = value, ""
        is_returning = inspect.signature(value).return_annotation not in (None, "None")
        assert ("Returns" in found) == is_returning
    else:
        return
    arguments = [p.name for p in released_api.parameters(function)]
    assert sorted(entries(found.get("Parameters", listed))) == sorted(arguments)


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if name in WITH_EXAMPLES or ">>>" in str(PUBLIC[name].__doc__)]
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    pyplot.close("all")
    assert attempted and not failed
