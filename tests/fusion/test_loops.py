"""Fused loops against the definitions that they were traced from, on awkward values."""

import itertools
from functools import partial

import numpy as np
import pytest

import gpuops
from gpuops.core.dtypes import NAMES
from gpuops.primitives.lengths import length
from gpuops.runtime.context import on_host
from gpuops.runtime.pointwise import pointwise

from support import assert_close, assert_same, noise, python, tied

SPECIAL = [
    0.0,
    -0.0,
    0.5,
    1.5,
    2.5,
    -0.5,
    1,
    -1,
    1e-40,
    1e-20,
    3e38,
    -3e38,
    np.inf,
    -np.inf,
    np.nan,
]


def by_definition(function, *arguments, **options):
    with gpuops.use_backend("numpy", kernels=False):
        return function(*arguments, **options)


def awkward(dtype):
    """Each integer type's limits with their neighbours, and for floats the special values."""
    limits = [
        sign * 2**bits + step
        for bits in (0, 7, 8, 15, 16, 31, 32, 63, 64)
        for sign in (1, -1)
        for step in (-1, 0, 1)
    ]
    if np.dtype(dtype).kind == "f":
        with np.errstate(over="ignore"):
            return np.array([*limits, *(n + 0.5 for n in limits), *SPECIAL, 65519, 65520]).astype(
                dtype
            )
    if dtype == "bool":
        return np.arange(70) % 3 == 0
    return np.array(
        [n for n in limits * 3 if np.iinfo(dtype).min <= n <= np.iinfo(dtype).max], dtype
    )


@pytest.mark.parametrize(
    "source", [pytest.param(name, marks=[pytest.mark.full] * (name != "float32")) for name in NAMES]
)
def test_every_cast_rounds_and_saturates_as_defined(kernels, source):
    values = awkward(source)
    if kernels == "cupy" and source == "float32":
        values = values[~((values != 0) & (abs(values) < 1e-38))]  # these become 0 there
    for dtype, count in itertools.product(NAMES, (len(values), 5)):  # in vectors, and one by one
        assert_same(
            gpuops.convert(values[-count:], dtype),
            by_definition(gpuops.convert, values[-count:], dtype),
        )


@pytest.mark.parametrize("power", [0.01, 0.45, 1, 2, 2.2, 17.3, 1e9])
def test_the_power_is_good_to_a_few_units_in_the_last_place(power):
    values = np.float32([*SPECIAL, *np.geomspace(1e-44, 3e38, 5000), *np.linspace(0, 2, 5000)])
    with np.errstate(all="ignore"):
        exact = np.copysign(np.abs(values.astype(float)) ** float(np.float32(power)), values)
        expected = exact.astype(np.float32)
    np.testing.assert_allclose(
        gpuops.gamma(values, power),
        expected,
        rtol=3e-7 * max(power, 2) if power < 99 else 0,
        atol=3e-45,
    )


@pytest.mark.parametrize("name", ["exp", "log"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exponentials_and_logarithms_are_good_to_a_few_units_in_the_last_place(name, dtype):
    values = [*SPECIAL, *np.geomspace(1e-44, 3e38, 5000), *np.linspace(-110, 95, 5000)]
    values = np.array(values, dtype)
    function = pointwise(lambda x: getattr(x.__array_namespace__(), name)(x))
    with on_host():
        assert [step.implementation for step in gpuops.explain(function, values)] == ["fused"]
        found, expected = function(values), getattr(np, name)(values.astype(float)).astype(dtype)
    np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(dtype).eps, atol=3e-45)


def test_angles_and_lengths_at_special_values():
    from gpuops.backends.cpu.fusing import FUSER
    from gpuops.graph.expressions import loops
    from gpuops.graph.expressions.tracing import trace_of

    values = np.float32([*SPECIAL, *np.random.default_rng(0).normal(size=60)])
    y, x = (grid.ravel() for grid in np.meshgrid(values, values))

    def angle(a, b):
        return a.__array_namespace__().atan2(a, b)

    for function, expected in ((angle, np.atan2), (length.__wrapped__, np.hypot)):
        trace = trace_of(function, [y, x])
        found = FUSER.store(
            loops.applied(trace.expression, "", [loops.Loop.over(y), loops.Loop.over(x)])
        )
        with np.errstate(over="ignore"):
            wanted = expected(y, x)
        wanted[np.isnan(y) | np.isnan(x)] = np.nan  # NaN spreads, even beside an infinity
        np.testing.assert_allclose(found, wanted, rtol=5e-7, atol=3e-45)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "float32"])
