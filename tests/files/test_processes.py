"""Jobs in real processes that are interrupted, killed, starved of disk or spread over workers."""

import json
import os
import signal
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest
from PIL import Image

import gpuops

from support import assert_same, noise, photo, python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
TEXT, COUNT = "area_opening(20)", 120


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for number in range(COUNT):
        Image.fromarray(np.roll(photo("camera", 400, 400), number)).save(folder / f"{number}.bmp")
    gpuops.area_opening(photo(), 20)  # compiles once, for all children
    return folder


def command(photos, out, *options):
    return "-m", "gpuops", "run", TEXT, photos, out, "--backend", "numpy", "--json", *options


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A job in the background of a shell would inherit that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for_results(out, count=1, pattern="*.bmp"):
    deadline = time.monotonic() + 120
    while len(list(out.glob(pattern))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_complete(photos, out):
    assert {path.name for path in out.iterdir()} == {
        ".gpuops-run.json",
        *(path.name for path in photos.iterdir()),
    }
    for path in photos.iterdir():
        with Image.open(path) as image, Image.open(out / path.name) as result:
            assert_same(np.asarray(result), gpuops.area_opening(np.asarray(image), 20))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_resume_after_a_signal(photos, tmp_path, how):
    with start(*command(photos, tmp_path)) as job:
        wait_for_results(tmp_path)
        job.send_signal(how)
        _, errors = job.communicate(timeout=60)
    assert (
        job.returncode
        and "Traceback" not in errors
        and ("--resume" in errors) == (how == signal.SIGINT)
    )
    report = json.loads(python(*command(photos, tmp_path, "--resume")).stdout)
    assert (
        report["skipped"] and report["written"] and report["skipped"] + report["written"] == COUNT
    )
    assert_complete(photos, tmp_path)


@pytest.mark.full
def test_resume_after_a_full_disk(photos, tmp_path):
    # From the sixth file on, the descriptor leads to the device that is always full.
    code = """
import itertools, os, gpuops.cli, gpuops.core.host.storage as storage
count = itertools.count()
def filling(path, mode):
    file = open(path, mode)
    if next(count) > 5:
        os.dup2(os.open("/dev/full", os.O_WRONLY), file.fileno())
    return file
storage.open = filling
gpuops.cli.main()
"""
    if not os.path.exists("/dev/full"):
        pytest.skip("this system has no /dev/full")
    done = python("-c", code, *command(photos, tmp_path)[2:], check=False)
    assert done.returncode == 1 and "No space left" in done.stderr and "--resume" in done.stderr
    assert len(list(tmp_path.iterdir())) == 6
    assert json.loads(python(*command(photos, tmp_path, "--resume")).stdout)["skipped"] == 5
    assert_complete(photos, tmp_path)


@pytest.mark.full
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_finishes_though_a_worker_is_killed(photos, tmp_path, client):
    victim, _ = client.run(os.getpid).values()
    with start(*command(photos, tmp_path, "--scheduler", client.scheduler.address)) as job:
        wait_for_results(tmp_path, 5)
        os.kill(victim, signal.SIGKILL)
        assert len(list(tmp_path.glob("*.bmp"))) < COUNT
        output, errors = job.communicate(timeout=300)
    assert (job.returncode, json.loads(output)["written"]) == (0, COUNT), errors
    assert_complete(photos, tmp_path)

    batch, pipeline = noise(4, 30, 30, dtype="uint8"), gpuops.Pipeline.parse(TEXT)
    assert_same(pipeline.map(batch, axes=(1, 2), client=client), pipeline(batch, axes=(1, 2)))


@pytest.mark.full
def test_a_local_cluster(photos, tmp_path):
    done = python(*command(photos, tmp_path, "--workers", 2))
    assert (json.loads(done.stdout)["written"], done.stderr) == (COUNT, "")
    assert_complete(photos, tmp_path)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_scheduler_without_workers_says_so(photos, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        job = start(*command(photos, tmp_path, "--scheduler", cluster.scheduler_address))
        message = job.stderr.readline()
        job.kill()
        job.communicate()
    assert "has no workers" in message


@pytest.mark.full
@pytest.mark.parametrize("options", [(), ("--workers", "2")], ids=["here", "workers"])
def test_a_killed_measurement_loses_and_doubles_no_row(photos, tmp_path, options):
    table, text = tmp_path / "table.csv", f"{TEXT} | binarize"
    measure = "-m", "gpuops", "measure", text, photos, table, "--backend", "numpy", "--json"
    gpuops.Pipeline.parse(text).measure(photos, tmp_path / "expected.csv")
    with start(*measure) as job:
        wait_for_results(tmp_path / ".gpuops-table.csv", pattern="[!.]*")
        job.kill()
    assert not table.exists()
    report = json.loads(python(*measure, "--resume", *options).stdout)
    assert 0 < report["skipped"] < COUNT
    assert table.read_bytes() == (tmp_path / "expected.csv").read_bytes()


def test_a_worker_gets_all_slices_of_a_stack(client, source, out):
    volume = noise(3, 8, 9, dtype="uint8")
    for number, plane in enumerate(volume):
        Image.fromarray(plane).save(source / f"s{number}.png")
    assert gpuops.Pipeline.parse("flip(0)").run(source, out, stack="Z", client=client).ok
    assert_same(np.asarray(gpuops.read(out / "s.tif")), volume[:, ::-1])
