import collections
import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import gpuops
from gpuops.benchmark import catalogue
from gpuops.cli import main
from gpuops.operators.declaration.record import OPERATORS

from support import PHOTOS, photo, python


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUOPS_BACKEND", "numpy")
    (tmp_path / "in").mkdir()
    Image.fromarray(photo("astronaut", 40, 50)).save("in/a.png")

    def invoke(*words, status=0):
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run", "medain_filter(3)", "in", "out"), "Did you mean median_filter?"),
        (("run", "median_filter(size=0)", "in", "out"), "median_filter: size must be"),
        (("run", "canny", "nowhere", "out"), "no file or folder matches 'nowhere'"),
        (("run", "canny", "in", "out", "--backend", "cupy:99"), "cannot run"),
        (("run", "canny", "in", "out", "--format", "gif"), "format must be one of"),
        (("run", "canny", "in", "out", "--memory-limit", "lots"), "such as '2GB'"),
        (("demo", "in/a.png", "-o", "in/a.png"), "would replace the input"),
        (("dpt", "in/a.png", "--bands", "9,3"), "rising areas"),
        (("check", "cany"), "Did you mean canny?"),
        (("warm", "median_filter(size=0)"), "median_filter: size must be"),
        (("warm", "canny", "--dtype", "complex64"), "dtype must be one of"),
        (("bench", "--shape", "0,5"), "shape must be"),
    ],
)
def test_bad_usage_gets_one_line(cli, tmp_path, words, message):
    (line,) = cli(*words, status=2).stderr.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_run_reports(cli, tmp_path):
    assert "1 of 1 files written" in cli("run", "canny", "in", "one").stdout
    assert cli("run", "canny", "in", "two", "--quiet").output == ""
    (tmp_path / "in/b.png").write_text("no picture")
    result = cli("run", "canny", "in", "three", "--json", status=1)
    assert list(json.loads(result.stdout)["failed"]) == ["in/b.png"]
    assert "in/b.png: it is no image" in result.stderr


def test_help_version_list_and_info(cli):
    assert gpuops.__version__ in cli("--version").stdout
    for name in ("run", "list", "info", "check", "bench", "demo", "dpt"):
        assert f"  gpuops {name}" in cli(name, "--help").stdout
    assert set(OPERATORS) <= set(cli("list").stdout.split())
    assert "low=None" in cli("list", "canny").stdout
    assert "threads" in cli("info").stdout


def test_a_missing_gpu_is_explained(vgpu):
    assert "no usable CUDA device" in python("-m", "gpuops", "info", VGPU_DEVICES="0").stdout
    done = python("-m", "gpuops", "demo", "--backend", "cupy", check=False, VGPU_DEVICES="0")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("image", [(), ("in/a.png",)])
def test_demo(cli, image):
    assert "first call" in cli("demo", *image).stdout
    with Image.open("gpuops-demo.png") as sheet:
        assert sheet.width > 1200 and np.asarray(sheet).std() > 30


def test_dpt(cli):
    shutil.copy(PHOTOS / "text.png", ".")
    output = cli("dpt", "text.png", "--bands", "10, 500", "--save", "pulses.npz").stdout
    assert f"{len(gpuops.Pulses.load('pulses.npz')):,} pulses" in output and "11 to 500" in output
    with Image.open("text-dpt.png") as figure:
        assert figure.width > 1000


def test_check_passes_and_can_fail(cli, monkeypatch, fresh_plans):
    assert "2 of 2 cases agree" in cli("check", "label", "--backend", "numpy").stdout
    backend = gpuops.backends.registry.get_backend("numpy")
    wrong = {"label": lambda mask, connectivity: mask.astype(np.int32)}
    monkeypatch.setattr(backend, "_kernels", collections.ChainMap(wrong, backend.kernels))
    fresh_plans.clear()
    assert "FAILED" in cli("check", "label", "--backend", "numpy", status=1).stdout