@pytest.mark.parametrize(
    "call",
    [
        partial(gpuops.quantize, levels=7, value_range=(-9, 99)),
        partial(gpuops.stretch_contrast, dtype="uint8", value_range=(-50, 300)),
        gpuops.equalize_histogram,
        gpuops.rgb_to_gray,
        gpuops.rgb_to_hsv,
    ],
    ids=lambda call: getattr(call, "func", call).__name__,
)
def test_plain_arithmetic_is_the_definitions_to_the_last_bit(kernels, call, dtype):
    image = noise(3, 50, 41, 3, dtype=dtype)
    if dtype == "float32":
        image[0, 0, :3, 0] = np.nan, np.inf, -np.inf
    assert_same(call(image, axes=(1, 2)), by_definition(call, image, axes=(1, 2)))


@pytest.mark.parametrize("axis", [0, 1, 2, 3])
def test_channels_on_any_axis(kernels, axis):
    image = np.moveaxis(noise(2, 9, 35, 3), -1, axis).copy()
    pipeline = gpuops.Pipeline.parse(
        f"rgb_to_hsv(channel_axis={axis}) | hsv_to_rgb(channel_axis={axis})"
    )
    assert_close(pipeline(image), image)
    assert_same(
        gpuops.rgb_to_hsv(image, channel_axis=axis),
        by_definition(gpuops.rgb_to_hsv, image, channel_axis=axis),
    )


@pytest.mark.parametrize("columns", [(), (1,), (3,), (6,)])
@pytest.mark.parametrize(
    ("dtype", "entries"),
    [("uint8", "uint8"), ("uint8", "float64"), ("uint16", "uint8"), ("int64", "bool")],
)
def test_tables(kernels, dtype, entries, columns):
    length = 256 if dtype == "uint8" else 3000
    table = (noise(length, *columns) // 30 * 50).astype(entries)
    image = np.random.default_rng(0).permutation(length).astype(dtype).reshape(4, -1)
    assert_same(gpuops.apply_lut(image, table), table[image])


@pytest.mark.parametrize("shape", [(1, 700, 900), (3, 600, 500), (900, 5, 7)])
def test_sums_are_numpys_and_do_not_depend_on_the_threads(kernels, shape):
    a, b = noise(*shape, dtype="float64"), noise(*shape, dtype="float64", seed=1)
    found = gpuops.mse(a, b, axes=(1, 2))
    assert_close(found, ((a - b) ** 2).mean(axis=(1, 2)), 1e-12)
    try:
        gpuops.set_num_threads(5)
        assert_same(gpuops.mse(a, b, axes=(1, 2)), found)
    finally:
        gpuops.set_num_threads(None)


COUNTING = """
import sys, numpy as np, gpuops
from gpuops.backends.cpu.jit import linking
compiled, compile = [], linking._compiled
linking._compiled = lambda text: compiled.append(text) or compile(text)
for power in 2, 0.3, 7:
    found = gpuops.gamma(np.full(99, 2, "float32"), power, value_range=(0, power), dtype="uint8")
    print(len(compiled), found[0], end=" ")
print("numba" in sys.modules)
"""


def test_a_new_value_or_process_compiles_nothing_and_a_damaged_file_is_made_anew(tmp_path):
    def run():
        return python("-c", COUNTING, NUMBA_CACHE_DIR=str(tmp_path)).stdout

    assert run() == "1 2 1 1 1 0 False\n"
    assert run() == "0 2 0 1 0 0 False\n"
    (file,) = tmp_path.rglob("*.code")
    file.write_bytes(file.read_bytes()[:-9])
    assert run() == "1 2 1 1 1 0 False\n"
    assert run() == "0 2 0 1 0 0 False\n"


def test_directions_in_float64_are_numpys():
    image = noise(200, 300, dtype="float64") * 10.0 ** tied(200, 300, levels=9)
    image[:20] = tied(20, 300, levels=2)
    down, right = gpuops.gradient(image)
    np.testing.assert_allclose(
        gpuops.gradient_direction(image), np.arctan2(down, right), rtol=1e-15
    )
