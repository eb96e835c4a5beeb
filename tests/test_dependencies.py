"""What the package assumes of the libraries that it builds on."""

import ast
import re
import tomllib
import warnings
from pathlib import Path

import pymc as pm
import pytest
import threadpoolctl

import pymc_exactbox as xb
from pymc_exactbox.recognition.graph.nodes import family_name
from pymc_exactbox.runtime import threads

PACKAGE = Path(xb.__file__).parent
LIBRARIES = ("arviz", "bambi", "formulae", "numba", "pymc", "pytensor")
PRIVATE = re.compile(r"_[A-Za-z]\w*")
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}
# A private name may be used only if its library is capped, or a test below covers its absence.
CAPPED = {
    "numba": {"_nrt", "_codegen", "_ensure_finalized", "_compilation_chain_init_hook"},
    "formulae": set(),
}
WITH_FALLBACK = {"_print_name"}


def private_names(sources):
    """Those that these sources import, read, pass or override, and that are not their own."""
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    own, used, foreign = set(), set(), set()
    for node in nodes:
        match node:
            case ast.Import(names) | ast.ImportFrom(names=names):
                for alias in names:
                    path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    foreign.update(path if path[0] in LIBRARIES else ())
            case ast.FunctionDef(name) | ast.arg(name) | ast.Name(name, ast.Store()):
                own.add(name)
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name) | ast.keyword(str(name)):
                used.add(name)
            case ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_]):
                used.add(name)
            case ast.Dict(keys):
                used.update(str(key.value) for key in keys if isinstance(key, ast.Constant))
    return {name for name in foreign | (used - own) if PRIVATE.fullmatch(name)}


@pytest.mark.parametrize(
    "source",
    [
        "from pymc.logprob import _hidden",
        "from pymc._hidden import logp",
        "import numba._hidden",
        "model.backend._hidden(trace)",
        "self._hidden()",
        "numba.njit(_hidden=False)",
        "getattr(op, '_hidden')",
        "options = {'_hidden': False}",
    ],
)
def test_the_scan_finds_each_kind_of_use(source):
    assert private_names([source, "def _own(self): self._own()"]) == {"_hidden"}


def test_no_private_name_is_used_without_a_cap_or_a_fallback():
    sources = [path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")]
    layers = {path.stem for path in PACKAGE.iterdir()}
    allowed = NAMED_TUPLE.union(WITH_FALLBACK, layers, *CAPPED.values())
    assert private_names(sources) - allowed == set()


def test_no_private_name_of_a_base_class_is_overridden():
    inherited = {name for base in xb.BoxGibbs.__bases__ for name in dir(base)}
    overridden = filter(PRIVATE.fullmatch, inherited & set(vars(xb.BoxGibbs)))
    assert set(overridden) == {"_abc_impl"}  # which Python gives to every abstract class


@pytest.mark.parametrize("library", CAPPED)
def test_a_library_whose_internals_are_used_is_capped(library):
    settings = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    requirements = tomllib.loads(settings)["project"]["dependencies"]
    assert any(re.fullmatch(rf"{library}>=[\d.]+,<[\d.]+", line) for line in requirements)


def test_a_distribution_is_named_without_pymcs_printed_name(monkeypatch):
    rv = pm.Weibull.dist(1.0, 1.0)
    assert family_name(rv) == "Weibull"
    for owner in (rv.owner.op, *type(rv.owner.op).__mro__):
        if "_print_name" in vars(owner):
            monkeypatch.delattr(owner, "_print_name")
    assert family_name(rv) == "WeibullBeta"


@pytest.fixture
def uncached_controller(monkeypatch):
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    threads._controller.cache_clear()
    yield
    threads._controller.cache_clear()


def test_blas_is_held_to_one_thread_and_released(uncached_controller):
    def counts():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        with threads.one_blas_thread():
            assert counts() == {1}
        assert counts() == {2}


def test_finding_no_blas_warns_once(uncached_controller, monkeypatch):
    empty = threadpoolctl.ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: empty)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            with threads.one_blas_thread():
                pass
    assert ["finds no BLAS" in str(warning.message) for warning in caught] == [True]
