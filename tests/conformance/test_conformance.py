import inspect
import re

import numpy as np
import pytest

import gpuops
from gpuops.backends import registry
from gpuops.conformance import suite
from gpuops.operators.declaration.record import OPERATORS, declaration_of
from gpuops.runtime.operations import PRIMITIVES

NOT_OPERATORS = {
    "available_backends", "explain", "get_num_threads", "register_backend", "set_backend",
    "set_num_threads", "use_backend", "cdf", "limit_cdf", "simulate_cdf", "plot_bands",
    "plot_spectra", "plot_transform", "filter_matrix", "compile", "read", "write", "fill_polygons",
    "register_format",
}  # fmt: skip
every_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
quick_and_full = pytest.mark.parametrize(
    "full", [False, pytest.param(True, marks=pytest.mark.full)], ids=["quick", "all"]
)


def assert_conforms(operator, targets, full):
    for verdict in suite.check(operator, targets, full).values():
        assert verdict.cases and not verdict.failures, "\n".join(verdict.failures)


@every_operator
@quick_and_full
def test_numpy_and_the_strict_array_api(operator, full):
    assert_conforms(operator, ["numpy", suite.STRICT], full)


@every_operator
@pytest.mark.full
def test_cupy(cupy, operator):
    assert_conforms(operator, ["cupy"], full=True)


def test_every_public_operator_is_in_the_matrix():
    public = [getattr(module, name) for module in (gpuops, gpuops.lulu) for name in module.__all__]
    functions = [f for f in public if inspect.isfunction(f) and f.__name__ not in NOT_OPERATORS]
    assert {declaration_of(function) for function in functions} == set(OPERATORS.values())


def test_every_primitive_has_its_kernels(cupy):
    assert set(PRIMITIVES) - set(registry.get_backend("numpy").kernels) == {
        "between_modes",
        "count_in_bins",
        "list_runs",
        "measure_regions",
        "split_bins",
    }
    without_kernel = set(PRIMITIVES) - set(registry.get_backend("cupy").kernels)
    assert without_kernel == {
        "clipped_shares",
        "combine_rows",
        "correlate_by_fft",
        "correlate_circularly",
        "count_up_to",
        "distance_to_others",
        "first_of_peaks",
        "measure_regions",
        "nearest_kept",
        "order_links",
        "paint",
        "quantiles",
        "scale_spectrum",
        "trace_contours",
        "weigh_rows",
    }
    assert all(PRIMITIVES[name].composed for name in without_kernel)


def off_by_one_at_the_end(result):
    result.flat[-1] = result.flat[-1] != 1
    return result


def decline(result):
    raise gpuops.Decline("not today")


@pytest.mark.parametrize(
    ("name", "primitive", "spoil", "finding"),
    [
        ("median_filter", "rank", off_by_one_at_the_end, "1 of .* values differ"),
        (
            "gaussian_filter",
            "correlate_separable",
            lambda result: result * (1 + 1e-3),
            "values differ",
        ),
        ("gaussian_filter", "correlate_separable", lambda result: result * np.nan, "nan should be"),
        ("label", "label", lambda result: result.astype(np.int64), "int64.* in place of"),
        ("canny", "gradient_ridges", np.flip, "values differ"),
        ("area_opening", "area_filter", decline, "fell back.*not today"),
    ],
)
def test_a_planted_fault_is_found(monkeypatch, name, primitive, spoil, finding):
    kernels = dict(registry.get_backend("numpy").kernels)
    right = kernels[primitive]
    planted = gpuops.Backend(
        "planted", kernels | {primitive: lambda *arguments: spoil(right(*arguments))}
    )
    planted.is_complete = True
    monkeypatch.setitem(registry._loaded, "planted", planted)
    verdicts = (
        suite.check(OPERATORS[name], ["planted"], seed=seed)["planted"] for seed in range(8)
    )
    assert any(re.search(finding, failure) for verdict in verdicts for failure in verdict.failures)
