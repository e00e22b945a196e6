"""SciPy's own tests, from its installed package, with our functions in its place."""

import json
import os
from pathlib import Path

import pytest

from support import python

pytestmark = pytest.mark.full

FAMILIES = ("filters", "morphology", "measurements", "interpolation", "datatypes")
# They ask more of a sum's last bits than our tolerance promises.
ROUNDED_OTHERWISE = {"test_gauss03", "test_map_coordinates_dts", "test_multiple_modes_sequentially"}


def outcomes_of(folder, families, *options, **environment):
    modules = [f"scipy.ndimage.tests.test_{family}" for family in families]
    plug_in = "-p", "in_place_of_scipy", "--outcomes", "outcomes.json"
    command = "-m", "pytest", "-q", "--tb=line", *plug_in, *options, "--pyargs", *modules
    path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    python(*command, check=False, cwd=folder, PYTHONPATH=path, **environment)
    return json.loads((folder / "outcomes.json").read_text())


def failures_among(outcomes):
    failed = (name for name, outcome in outcomes.items() if not outcome["passed"])
    return {name.partition("[")[0].rpartition("::")[2] for name in failed}


def test_they_pass(tmp_path):
    outcomes = outcomes_of(tmp_path, FAMILIES)
    assert len(outcomes) > 3700
    assert failures_among(outcomes) == set()


@pytest.mark.parametrize("families", [FAMILIES[:1], FAMILIES[1:]], ids=["filters", "others"])
def test_they_pass_when_small_arrays_stay_here(families, tmp_path):
    outcomes = outcomes_of(tmp_path, families, GPUOPS_NDIMAGE_MIN_SIZE="0")
    assert failures_among(outcomes) <= ROUNDED_OTHERWISE
    own = [each for each in outcomes.values() if each["passed"] and not each["reasons"]]
    assert len(own) >= 0.6 * len(outcomes) > 0


def test_a_part_of_them_passes_on_the_device(cupy, tmp_path):
    words = "correlate0 or rank1 or erosion0 or edt0 or label0 or mean0 or zoom1 or shift0"
    settings = {"GPUOPS_NDIMAGE_MIN_SIZE": "0", "GPUOPS_BACKEND": "cupy"}
    outcomes = outcomes_of(tmp_path, FAMILIES, "-k", words, **settings)
    assert failures_among(outcomes) == set()
    assert sum("cupy" in each["backends"] for each in outcomes.values()) > 100