def test_bench_marks_a_simulated_device(cli, vgpu, tmp_path):
    words = "bench", "erosion(3)", "--shape", "2x40x50", "--axes", "1,2"
    rows = {
        row["backend"]: row
        for row in json.loads(cli(*words, "--json", "--chart", "chart.png").stdout)
    }
    assert rows["numpy"]["megapixels_per_second"] == pytest.approx(0.004 / rows["numpy"]["steady"])
    assert (
        rows["cupy"]["megapixels_per_second"] is None
        and rows["cupy"]["transfer"] > 0 == rows["portable"]["transfer"]
    )
    assert (
        "meaningless" in cli(*words, "--backend", "cupy").stdout
        and (tmp_path / "chart.png").exists()
    )


def test_bench_takes_the_format_that_its_error_asks_for(cli):
    Image.fromarray(photo()).save("a.jpg")
    words = "bench", "canny", "a.jpg", "--backend", "numpy"
    assert "use --format png" in cli(*words, status=2).stderr
    assert json.loads(cli(*words, "--format", "png", "--json").stdout)[0]["files"] == 1


def test_bench_times_a_recipe_on_the_users_files(cli, vgpu, tmp_path):
    (tmp_path / "wells").mkdir()
    for name in ("wells/a", "wells/b", "wells/c", "flat"):
        np.save(tmp_path / f"{name}.npy", np.ones((20, 50), np.uint8))
    recipe, before = "inputs image, flat; image / flat", sorted(tmp_path.rglob("*"))
    words = "bench", recipe, "wells", "--with", "flat=flat.npy", "--sample", "2"
    rows = {row["backend"]: row for row in json.loads(cli(*words, "--json").stdout)}
    assert (rows["numpy"]["files"], rows["numpy"]["megapixels"]) == (2, 0.002)
    assert rows["numpy"]["bottleneck"] and rows["cupy"]["megapixels_per_second"] is None
    done = cli(*words, "--backend", "numpy")
    assert "bottleneck" in done.stdout and "left out: cupy: it is not among" in done.stderr
    assert sorted(tmp_path.rglob("*")) == before
    assert "20x9" in cli("bench", recipe, "--shape", "20,9", "--backend", "numpy").stdout


def test_bench_says_why_it_left_the_gpu_out(vgpu):
    done = python("-m", "gpuops", "bench", "invert", "--shape", "9,9", VGPU_DEVICES="0")
    assert "left out: cupy: no usable CUDA device" in done.stderr


def test_bench_all_runs_the_declared_examples_on_each_backend(cli, cupy, tmp_path):
    words = "bench", "--all", "--shape", "64,64", "gamma(gamma", "mse"
    rows = json.loads(cli(*words, "--json", "--chart", "chart.png").stdout)
    for backend in ("numpy", "cupy"):
        own = [row for row in rows if row["backend"] == backend]
        assert {row["pipeline"].partition("(")[0] for row in own} == {"gamma", "mse"}
        assert {row["dtype"] for row in own} == {"uint8", "uint16", "float32"}
    assert (tmp_path / "chart.png").exists()
    assert "gamma(gamma=2.2, dtype='uint16')" in cli(*words, "--backend", "numpy").stdout


def test_steps_from_a_file_and_skipped_files_are_named_even_when_quiet(cli, tmp_path):
    (tmp_path / "steps.txt").write_text("rgb_to_gray  # first\nbinarize\n")
    (tmp_path / "in/b.oir").touch()
    done = cli("run", "@steps.txt", "in", "out", "--quiet")
    assert "skipped: in/b.oir" in done.stderr and not done.stdout
    with Image.open("out/a.png") as image:
        assert set(np.unique(image)) == {0, 255}
    assert "nothing.txt" in cli("run", "@nothing.txt", "in", "out", status=2).stderr


def test_warm_leaves_out_what_does_not_suit_the_steps(cli, tmp_path):
    """Of two sizes and four layouts, as a job and on an array, only those in colour suit."""
    assert "of 4 calls are ready" in cli("warm", "rgb_to_hsv", "--dtype", "uint8").stdout
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_warm_without_a_pipeline_calls_the_catalogue(cli, monkeypatch):
    monkeypatch.setattr(catalogue, "OPERATORS", {"invert": OPERATORS["invert"]})
    monkeypatch.setattr(catalogue, "PIPELINES", {})
    assert "of 10 calls are ready" in cli("warm", "--dtype", "uint8", "--dtype", "float32").stdout
