import functools
import typing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuops
from gpuops import lulu
from gpuops.lulu.methods import Method

import definitions as plain
from support import assert_same, photo, small_images, tied

sizes = st.integers(0, 7)


def between(image, a, b):
    return np.median([image, a, b], axis=0).astype(image.dtype)


def by_definition(method, f, n, *setting):
    ul, lu = (plain.composed(f, n, order, *setting) for order in ("ul", "lu"))
    orders = {
        "ceiling": ["lu"],
        "floor": ["ul"],
        "alternating_lu": ["lu", "ul"],
        "alternating_ul": ["ul", "lu"],
    }
    if method in orders:
        return plain.recursive(f, n, orders[method], *setting)
    if method == "bounded":
        return between(f, *(by_definition(m, f, n, *setting) for m in ("floor", "ceiling")))
    if method.endswith("recursive"):
        result = f
        for k in range(1, n + 1):
            bounds = (by_definition(m, f, k, *setting) for m in ("floor", "ceiling"))
            result = (
                by_definition("winsor", result, k, *setting)
                if "winsor" in method
                else between(result, *bounds)
            )
        return result
    if method == "median":
        steps = np.abs(np.indices((2 * n + 1,) * f.ndim) - n).sum(axis=0) <= setting[0] * n
        return plain.rank_filter(
            f, steps.sum() // 2, steps, "ignore" if setting[1] is None else "constant", setting[1]
        )
    return {
        "lu": lu,
        "ul": ul,
        "average": (lu + ul) / 2,
        "replace": np.where((ul <= f) & (f <= lu), f, (lu + ul) / 2),
        "winsor": between(f, ul, lu),
        "balanced": plain.upper(f, n, *setting) + plain.lower(f, n, *setting) - f,
    }[method]


@pytest.mark.parametrize("method", sorted(set(typing.get_args(Method)) - {"average_limit"}))
@pytest.mark.parametrize(
    ("shape", "connectivity", "cval", "n"),
    [
        ((40,), 1, None, 5),
        ((25,), 1, 2, 3),
        ((8, 9), 1, None, 6),
        ((7, 6), 2, 3, 5),
        ((3, 4, 5), 2, None, 2),
    ],
)
def test_methods_follow_the_definition(kernels, shape, connectivity, cval, n, method):
    image = tied(*shape, levels=7).astype(np.int32)
    border = {} if cval is None else {"mode": "constant", "cval": cval}
    found = lulu.smooth(image, n, method=method, connectivity=connectivity, **border)
    assert_same(found, by_definition(method, image, n, connectivity, cval))


def test_worked_example(every_backend):
    f = np.uint8([2, 7, 3, 0, 2, 5, 1])
    assert lulu.lower(f, 1).tolist() == [2, 3, 3, 0, 2, 2, 1]
    assert lulu.upper(f, 1).tolist() == [7, 7, 3, 2, 2, 5, 5]
    assert lulu.lower(f, 2).tolist() == [2, 2, 2, 0, 1, 1, 1]
    assert lulu.smooth(f, 1, method="ul").tolist() == [3, 3, 3, 2, 2, 2, 2]


def test_average_limit_has_settled(backend):
    settled = lulu.smooth(tied(9, 9).astype(np.float32), 2, method="average_limit")
    np.testing.assert_allclose(lulu.smooth(settled, 2, method="average"), settled, atol=1e-6)


@pytest.mark.parametrize("method", ["ceiling", "lu", "bounded_recursive"])
def test_auto_stops_at_the_first_step_that_removes_little(kernels, method):
    batch = np.stack(
        [photo("coins", 30, 30), tied(30, 30, levels=255), np.zeros((30, 30), np.uint8)]
    )
    for image, found in zip(
        batch, lulu.smooth(batch, "auto", method=method, tolerance=0.03, axes=(1, 2)), strict=True
    ):
        results = [lulu.smooth(image, n, method=method) for n in range(10)]
        left = [gpuops.total_variation(result) for result in results]
        n = next(n for n in range(1, 10) if left[n - 1] - left[n] < 0.03 * left[0] or not left[0])
        assert_same(found, results[n])


def test_recursive_smoothers_take_one_pass_on_the_cpu():
    assert [step[:3] for step in gpuops.explain(lulu.smooth, photo(), 500)] == [
        ("peel", "numpy", "kernel")
    ]


@pytest.mark.parametrize(
    ("shape", "connectivity"), [((200_000,), 1), ((450, 450), 1), ((450, 450), 2)]
)
def test_noise_sigma(kernels, shape, connectivity):
    noise = np.random.default_rng(0).normal(100, 4, shape).astype(np.float32)
    assert lulu.noise_sigma(noise, connectivity=connectivity) == pytest.approx(4, rel=0.03)


