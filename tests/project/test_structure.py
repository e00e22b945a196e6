import ast
import collections
import graphlib
import inspect
import tomllib

import numpy as np
import pytest

import gpuops
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import OPERATORS

from support import ROOT

# Each may import from those before it.
LAYERS = [
    "core",
    "footprints",
    "graph",
    "backends",
    "runtime",
    "primitives",
    "operators",
    "lulu",
    "ndimage",
    "tiling",
    "pipelines",
    "io",
    "jobs",
    "files",
    "pipeline",
    "conformance",
    "benchmark",
    "cli",
    "__main__",
]
PEERS = {"scipy", "skimage", "cv2", "diplib", "cupyx", "cucim"}
MODULES = [path for path in (ROOT / "gpuops").rglob("*.py") if path != ROOT / "gpuops/__init__.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    own = [path for path in MODULES if path.relative_to(ROOT).with_suffix("").parts[1] == layer]
    assert own
    for path in own:
        for package, *rest in imports(path):
            assert package not in PEERS or (package, path.name) == ("scipy", "matrices.py"), path
            if package == "gpuops":
                assert LAYERS.index(rest[0] if rest else "cli") <= LAYERS.index(layer), (path, rest)


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_module_imports_itself_by_way_of_others():
    """Imports within functions count too."""
    names = set(map(name_of, MODULES))

    def imported(path):
        for parts in imports(path):
            found = [".".join(parts), ".".join(parts[:-1])]
            yield from [name for name in found if name in names][:1]

    graphlib.TopologicalSorter({name_of(path): set(imported(path)) for path in MODULES}).prepare()


def test_operators_know_no_backend_by_name():
    for path in (ROOT / "gpuops/operators").rglob("*.py"):
        assert not any({"cpu", "cuda"} & set(parts) for parts in imports(path)), path


def test_no_folder_is_a_heap():
    assert max(collections.Counter(path.parent for path in MODULES).values()) < 30


def test_every_module_is_in_a_layer():
    assert {path.relative_to(ROOT).with_suffix("").parts[1] for path in MODULES} == set(LAYERS)


def test_only_the_jit_imports_numba_and_llvm():
    users = {
        path for path in MODULES for name, *_ in imports(path) if name in ("numba", "llvmlite")
    }
    assert {path.parent for path in users} == {ROOT / "gpuops/backends/cpu/jit"}


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in MODULES}
    assert set(listed) == folders | {"gpuops.kernels"}


def test_no_conditional_expression_holds_another():
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.IfExp):
                count = sum(isinstance(inner, ast.IfExp) for inner in ast.walk(node))
                assert count == 1, (path, node.lineno)


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_declared_examples_run_and_give_the_declared_units(operator):
    image = np.arange(20 * 24 * 3, dtype=np.uint16).reshape(20, 24, 3).astype(np.uint8)
    image = image if operator.needs_colour else image[..., 0]
    for example in operator.examples:
        arguments = dict.fromkeys(operator.images, image) | arguments_for(
            example, Subject((20, 24), 255)
        )
        with gpuops.use_backend("numpy", kernels=False):
            result = operator.function(**arguments)
        assert (getattr(result, "dtype", None) == np.bool_) == (operator.units == "mask")


def test_operators_show_their_true_signature_and_an_example():
    for operator in OPERATORS.values():
        assert (
            inspect.signature(operator.function).parameters["axes"].kind
            is inspect.Parameter.KEYWORD_ONLY
        )
        assert f"gpuops.{operator.name}(" in operator.function.__doc__
    assert list(inspect.signature(gpuops.median_filter).parameters)[:3] == [
        "image",
        "size",
        "footprint",
    ]
