"""Every operator, by its declaration, on arrays that are unusual in form or in value."""

import numpy as np
import pytest

import gpuops
from gpuops.conformance.cases import Case, cases
from gpuops.conformance.comparison import difference, on_host
from gpuops.core.dtypes import NAMES
from gpuops.operators.declaration.record import OPERATORS

import definitions
from support import assert_same

every_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def small_case(operator, shape=(6, 7), axes=None, dtype=None):
    """A generated case's arguments, for planar images of another shape."""
    usual = (case for seed in range(40) for case in cases(operator, seed=seed))
    case = next(
        c
        for c in usual
        if len(c.arguments["axes"] or c.image.shape) == 2
        and c.arguments.get("axis", 0) == 0
        and (dtype is None or c.image.dtype == dtype)
    )
    channels = (3,) * ("channel_axis" in case.arguments)
    images = {name: np.resize(case.arguments[name], (*shape, *channels)) for name in case.images}
    axes = tuple(range(len(shape))) if channels and axes is None else axes
    moved = {"axis": axes[0]} if axes and "axis" in case.arguments else {}
    if operator.name == "crop":  # its box must fit the least of images
        moved = {"start": 0, "shape": 1}
    if operator.name == "match_template":
        moved = {"template": [[1, 3]] if min(shape) > 1 else [[1]]}
    return Case(operator, case.arguments | images | moved | {"axes": axes})


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def misaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = (
    np.asfortranarray,
    lambda a: np.flip(np.flip(a).copy()),
    lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    lambda a: a.astype(a.dtype.newbyteorder(">")),
    read_only,
    misaligned,
)


@every_operator
def test_layouts_give_the_result_of_a_clean_copy(backend, operator, tmp_path):
    case = small_case(operator)
    before, expected = case.image.copy(), on_host(case.run())

    def mapped(array):
        path = tmp_path / f"{id(array)}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    for layout in (*LAYOUTS, mapped):
        assert difference(case, on_host(case.run(layout)), expected) is None
    assert_same(case.image, before)
    assert not any(np.shares_memory(part, case.image) for part in expected)

    def repeated(array):
        return np.broadcast_to(array[:1], array.shape)

    assert (
        difference(
            case, on_host(case.run(repeated)), on_host(case.run(lambda a: repeated(a).copy()))
        )
        is None
    )


@every_operator
def test_lists_are_arrays(operator):
    case = small_case(operator, dtype=np.uint8)
    if "value_range" in case.arguments:  # which a list of integers does not tell
        case.arguments["value_range"] = (0, 255)
    expected = on_host(case.run(lambda array: np.array(array.tolist())))
    assert difference(case, on_host(case.run(np.ndarray.tolist)), expected) is None


@every_operator
def test_a_batch_equals_a_loop(backend, operator):
    case = small_case(operator, (6, 3, 7), (0, 2))
    whole = case.run()
    for index in range(3):
        images = {name: case.arguments[name][:, index] for name in case.images}
        alone = Case(operator, case.arguments | images | {"axes": (0, 1)})
        if operator.drops_axis:
            found = [whole[index]]
        elif operator.result == "table":
            found = [column[whole["image"] == index] for column in list(whole.values())[1:]]
        elif operator.result in ("image", "images"):
            found = [part.take(index, 1 + operator.adds_first_axis) for part in on_host(whole)]
        elif operator is OPERATORS["find_peaks"]:
            found = [whole[whole[:, 1] == index][:, ::2]]
        else:
            found = on_host(
                (whole[0][index], whole[1]) if isinstance(whole, tuple) else whole[index]
            )
        assert difference(alone, found, on_host(alone.run())) is None


@every_operator
@pytest.mark.parametrize(
    ("shape", "axes"), [((0, 5), None), ((0, 4, 5), (1, 2)), ((2, 4, 0), (1, 2))]
)
def test_empty_arrays_give_empty_results(backend, operator, shape, axes):
    if operator.drops_axis and axes is None:
        with pytest.raises(ValueError, match="nothing to project"):
            small_case(operator, shape, axes).run()
        return
    found = small_case(operator, shape, axes).run()
    if operator.result in ("image", "images"):
        usual = on_host(small_case(operator, (2, 4, 5), (1, 2)).run())
        assert [(part.size, part.dtype) for part in on_host(found)] == [
            (0, part.dtype) for part in usual
        ]
    elif operator.result == "measure":
        assert np.shape(found) == (shape[:1] if axes else ()) + np.shape(small_case(operator).run())
    else:
        counted = found[0] if operator is OPERATORS["histogram"] else found
        assert not any(part.any() for part in on_host(counted))


