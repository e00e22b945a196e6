"""Every public function has a whole numpydoc docstring, whose example runs."""

import doctest
import functools
import inspect
import re
import typing

import numpy as np
import pytest
import scipy.ndimage

import gpuops
from gpuops.core.docstrings import Shared, completed, entries, sections

from support import ROOT, python

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gpuops, gpuops.lulu, gpuops.footprints, gpuops.ndimage)
    for name in module.__all__
}
PUBLIC |= {
    f"gpuops.{kind.__name__}.{name}": method
    for kind in (gpuops.Pipeline, gpuops.Pulses, gpuops.ComponentTree)
    for name, method in inspect.getmembers(kind, callable)
    if not name.startswith("_")
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isroutine(value)]


def choices_of(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [each for part in typing.get_args(annotation) for each in choices_of(part)]


def resolved(name):
    first, *rest = name.split(".")
    start = {"gpuops": gpuops, "scipy": scipy}.get(first) or getattr(gpuops, first)
    return functools.reduce(getattr, rest, start)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_section_or_parameter_is_missing(name):
    function = PUBLIC[name]
    found = sections(function.__doc__)
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    assert list(found) == [
        "",
        *["Parameters"] * bool(parameters),
        "Returns",
        "See Also",
        "Examples",
    ]
    heads = list(entries(found.get("Parameters", "")))
    assert [head.partition(" : ")[0].lstrip("*") for head in heads] == [p.name for p in parameters]
    for head, parameter in zip(heads, parameters, strict=True):
        assert all(str(choice) in head for choice in choices_of(parameter.annotation))
    assert len(entries(found["Returns"])) == 1
    assert all(callable(resolved(other)) for other in found["See Also"].split(", "))
    assert re.search(rf"\b{function.__name__}\b", found["Examples"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_source_explains_no_parameter_that_has_gone(name):
    body = inspect.unwrap(PUBLIC[name])
    explained = re.findall(r"^\**(\w+)", sections(body.__doc__).get("Parameters", ""), re.M)
    assert set(explained) <= set(inspect.signature(body).parameters)


@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in ("_factories", "_loaded"):
        registry = gpuops.backends.registry
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))
    names = {"gpuops": gpuops, "ndimage": gpuops.ndimage, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with np.errstate(invalid="ignore"):  # SciPy's variance divides by the count of label 0
        failed = doctest.DocTestRunner().run(example).failed
    gpuops.io.file_formats.registered.pop("text", None)
    assert failed == 0


def test_only_the_choices_that_a_function_takes_are_listed():
    def blur(image, mode: typing.Literal["wrap", "nearest"] = "wrap", unknown=0):
        """Blur.

        Parameters
        ----------
        image : array
            What to blur.
        """

    shared = {"mode": Shared("The border:", choices={"wrap": "around", "ignore": "nothing"})}
    assert sections(completed(blur, shared))["Parameters"].splitlines() == [
        "image : array",
        "    What to blur.",
        'mode : {"wrap", "nearest"}, default "wrap"',
        "    The border:",
        "",
        '    - "wrap": around',
    ]


def test_the_package_works_without_docstrings():
    code = "import gpuops; print(gpuops.erosion([3, 1, 2], 3))"
    assert python("-OO", "-B", "-c", code).stdout == "[1 1 1]\n"


@pytest.mark.full
def test_a_type_checker_knows_what_a_result_has(tmp_path):
    program = tmp_path / "program.py"
    lines = ["import gpuops", "result = gpuops.median_filter([1, 2], 3)"]
    program.write_text("\n".join([*lines, "result.get()", "result.shape.upper()"]))
    found = python("-m", "mypy", program, "--cache-dir", tmp_path, check=False, cwd=ROOT).stdout
    assert re.findall(r"program.py:(\d): error", found) == ["4"]
