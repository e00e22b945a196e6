"""Laws that hold for every operator, on the cases that its declaration gives."""

import numpy as np
import pytest

from gpuops.conformance.cases import cases
from gpuops.conformance.comparison import TOLERANCE, on_host
from gpuops.core.dtypes import computed_dtype
from gpuops.operators.declaration.record import OPERATORS

from support import assert_same, halo_of

IN_PIXEL_UNITS = {"cval", "threshold", "low", "high", "offset", "depth", "sigma_range", "structure"}
IN_PIXEL_UNITS |= {"value_range", "min_height", "max_height", "h"}
NOT_IN_PIXEL_UNITS = {"attribute_opening", "attribute_closing", "attribute_thinning"}
NOT_IN_PIXEL_UNITS |= {"difference_of_gaussians"}
SQUARED = {"structure_tensor", "corner_response", "harris_corners", "mse"}
# These keep what stands out from its surroundings, in the image's own units.
RESIDUES = {"white_tophat", "black_tophat", "morphological_gradient", "subtract_background"}
FINDS_NOTHING = {"canny", "regional_maxima", "regional_minima", "clear_border", "lulu.noise_sigma"}
FINDS_NOTHING |= {"ridge_filter"}


def operators(condition):
    chosen = {name: operator for name, operator in OPERATORS.items() if condition(operator)}
    return pytest.mark.parametrize("operator", chosen.values(), ids=chosen)


def takes_tones(operator):
    return operator.takes in ("tones", "levels", "colours")


def plain_cases(operator, dtype="float32", seeds=range(3)):
    """With whole values that every dtype holds, and no `dtype=`."""
    for case in (case for seed in seeds for case in cases(operator, seed=seed)):
        random = np.random.default_rng(case.image.size)
        names = [
            name for name in case.images if operator.images[name] in ("tones", "levels", "colours")
        ]
        images = {name: random.integers(1, 120, case.image.shape).astype(dtype) for name in names}
        fixed = {
            "dtype": None if "dtype" in operator.defaults else "float64",
            "value_range": (0, 127),
            "by_value": False,
        }
        yield changed(case, **images, **{k: v for k, v in fixed.items() if k in case.arguments})


def changed(case, **arguments):
    return case._replace(arguments=case.arguments | arguments)


def with_image(case, image):
    return changed(case, **{case.operator.positional[0]: image})


def on_a_constant(case):
    """What the definition gives: "constant", "zero", or None if that is not simple."""
    operator, given = case.operator, case.arguments
    if "weights" in given or "structure" in given or operator.name == "rgb_to_hsv":
        return None
    is_derivative = ("sigma" in given and np.any(given.get("order", 0))) or given.get(
        "band"
    ) == "high"
    if (
        is_derivative
        or operator.units in ("responses", "angles")
        or operator.name in RESIDUES | FINDS_NOTHING
    ):
        return "zero"
    if operator.name in ("pulse_filter", "directional_non_maximum_suppression"):
        return None
    is_tone_curve = {"value_range", "high"} & given.keys() or given.get("method") == "sum"
    return "constant" if operator.units == "tones" and not is_tone_curve else None


@operators(lambda each: takes_tones(each) and each.result in ("image", "images", "measure"))
def test_a_constant_stays_or_gives_no_response(backend, operator):
    for number, case in enumerate(plain_cases(operator)):
        level = np.float32((100.1, 65535, 0.37)[number % 3])
        names = [name for name in case.images if operator.images[name] not in ("mask", "labels")]
        flat = {name: np.full(case.image.shape, level) for name in names if name != "markers"}
        case = changed(case, **flat, **{"cval": float(level)} if "cval" in case.arguments else {})
        for found in on_host(case.run()):
            if on_a_constant(case) == "zero":
                assert not found.any(), case
            elif on_a_constant(case) == "constant":
                error = 0 if operator.values == "exact" else 2e-6
                np.testing.assert_allclose(found, level, rtol=error, err_msg=repr(case))


