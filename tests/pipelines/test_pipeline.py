import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuops
from gpuops import Pipeline
from gpuops.graph.rules import Neighbourhood
from gpuops.operators.declaration.record import OPERATORS
from gpuops.pipelines.text import hints
from gpuops.pipelines.text.lines import text_in

from support import assert_same, halo_of, noise, photo

IMAGE = photo()


@pytest.mark.parametrize(
    "text",
    [
        "median_filter(size=3, mode='wrap') | binarize()",
        '  median_filter ( size = 3 , mode = "wrap" , )|binarize  ',
        "median_filter(3,\r\n\tmode=wrap)  # specks\n  | gpuops.binarize\n",
        "Median_Filter(size=3, mode=\u201cwrap\u201d)\u00a0| \\\n "
        "binarize(threshold=\u2018isodata\u2019)",
        "\ufeffmedian_filter(size=\uff13, mode='wrap', cval=0) | binarize",
    ],
)
def test_text_as_people_type_it(text):
    pipeline = Pipeline.parse(text)
    assert str(pipeline) == "median_filter(size=3, mode='wrap') | binarize()"
    assert_same(pipeline(IMAGE), gpuops.binarize(gpuops.median_filter(IMAGE, 3, mode="wrap")))


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("area_opening(1e3)  # 10\u00b3", "area_opening(area=1000)"),
        ("median_filter([1e1, 3.0])", "median_filter(size=[10, 3])"),
        ("binarize(Otsu) | erosion(3, mode='WRAP')", "binarize(otsu) | erosion(3, mode=wrap)"),
        ("convert(UInt8) | convert(H)", "convert(uint8) | convert('H')"),
    ],
)
def test_numbers_and_words_in_other_spellings(text, plain):
    assert str(Pipeline.parse(text)) == str(Pipeline.parse(plain))


def test_what_was_understood_keeps_its_text():
    text = "convert(dtype='H') | gamma(gamma=10.0)"
    assert str(Pipeline.parse("convert(H) | gamma(1e1)")) == text


