import ast
import inspect

import pytest

import gpuops
from gpuops.operators.declaration import OPERATORS

from support import ROOT

# Each may import from those before it.
LAYERS = [
    "core",
    "footprints",
    "backends",
    "primitives",
    "operators",
    "lulu",
    "conformance",
    "batch",
    "showcase",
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
            assert package not in PEERS, path
            if package == "gpuops":
                assert LAYERS.index(rest[0] if rest else "cli") <= LAYERS.index(layer), (path, rest)


def test_every_module_is_in_a_layer():
    assert {path.relative_to(ROOT).with_suffix("").parts[1] for path in MODULES} == set(LAYERS)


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
