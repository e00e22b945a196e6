"""A pytest plug-in that puts our functions in SciPy's place, and writes down how each test went.

pytest -p in_place_of_scipy --pyargs scipy.ndimage.tests.test_filters --outcomes FILE
"""

import functools
import json
from pathlib import Path

import pytest
import scipy.ndimage
from scipy._lib._array_api import xp_capabilities_table

import gpuops
from gpuops.runtime.explaining import recorded

called, outcomes = [], {}


def noted(function):
    @functools.wraps(function)
    def call(*args, **kwargs):
        called.append(function.__name__)
        return function(*args, **kwargs)

    return call


for name in scipy.ndimage.__all__:
    ours = noted(getattr(gpuops.ndimage, name))
    xp_capabilities_table[ours] = xp_capabilities_table[getattr(scipy.ndimage, name)]
    setattr(scipy.ndimage, name, ours)


def pytest_addoption(parser):
    parser.addoption("--outcomes", type=Path, required=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    steps = []
    called.clear()
    token = recorded.set(steps)
    try:
        return (yield)
    finally:
        recorded.reset(token)
        reasons = {step.reason for step in steps if step.implementation == "handed over"}
        backends = {step.backend for step in steps}
        item.user_properties += [
            ("reaches", bool(called)),
            ("reasons", sorted(reasons)),
            ("backends", sorted(backends)),
        ]


def pytest_runtest_logreport(report):
    facts = dict(report.user_properties)
    if report.when == "call" and facts.pop("reaches") and not report.skipped:
        outcomes[report.nodeid.rpartition("/")[2]] = {"passed": report.passed, **facts}


def pytest_terminal_summary(config):
    if not hasattr(config, "workerinput"):
        config.getoption("outcomes").write_text(json.dumps(outcomes))