def test_footprints_and_lists_survive_text_and_pickle():
    pipeline = Pipeline.parse("erosion(footprint=disk(2)) | correlate([[1, -2.5]], dtype=int16)")
    expected = gpuops.correlate(
        gpuops.erosion(IMAGE, footprint=gpuops.footprints.disk(2)), [[1, -2.5]], dtype="int16"
    )
    for twin in (pipeline, Pipeline.parse(str(pipeline)), pickle.loads(pickle.dumps(pipeline))):
        assert_same(twin(IMAGE), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("medain_filter(3)", "Did you mean median_filter"),
        ("smooth(3)", "Did you mean lulu.smooth"),
        ("median_filter(sise=3)", "no argument 'sise'.*Did you mean size"),
        ("gaussian_filter", "needs a value for sigma"),
        ("median_filter(3, size=5)", "each argument once"),
        ("median_filter(3, 4)", "takes size by position"),
        ("median_filter(3", "cannot read"),
        ("canny | | label", "cannot read"),
        ("gradient", "cannot be a step"),
        ("erosion(footprint=disk(-1))", "disk: radius"),
        ("erosion(__import__('os').getpid())", "must be a number"),
        ("erosion(2**99999999)", "must be a number"),
        ("gaussian_filter(sigma=1,5)", "decimal comma, write 1.5"),
        ("gamma(2,2)", "decimal comma, write 2.2"),
        ("area_opening(1,000)", "whole number, write 1000; if it has a decimal comma, write 1.000"),
        ("area_opening(10\u00b3)", "cannot read.*\u00b3"),
        ("gamma(1\u00bd)", "cannot read.*\u00bd"),
        ("blur(2)", "Did you mean gaussian_filter"),
        ("cv2.GaussianBlur(2)", "Did you mean gaussian_filter"),
        ("medianFilter(2)", "Did you mean median_filter"),
        ("sobel", "Did you mean gradient_magnitude"),
        ("threshold(9)", "Did you mean binarize"),
        ("erosion(footprint=ball(1))", r"Did you mean disk\(radius, ndim=3\)"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Pipeline.parse(text)


PIECES = [
    *"()[],|=.-'\"\n 3",
    "erosion",
    "lulu.",
    "lower",
    "disk",
    "box",
    "size",
    "1e999",
    "None",
    "**",
    "\0",
]


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_a_pipeline_or_a_clear_error(text):
    try:
        pipeline = Pipeline.parse(text)
    except (ValueError, TypeError) as error:
        assert str(error).startswith(("Pipeline", *gpuops.footprints.__all__))
    else:
        assert str(Pipeline.parse(str(pipeline))) == str(pipeline)


@pytest.mark.parametrize(
    "operator", [o for o in OPERATORS.values() if o.chains], ids=lambda o: o.name
)
@pytest.mark.filterwarnings("ignore:root_median")
def test_every_image_operator_is_a_step_whose_halo_is_enough(operator, thirds):
    """Wherever an image can be cut at all, it is cut in three."""
    from gpuops.conformance.cases import cases
    from gpuops.conformance.comparison import difference

    for case in cases(operator, seed=3):
        arguments = {k: v for k, v in case.arguments.items() if k not in (*case.images, "axes")}
        pipeline, axes = (
            Pipeline(functools.partial(operator.function, **arguments)),
            case.arguments["axes"],
        )
        expected = operator.function(case.image, axes=axes, **arguments)
        assert_same(pipeline(case.image, axes=axes), expected)
        thirds.clear()
        assert difference(case, [pipeline.map(case.image, axes=axes)], [expected]) is None
        if halo_of(case) is not None and max(expected.shape) > 1:
            assert len(thirds) > 1, case


def test_a_halo_that_is_too_small_is_found(thirds, monkeypatch):
    pipeline = Pipeline.parse("erosion(5)")
    assert_same(pipeline.map(IMAGE), pipeline(IMAGE))
    monkeypatch.setattr(Neighbourhood, "of", lambda *_: Neighbourhood((1, 1)))
    assert not np.array_equal(pipeline.map(IMAGE), pipeline(IMAGE))


def test_functions_get_axes_or_one_image_at_a_time():
    batch = noise(3, 4, 5)
    pipeline = Pipeline(
        lambda image: image - image.mean(), Pipeline(lambda array, axes: np.flip(array, axes))
    )
    assert_same(
        pipeline(batch, axes=(1, 2)), np.stack([np.flip(image - image.mean()) for image in batch])
    )


def test_a_size_may_be_an_array():
    pipeline = Pipeline(functools.partial(gpuops.median_filter, size=np.array([3, 5])))
    assert_same(pipeline.map(IMAGE, memory_limit="20kB"), gpuops.median_filter(IMAGE, (3, 5)))


@pytest.mark.parametrize("shape", [(2, 3, 8, 9), (4, 4, 4, 4)])
def test_axes_follow_a_function_that_picks_a_channel(shape):
    batch = noise(*shape)
    pipeline = Pipeline(lambda array, axes: array[:, 0], Pipeline.parse("erosion(3)"))
    assert_same(pipeline(batch, axes=(2, 3)), gpuops.erosion(batch[:, 0], 3, axes=(1, 2)))


def test_axes_follow_a_function_that_adds_one():
    batch = noise(2, 8, 9)
    pipeline = Pipeline(lambda array, axes: array[:, None], Pipeline.parse("erosion(3)"))
    assert_same(pipeline(batch, axes=(1, 2)), gpuops.erosion(batch, 3, axes=(1, 2))[:, None])


def test_axes_that_cannot_be_followed_are_refused_only_if_needed():
    batch = noise(4, 4, 4, 4)

    def first_channel(array, axes):
        return array[..., 0]

    with pytest.raises(ValueError, match="first_channel.*where the filtered axes went"):
        Pipeline(first_channel, Pipeline.parse("erosion(3)"))(batch, axes=(1, 2))
    named = Pipeline(first_channel, Pipeline.parse("erosion(3, axes=[1, 2])"))
    assert_same(named(batch, axes=(1, 2)), gpuops.erosion(batch[..., 0], 3, axes=(1, 2)))


def test_axes_follow_a_dropped_channel_axis():
    planes = noise(2, 3, 8, 9)
    expected = gpuops.erosion(gpuops.rgb_to_gray(planes, channel_axis=1), 3, axes=(1, 2))
    pipeline = Pipeline.parse("rgb_to_gray(channel_axis=1) | erosion(3)")
    assert_same(pipeline(planes, axes=(2, 3)), expected)
    assert_same(pipeline.map(planes, axes=(-2, -1), memory_limit=2000), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_steps_on_lines_with_comments(encoding):
    text = (
        "# M\u00fcller's steps (1 | 2\r\nmedian_filter(  # it's small\r\n  3)\r\n\r\n"
        "erosion(3) |\r\ndilation(3)\r\n| binarize('otsu') # done\r\n"
    )
    expected = "median_filter(3) | erosion(3) | dilation(3) | binarize(otsu)"
    assert str(Pipeline.parse(text_in(text.encode(encoding)))) == str(Pipeline.parse(expected))


def test_every_hint_names_an_operator():
    assert {name.partition("(")[0] for name in hints._OTHER_NAMES} <= set(OPERATORS)
