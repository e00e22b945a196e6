"""A short run of the parsers' fuzzer, and what longer ones have found."""

import json

import fuzzing
import pytest
import tifffile

from gpuops import Pipeline


@pytest.mark.parametrize("target", fuzzing.TARGETS, ids=lambda target: target.__name__)
def test_damaged_input_gives_a_result_or_a_clear_error(target, tmp_path):
    for seed in range(25):
        (tmp_path / str(seed)).mkdir()
        fuzzing.trial(target, seed, tmp_path / str(seed))


def described(shape):
    return {"description": json.dumps({"shape": shape, "axes": "ZCYX"})}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (described([2**32, 3, 6, 7]), "its description is damaged (it names more pages"),
        (described([2, 7, 6, 7]), "its description is damaged"),
        ({"description": "ImageJ=1.11a\nimages=6\nslices=x\n"}, "its description is damaged"),
        (
            {"description": "ImageJ=1.11a\nimages=6\nchannels=3\nslices=1.5\n"},
            "its description is damaged (it gives the shape (1.5, 3, 6, 7))",
        ),
        ({"extratags": [(34735, "H", 3, (1, 1, 0))]}, "its place on the map is damaged"),
    ],
)
def test_the_damaged_part_is_named(source, out, options, cause):
    plain = {"metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(source / "a.tif", fuzzing.IMAGE, **plain, **options)
    (found,) = Pipeline.parse("invert").run(source, out).failed.values()
    assert found.startswith(cause)
