"""The CPU's own exponential, logarithm and power against NumPy's, in units of the last place."""

import numpy as np
import pytest

from gpuops.core.arrays import namespace
from gpuops.runtime.context import on_host
from gpuops.runtime.pointwise import pointwise

FUNCTIONS = {
    "exp": lambda x: namespace(x).exp(x),
    "log": lambda x: namespace(x).log(x),
    "root": lambda x: namespace(x).abs(x) ** 0.3125,
    "power": lambda x: namespace(x).abs(x) ** 2.1875,
}


def samples(dtype):
    """From the least subnormal to the largest number, and densely where results are moderate."""
    facts, rng = np.finfo(dtype), np.random.default_rng(0)
    octaves = rng.uniform(facts.minexp - facts.nmant, facts.maxexp, 20_000)
    special = [0, 1, np.inf, np.nan, facts.max, facts.smallest_subnormal]
    spread = [2**octaves, rng.uniform(0, facts.maxexp, 20_000), rng.uniform(0, 2, 20_000)]
    sizes = np.concatenate([special, *spread]).astype(dtype)
    return np.stack([sizes, -sizes])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_are_within_four_units_of_the_last_place(name, dtype):
    values = samples(dtype)
    with on_host():
        found = pointwise(FUNCTIONS[name])(values)
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name](values.astype(np.longdouble)).astype(dtype)
        is_close = np.abs(found - expected) <= 4 * np.abs(np.spacing(expected))
    is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    assert (is_close | is_same).all()
    assert not is_same.all()  # or NumPy itself would have computed them
