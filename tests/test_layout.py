"""Who may import and read what."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest
from source_tree import MODULES, PACKAGE, imported_modules, imported_names

# Within each folder, a part imports only from those before it. "*" is every part not named.
LAYERS = {
    "pymc_exactbox": "runtime model _elimination reduction bounds lines certificate likelihood "
    "_compat recognition estimation _posterior _whole _paired _shaped _kinds _coefficients "
    "_pinned _certificate _certify _estimate _routes sampling comparing diagnostics",
    "pymc_exactbox.bounds": "kernels *",
    "pymc_exactbox.likelihood": "messages names options core design formula structures "
    "survey specification checks arrays building objectives parameters pair_proof proof best_fit "
    "inference report result comparison fitting",
    "pymc_exactbox.recognition": "graph algebra variables blocks *",
}
FOLDERS = sorted({module.rpartition(".")[0] for module in MODULES} - {""})


def imports_between_parts(folder):
    """What each part of a folder imports of the others. The folder's own file is the part ""."""

    def inside(module):
        return f"{module}.".startswith(f"{folder}.")

    def part(module):
        return module[len(folder) + 1 :].partition(".")[0]

    graph = defaultdict(set)
    for module in filter(inside, MODULES):
        found = filter(inside, imported_modules(MODULES[module]))
        graph[part(module)] |= set(map(part, found)) - {part(module)}
    return graph


@pytest.mark.parametrize("folder", LAYERS)
def test_each_layer_imports_only_from_those_before_it(folder):
    order = [*LAYERS[folder].split(), ""]
    graph = imports_between_parts(folder)
    assert set(order) - {"*"} <= set(graph)

    def rank(part):
        assert part in order or "*" in order, f"{folder}.{part} has no place in LAYERS"
        return order.index(part if part in order else "*")

    assert [(a, b) for a in graph for b in graph[a] if rank(b) > rank(a)] == []


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_never_run_in_a_circle(folder):
    """A subfolder counts as one part, so no module is both below it and above it."""
    try:
        graphlib.TopologicalSorter(imports_between_parts(folder)).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_the_lower_layers_never_import_pymc():
    layers = LAYERS["pymc_exactbox"].split()
    lower = tuple(f"pymc_exactbox.{layer}" for layer in layers[: layers.index("_compat")])
    for module, tree in MODULES.items():
        if module.startswith(lower):
            roots = {name.partition(".")[0] for name in imported_names(tree)}
            assert not roots & {"pymc", "pytensor", "arviz", "bambi"}, module


def test_the_checker_does_not_import_the_bounds_that_it_checks():
    for module, tree in MODULES.items():
        if module.startswith("pymc_exactbox.certificate.verify"):
            for name in imported_modules(tree):
                assert not name.startswith("pymc_exactbox.bounds.kernels"), module


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    """By an assignment, a definition, or as an attribute of `self`."""
    for node in ast.walk(tree):
        match node:
            case (
                ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.Name(id=name, ctx=ast.Store())
                | ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store())
            ):
                yield name


def used_names(tree):
    yield from (name.rpartition(".")[2] for name in imported_names(tree))
    for node in ast.walk(tree):
        match node:
            case (
                ast.Attribute(attr=name)
                | ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(value=name), *_])
            ):
                yield name


def trespasses(modules):
    """For each module, the private names that it uses and that only others define."""
    own = {module: set(filter(is_private, defined_names(tree))) for module, tree in modules.items()}
    private = set().union(*own.values())
    found = {m: set(used_names(tree)) & private - own[m] for m, tree in modules.items()}
    return {module: names for module, names in found.items() if names}


def test_no_module_uses_the_private_names_of_another():
    assert trespasses(MODULES) == {}


def test_the_search_for_private_names_finds_them():
    owner = "_LIMIT = 1\nclass Owner:\n def _hide(self, other): self._kept = other._kept"
    user = "from owner import _LIMIT\nthing._kept, getattr(thing, '_hide'), thing.__doc__"
    found = trespasses({"owner": ast.parse(owner), "user": ast.parse(user)})
    assert found == {"user": {"_LIMIT", "_kept", "_hide"}}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_the_test_folders_mirror_the_source():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("*.py")}

    tests, source = folders(Path(__file__).parent), folders(PACKAGE)
    assert {folder for folder in source if len(folder.parts) == 1} <= tests <= source
