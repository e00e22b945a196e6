import importlib
import shutil
from pathlib import Path

import distributed
import pytest

from gpuops import Pipeline


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(source, out):
    def run(text, fails=0, **options):
        report = Pipeline.parse(text).run(source, out, **options)
        assert len(report.failed) == fails, report.failed
        return report

    return run


@pytest.fixture
def shipped(source):
    """Copies a file that a library ships into the folder of inputs."""

    def copy(package, path):
        own = Path(importlib.import_module(package).__file__).parent / path
        place = shutil.copytree if own.is_dir() else shutil.copyfile
        return Path(place(own, source / own.name))

    return copy


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
