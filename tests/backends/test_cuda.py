"""Every CUDA kernel runs, agrees with the portable definition, and compiles for real GPUs."""

import itertools
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import gpuops

from compilers import Compiler
from support import ROOT, assert_close, assert_same, noise, photo

BYTES, FLOATS = noise(2, 37, 70, dtype="uint8"), noise(2, 37, 70)
AXES = (1, 2)


def labelled_in_tiles(mask):
    backend = "numpy" if isinstance(mask, np.ndarray) else "cupy"
    out, on_host = np.zeros_like(mask, np.int32), mask if backend == "numpy" else mask.get()
    with gpuops.use_backend(backend):
        return gpuops.Pipeline(gpuops.label).map(on_host, out=out, memory_limit="40kB")


# By the kernels that each call launches.
CALLS = {
    "select_by_network select_by_planes": partial(gpuops.median_filter, size=3, mode="ignore"),
    "gather_tiles select_by_sliding": partial(gpuops.median_filter, size=(35, 40)),
    "count_digits move_by_digit bin_by_order": lambda a, axes: gpuops.rank_filter(
        gpuops.convert(a, "float32"), 9, (33, 34), axes=axes
    ),
    "mark_pieces": lambda a, axes: gpuops.distance_transform(a.reshape(len(a), -1) > 0, axes=1),
    "sweep_columns sweep_rows keep_unbeaten": partial(gpuops.non_maximum_suppression, size=11),
    "long_maximum": partial(gpuops.erosion, size=(130, 1)),
    "pack_mask dilate_words unpack_mask": lambda a, axes: gpuops.opening(a > 9, 5, axes=axes),
    "pool_variances": partial(gpuops.local_deviation, footprint=gpuops.footprints.disk(2)),
    "slide_entropy": lambda a, axes: gpuops.local_entropy(gpuops.convert(a, "uint8"), 4, axes=axes),
    "slide_commonest": lambda a, axes: gpuops.mode_filter(gpuops.convert(a, "int32"), 3, axes=axes),
    "weighted_median": partial(gpuops.median_filter, weights=[[1, 3, 1]]),
    "pad_samples patch_means": partial(gpuops.non_local_means, h=40, patch=3, search=3),
    "chambolle_round": partial(gpuops.denoise_tv, weight=9, iterations=3),
    "compose_pieces follow_pieces": lambda a, axes: gpuops.exponential_smooth(
        gpuops.recursive_median(a, 3, axes=axes), 0.9, axes=axes
    ),
    "sweep_planes": partial(gpuops.gaussian_filter, sigma=1.5),
    "turn_planes long_sum": partial(gpuops.gaussian_filter, sigma=17),
    "pad_and_scale bilateral": partial(gpuops.bilateral_filter, sigma_spatial=1, sigma_range=20),
    "suppress_along": lambda a, axes: gpuops.directional_non_maximum_suppression(a, a, axes=axes),
    "gradient_ridges choose_marked write_chosen": gpuops.canny,
    "pack_members join_runs write_labels": lambda a, axes: gpuops.label(a > 50, axes=axes),
    "count_roots number_roots": lambda a, axes: gpuops.label(a > 90, connectivity=2, axes=axes),
    "pack_values join_values": lambda a, axes: gpuops.label(
        gpuops.convert(a // 64, "int16"), by_value=True, axes=axes
    ),
    "maximum_of_chords": partial(gpuops.erosion, footprint=gpuops.footprints.disk(6)),
    "grow_regions": partial(gpuops.area_opening, area=4),
    "encode_keys decode_keys gather_worth hand_worth_down settle_byte": partial(
        gpuops.area_closing, area=19
    ),
    "grow_tiles join_seams": lambda a, axes: gpuops.reconstruction(a[:, ::-1], a, axes=axes),
    "start_zones join_zones settle_zones find_extrema move_extrema": partial(
        gpuops.lulu.smooth, n=3
    ),
    "scan_rows find_anchors lower_envelope": lambda a, axes: gpuops.distance_transform(
        a > 5, axes=axes
    ),
    "histogram": lambda a, axes: gpuops.histogram(a, 100, axes=axes)[0],
    "count_values split_histogram": lambda a, axes: gpuops.binarize(
        gpuops.convert(a, "uint8"), "otsu", axes=axes
    ),
    "count_in_bins split_bins": lambda a, axes: gpuops.threshold_value(
        gpuops.convert(a, "float32"), "otsu", axes=axes
    ),
    "read_threshold": partial(gpuops.threshold_value, method="li"),
    "split_classes": partial(gpuops.multi_otsu, classes=4),
    "between_modes": lambda a, axes: gpuops.threshold_value(a, "valley", axes=axes),
    "envelop_bands": partial(gpuops.subtract_background, radius=9),
    "blend_tables": partial(gpuops.equalize_adaptive, tiles=1, value_range=(0, 255)),
    "pick_pixels": partial(gpuops.extend, width=3),
    "resize_planes": partial(gpuops.resize, shape=(50, 31)),
    "warp_tiles": partial(gpuops.rotate, angle=20),
}
# These index in 64 bits, and so need no groups.
LOOPS = {"store_loop reduce_loop": gpuops.stretch_contrast}
# How often these launch depends on the pixels, so the host looks at some counts.
LOOKING = {
    "find_firsts number_nodes tally_places hand_up": partial(
        gpuops.attribute_thinning, attribute="elongation", low=0.1
    ),
    "list_edges join_edges find_exits": lambda a, axes: gpuops.regional_maxima(
        gpuops.convert(a, "float32"), depth=9, axes=axes
    ),
    "start_search search_wide search_narrow point_downhill follow_pointers": gpuops.watershed,
    "flatten_zones list_pairs sum_changes": partial(gpuops.pulse_filter, min_height=3),
    "tally_samples": lambda a, axes: gpuops.component_tree(a[0] > 5).attribute("inradius"),
    "thin_subfield": lambda a, axes: gpuops.skeletonize(a > 30, axes=axes),
    "list_runs": lambda a, axes: labelled_in_tiles(a[0] > 50),
}
every_grouped_call = pytest.mark.parametrize(
    "names", list(CALLS), ids=lambda names: names.split()[-1]
)
CALLS |= LOOPS
every_blind_call = pytest.mark.parametrize(
    "names", list(CALLS), ids=lambda names: names.split()[-1]
)
CALLS |= LOOKING
every_call = pytest.mark.parametrize("names", CALLS, ids=lambda names: names.split()[-1])


@pytest.fixture
def launched(cupy, monkeypatch, fresh_plans):
    """The kernels that a test launches."""
    from gpuops.backends.cuda.device.launching import Kernel

    seen, launch = [], Kernel.on_blocks
    monkeypatch.setattr(
        Kernel, "on_blocks", lambda self, *a, **k: (seen.append(self), launch(self, *a, **k))
    )
    return seen


def check(cupy, call, image):
    found = call(cupy.asarray(image), axes=AXES).get()
    with gpuops.use_backend("numpy", kernels=False):
        expected = call(image, axes=AXES)
    (assert_close if expected.dtype.kind == "f" else assert_same)(found, expected)


def test_the_calls_cover_every_kernel():
    source = "".join(path.read_text() for path in (ROOT / "kernels").iterdir())
    assert set(
        re.findall(r"__global__ void\s+(?:__launch_bounds__\(\w+\)\s+)?(\w+)", source)
    ) == set(" ".join(CALLS).split())


@every_call
def test_kernel_agrees(cupy, launched, names):
    check(cupy, CALLS[names], BYTES)
    assert set(names.split()) <= {kernel.name for kernel in launched}


@every_grouped_call
def test_a_batch_beyond_32_bit_indices_goes_in_groups(
    cupy, launched, monkeypatch, fresh_plans, names
):
    check(cupy, CALLS[names], BYTES)
    whole = len(launched)
    fresh_plans.clear()
    monkeypatch.setattr(
        "gpuops.backends.cuda.device.launching.MOST_ELEMENTS", int(1.9 * BYTES[0].size)
    )
    check(cupy, CALLS[names], BYTES)
    assert len(launched) > 2 * whole


@every_blind_call
def test_a_batch_takes_the_launches_of_one_image_and_stays_on_the_device(cupy, vgpu, names):
    one, many = cupy.asarray(BYTES[:1]), cupy.asarray(np.tile(BYTES, (3, 1, 1)))
    counts = []
    for batch in (one, many):
        with vgpu.measure() as work:
            CALLS[names](batch, axes=AXES)
        counts.append(work.launches)
        assert (work.downloaded_bytes, work.host_calls, work.most_stack_bytes) == (0, 0, 0)
    assert counts[0] == counts[1]


@pytest.mark.full
@every_call
@pytest.mark.parametrize(
    "image", [BYTES, FLOATS, FLOATS.astype(np.float64)], ids=lambda a: a.dtype.name
)
def test_compiles_without_warnings_with_cuda_12_and_13(cupy, launched, image, names):
    from gpuops.backends.cuda.device.launching import OPTIONS
    from gpuops.backends.cuda.device.sources import source_text

    check(cupy, CALLS[names], image)
    own = {kernel for kernel in launched if kernel.name in names.split()}
    for kernel, compiler in itertools.product(own, map(Compiler.of, (12, 13))):
        text = source_text(kernel.file) + kernel.generated
        for architecture in min(compiler.architectures), max(compiler.architectures):
            options = *OPTIONS, "-ftz=true", f"--gpu-architecture=sm_{architecture}"
            assert compiler.log_of(text, kernel.expression, options) == ""


@pytest.mark.full
def test_each_compiler_is_its_own_and_reports_a_planted_fault():
    old, new = map(Compiler.of, (12, 13))
    assert min(old.architectures) == 50 and min(new.architectures) == 75
    text = "__global__ void k(int *x) { *x = __match_any_sync(~0u, *x); }"
    assert "undefined" in old.log_of(text, "k", ["--gpu-architecture=sm_50"])


@pytest.mark.parametrize("names", list(LOOKING)[:3], ids=lambda names: names.split()[-1])
def test_trees_and_floods_go_in_groups_too(cupy, monkeypatch, names):
    most = int(1.9 * BYTES[0].size)
    monkeypatch.setattr("gpuops.backends.cuda.device.launching.MOST_ELEMENTS", most)
    check(cupy, CALLS[names], BYTES)


def test_small_pulses_never_visit_the_host(cupy, vgpu):
    image = cupy.asarray(photo(rows=128, columns=128) // 8)
    with vgpu.measure() as work:
        found = gpuops.pulse_filter(image, min_area=33)
    assert work.downloaded_bytes == 0 and work.launches <= 400
    with vgpu.measure() as work:
        pulses = gpuops.dpt(image)
        assert (pulses.reconstruct(min_area=33) == found).all()
    assert work.downloaded_bytes < pulses.leaf.nbytes
    on_host = gpuops.dpt(image.get())
    for name in ("area", "height", "parent", "leaf", "bbox", "variation"):
        assert_same(getattr(pulses, name).get(), getattr(on_host, name))


def test_the_result_is_on_the_inputs_device(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU only")
    with cupy.cuda.Device(1):
        image = cupy.asarray(BYTES)
    for call in (
        CALLS["sweep_planes"],
        gpuops.Pipeline.parse("area_opening(9) | erosion(11)"),
    ):
        result = call(image, axes=AXES)
        assert (result.device.id, cupy.cuda.Device().id) == (1, 0)
        assert_close(result.get(), call(BYTES, axes=AXES))


def test_threads_with_streams_of_their_own(cupy):
    def blur(sigma):
        with cupy.cuda.Stream(non_blocking=True):
            return [gpuops.gaussian_filter(cupy.asarray(BYTES[0]), sigma).get() for _ in range(3)]

    with ThreadPoolExecutor(2) as pool:
        for sigma, results in zip((1, 3), pool.map(blur, (1, 3)), strict=True):
            assert_same(
                results, np.array([gpuops.gaussian_filter(cupy.asarray(BYTES[0]), sigma).get()] * 3)
            )


@pytest.mark.full
@every_call
def test_views_on_the_device(cupy, names):
    view = cupy.asarray(BYTES.transpose(2, 1, 0).copy()).transpose(2, 1, 0)[:, ::-1, ::2]
    assert_same(CALLS[names](view, axes=AXES).get(), CALLS[names](view.copy(), axes=AXES).get())


@pytest.mark.full
@pytest.mark.parametrize(
    "name", ["median_filter", "erosion", "mean_filter", "non_maximum_suppression"]
)
def test_portable_definitions_run_on_the_device(cupy, name):
    with gpuops.use_backend("cupy", kernels=False):
        check(cupy, partial(getattr(gpuops, name), size=3), FLOATS)