@every_operator
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 1)])
def test_images_of_one_pixel_or_one_line(kernels, operator, shape):
    case = small_case(operator, shape)
    found = on_host(case.run())
    with gpuops.use_backend("numpy", kernels=False):
        assert difference(case, found, on_host(case.run())) is None


@every_operator
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(kernels, operator, value):
    if operator.needs_integers:
        with pytest.raises(TypeError, match="integers"):
            small_case(operator).run(lambda a: np.full(a.shape, value))
        return
    case = small_case(operator, (9, 10), dtype=np.float32)
    case.image[4, 5] = value
    floods = operator.takes == "levels" or operator.name in ("geodesic_distance", "split_objects")
    if np.isnan(value) and floods:
        with pytest.raises(
            ValueError, match=f"{operator.name}: {operator.positional[0]} holds NaN"
        ):
            case.run()
        return
    found = on_host(case.run())
    with gpuops.use_backend("numpy", kernels=False):
        assert difference(case, found, on_host(case.run())) is None


def rising_extremes(dtype):
    if dtype.kind == "f":
        info = np.finfo(dtype)
        above_zero = [
            info.smallest_subnormal,
            2 * info.smallest_subnormal,
            info.tiny,
            info.max,
            np.inf,
        ]
        return np.array([*(-v for v in reversed(above_zero)), 0, *above_zero], dtype)
    info = np.iinfo(dtype)
    return np.array(
        sorted(
            {info.min, info.min + 1, 0, 1, info.max // 2, info.max // 2 + 1, info.max - 1, info.max}
        ),
        dtype,
    )


SELECTING = {
    "median": lambda a: gpuops.median_filter(a, 3),
    "large median": lambda a: gpuops.median_filter(a, 9, mode="ignore"),
    "closing": lambda a: gpuops.closing(a, 9),
    "area": lambda a: gpuops.area_opening(a, 5),
    "ceiling": lambda a: gpuops.lulu.smooth(a, 5),
    "winsor": lambda a: gpuops.lulu.smooth(a, 1, method="winsor"),
}


@pytest.mark.parametrize(
    "dtype",
    [
        name if name == "float32" else pytest.param(name, marks=pytest.mark.full)
        for name in NAMES[1:]
    ],
)
def test_selection_is_exact_at_the_extremes_and_for_subnormals(backend, dtype):
    levels = rising_extremes(np.dtype(dtype))
    ranks = np.random.default_rng(0).integers(0, len(levels), (14, 15)).astype(np.uint8)
    image = levels[ranks]
    image[::2] = np.where(image[::2] == 0, -image[::2], image[::2])  # both zeros
    for select in SELECTING.values():
        with gpuops.use_backend("numpy", kernels=False):
            expected = levels[select(ranks)]
        assert_same(select(image), expected)
    assert_same(
        gpuops.non_maximum_suppression(image),
        definitions.suppression(image, np.ones((3, 3), bool), "ignore"),
    )
    assert_same(gpuops.label(image) > 0, image != 0)
    assert_same(gpuops.binarize(image, 0), image > 0)


@every_operator
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda a: a.astype(complex), "complex128"),
        (lambda a: a.astype(object), "object"),
        (np.ma.array, "masked"),
        (lambda a: "photo.png", "must be an array"),
    ],
)
def test_unsuitable_arrays_are_refused_by_name(operator, spoil, cause):
    with pytest.raises(TypeError, match=f"{operator.name}: .*{cause}"):
        small_case(operator).run(spoil)


@every_operator
def test_each_bad_parameter_is_refused_by_name(backend, operator):
    case = small_case(operator)
    for name in operator.signature.parameters.keys() - {
        operator.positional[0],
        *operator.extra_inputs,
    }:
        for bad in ("nonsense", {}, 1j, *[np.nan] * (name != "cval")):
            rivals = {"size", "footprint", "structure", "radius"}
            rivals |= {"weights"} if "size" in operator.defaults else set()
            kept = {k: v for k, v in case.arguments.items() if not (name in rivals and k in rivals)}
            with pytest.raises((TypeError, ValueError), match=f"^{operator.name}: .*{name}"):
                Case(operator, kept | {name: bad}).run()


@pytest.mark.parametrize(
    "operator", [o for o in OPERATORS.values() if o.planar], ids=lambda o: o.name
)
def test_planar_operators_name_axes(operator):
    with pytest.raises(ValueError, match="planar.*axes="):
        small_case(operator, (3, 4, 5)).run()