def decides(operator):
    is_decision = operator.units in ("mask", "labels", "coordinates", "counts")
    is_exact = operator.values == "exact" and operator.units != "picture"  # bytes are not stretched
    return takes_tones(operator) and (is_decision or is_exact)


@pytest.mark.full
@operators(decides)
def test_the_same_values_in_any_dtype_give_the_same_decision(backend, operator):
    dtypes = ("int8", "uint16", "int32", "uint64", "float16", "float32", "float64")
    for number, case in enumerate(plain_cases(operator, "uint8", range(4))):
        expected = on_host(case.run())
        for dtype in (dtypes[number % 7], "float32"):
            tones = [name for name in case.images if case.arguments[name].dtype == np.uint8]
            other = changed(case, **{name: case.arguments[name].astype(dtype) for name in tones})
            for ours, theirs in zip(on_host(other.run()), expected, strict=True):
                assert np.array_equal(ours, theirs), other


def scaled(case, factor):
    operator = case.operator
    tones = [
        name for name in case.images if operator.images[name] in ("tones", "levels", "colours")
    ]
    changes = {name: case.arguments[name] * factor for name in tones}
    settings = {**operator.defaults, **case.arguments}
    for name in IN_PIXEL_UNITS & settings.keys() - operator.per_image.keys():
        is_number = settings[name] is not None and not isinstance(settings[name], str)
        if (is_number and operator.name not in NOT_IN_PIXEL_UNITS) or name == "cval":
            changes[name] = (np.asarray(settings[name]) * factor).tolist()
    if operator.name == "denoise_tv":
        changes["weight"] = settings["weight"] * factor
    if operator.name == "subtract_background":
        changes["radius"] = settings["radius"] / factor
    return changed(case, **changes)


def degree(case):
    """By which power of the image's scale its result grows."""
    if case.operator.name in SQUARED:
        return 4 if case.arguments.get("method") == "harris" else 2
    return int(
        case.operator.units in ("tones", "responses") or case.arguments.get("method") == "sato"
    )


@operators(lambda each: takes_tones(each) and each.result in ("image", "images", "measure"))
def test_scaling_by_a_power_of_two_scales_or_keeps_the_result(backend, operator):
    for number, case in enumerate(plain_cases(operator)):
        # A square of 2**80 is beyond float32.
        power = (80, -80)[number % 2] // max(degree(case), 1)
        if operator.name == "subtract_background":
            power //= 5  # the limits of its radius allow no more
        found = on_host(scaled(case, 2.0**power).run())
        for ours, plain in zip(found, on_host(case.run()), strict=True):
            factor = 2.0 ** (power * degree(case))
            if operator.name == "rgb_to_hsv":
                factor = [1, 1, 2.0**power]
            if operator.values == "computed":
                error = TOLERANCE[computed_dtype(ours.dtype)] * np.abs(plain).max()
                np.testing.assert_allclose(
                    ours / np.float64(factor), plain, 0, error, err_msg=repr(case)
                )
            else:
                assert np.array_equal(ours / np.float64(factor), plain), case


@operators(lambda each: takes_tones(each) and each.result != "measure" and not each.drops_axis)
def test_a_pixel_changes_nothing_beyond_the_halo(backend, operator):
    for number, case in enumerate(plain_cases(operator)):
        reach = halo_of(case)
        if reach is None:
            continue
        image, place = case.image.copy(), tuple(side // 2 for side in case.image.shape)
        image[place] = (-3.4e38, 1e12, 3.4e38)[number % 3]
        # The pixel is as far from the border as can be, so its copies outside are no nearer.
        near = [
            slice(max(at - reach[axis], 0), at + reach[axis] + 1) for axis, at in enumerate(place)
        ]
        near = tuple(near[:-1] if "channel_axis" in case.arguments else near)
        near = (slice(None),) * operator.adds_first_axis + near
        results = on_host(with_image(case, image).run()), on_host(case.run())
        for ours, plain in zip(*results, strict=True):
            ours[near] = plain[near]
            assert_same(ours, plain)