def apply(name, image, n):
    return (
        getattr(lulu, name)(image, n)
        if name in ("lower", "upper")
        else lulu.smooth(image, n, method=name)
    )


separators = pytest.mark.parametrize("name", ["lower", "upper", "lu", "ul", "ceiling", "floor"])


@separators
@given(small_images(), sizes)
def test_idempotent_and_co_idempotent(name, f, n):
    smoothed = apply(name, f, n)
    assert_same(apply(name, smoothed, n), smoothed)
    if n < f.size:  # from then on the image as a whole counts, and no residual maps to 0
        assert np.ptp(apply(name, f - smoothed, n)) == 0


@separators
@given(small_images(), sizes)
def test_neighbours_keep_their_order_and_variation_splits(name, f, n):
    smoothed = apply(name, f, n)
    for axis in range(f.ndim):
        before, after = np.diff(f, axis=axis), np.diff(smoothed, axis=axis)
        assert ((after == 0) | (np.sign(after) == np.sign(before))).all()
    assert gpuops.total_variation(f) == gpuops.total_variation(smoothed) + gpuops.total_variation(
        f - smoothed
    )


@given(small_images(), sizes)
def test_duality_and_absorption(f, n):
    for one, dual in (("lower", "upper"), ("lu", "ul"), ("ceiling", "floor")):
        assert_same(apply(one, f, n), -apply(dual, -f, n))
    assert_same(apply("lu", lulu.lower(f, n), n), apply("ul", f, n))
    assert_same(apply("ul", lulu.upper(f, n), n), apply("lu", f, n))


@given(small_images(), sizes)
def test_order(f, n):
    names = ("lower", "ul", *(("floor", "ceiling") if f.ndim == 1 else ()), "lu", "upper")
    assert (np.diff([apply(name, f, n) for name in names], axis=0) >= 0).all()


@given(small_images(max_dims=1), sizes)
def test_median_of_a_signal_lies_between_ul_and_lu(f, n):
    ul, median, lu = (lulu.smooth(f, n, method=m, mode="constant") for m in ("ul", "median", "lu"))
    assert (ul <= median).all() and (median <= lu).all()


def test_median_of_an_image_need_not():
    line = np.pad(np.ones((1, 9), np.uint8), 3)
    assert (lulu.smooth(line, 1, method="median") < lulu.smooth(line, 1, method="ul")).any()


@given(small_images(), sizes)
def test_monotone_means_unchanged(f, n):
    assert lulu.is_monotone(f, n) == (
        np.array_equal(plain.lower(f, n), f) and np.array_equal(plain.upper(f, n), f)
    )
    assert lulu.is_monotone(lulu.smooth(f, n), n)


@pytest.mark.parametrize("n", [70, 200, 900])
@pytest.mark.parametrize("cval", [None, 3])
def test_large_sizes_go_on_from_the_small_ones(kernels, n, cval):
    image = photo(rows=50, columns=60) // 16
    border = {} if cval is None else {"mode": "constant", "cval": cval}
    expected = image
    with gpuops.use_backend("numpy"):
        for size in range(1, n + 1):
            expected = gpuops.lulu.lower(
                gpuops.lulu.upper(expected, size, **border), size, **border
            )
    assert_same(gpuops.lulu.smooth(image, n, **border), expected)


@pytest.mark.parametrize("mode", ["nearest", "wrap"])
@pytest.mark.parametrize("n", [1, 2, 5, 30])
def test_replicated_and_joined_ends_are_those_of_an_endless_signal(backend, mode, n):
    signals, reach = tied(6, 17, levels=9), 2 * n * (n + 1)
    endless = np.pad(signals, ((0, 0), (reach, reach)), {"nearest": "edge"}.get(mode, mode))
    methods = "ceiling", "floor", "lu", "alternating_ul", "winsor_recursive", "balanced", "median"
    smoothers = [functools.partial(lulu.smooth, method=method) for method in methods]
    for smoother in (lulu.lower, lulu.upper, *smoothers):
        expected = smoother(endless, n, axes=1)[:, reach:-reach]
        assert_same(smoother(signals, n, axes=1, mode=mode), expected)


def test_images_have_no_ends_to_replicate_or_join():
    with pytest.raises(ValueError, match="lulu.lower: mode='wrap' is for signals"):
        lulu.lower(tied(5, 5), 2, mode="wrap")
