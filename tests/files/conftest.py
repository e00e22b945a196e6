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
