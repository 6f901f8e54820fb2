"""Imports run one way, as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_version", "_schema", "_runtime", "_numerics", "_physics", "physics", "_io", "_inputs"),
    *(
        "_model",
        "_inference",
        "_results",
        "_catalog",
        "_budget",
        "_lookup",
        "_forward",
        "_plot",
        "plot",
        "_ppl",
        "ppl",
        "compat",
    ),
    *("_compare", "_api", "_cli", "__main__", "__init__"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "wdjax").rglob("*.py")
}


def imported(module):
    """Dotted names, from inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    names = (name if name in MODULES else name.rpartition(".")[0] for name in imported(module))
    return {name for name in names if name in MODULES}


def within(*layers):
    found = [module for module in MODULES if layer_of(module) in layers]
    assert found
    return found


def layer_of(module):
    return module.split(".")[1]


def test_nothing_imports_from_above():
    upward = [
        (module, name)
        for module in MODULES
        for name in own_imports(module)
        if LAYERS.index(layer_of(name)) > LAYERS.index(layer_of(module))
    ]
    assert upward == []


def test_there_is_no_cycle():
    graph = {module: own_imports(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_module_uses_anothers_underscored_names():
    used = []
    for module, text in MODULES.items():
        names = [name.rpartition(".")[2] for name in imported(module) if name not in MODULES]
        names += [
            node.attr
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
        ]
        of_tuples = ("_replace", "_asdict", "_fields", "_field_defaults", "_make")
        used += [(module, n) for n in names if re.match("_[^_]", n) and n not in of_tuples]
    assert used == []


def test_the_plumbing_knows_no_astronomy():
    for module in within("_runtime", "_numerics"):
        assert {layer_of(name) for name in own_imports(module)} <= {"_runtime", "_numerics"}
        code = MODULES[module].replace("nothing of stars", "").replace("mass matrix", "")
        assert not re.findall(r"(?i)\b(?:stars?|teff|logg|dwarfs?|ifmr|mass|ages?)\b", code)


@pytest.mark.parametrize(
    ("layers", "libraries"),
    [
        (["_schema"], {"jax", "numpy"}),
        (["_io", "_inputs"], {"jax"}),
        (["_physics", "_model", "_inference"], {"astropy", "xarray", "arviz"}),
    ],
)
def test_libraries_stay_in_their_layers(layers, libraries):
    used = {name.partition(".")[0] for module in within(*layers) for name in imported(module)}
    assert not used & libraries
