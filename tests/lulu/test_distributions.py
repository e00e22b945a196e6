import itertools

import numpy as np
import pytest

from gpuops import lulu

OPERATORS = ["upper", "lower", "lu", "ul"]


def smoothed(samples, n, operator, **options):
    if operator in ("lu", "ul"):
        return lulu.smooth(samples, n, method=operator, **options)
    return getattr(lulu, operator)(samples, n, **options)


def all_patterns(count):
    return np.array(list(itertools.product([0, 1], repeat=count)), np.uint8)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("n", range(4))
def test_lines_against_enumeration(n, operator):
    patterns = all_patterns(4 * n + 1)
    is_low = smoothed(patterns, n, operator, axes=1)[:, 2 * n] == 0
    for p, varying in ((0.3, False), (np.random.default_rng(n).random(4 * n + 1), True)):
        expected = np.where(patterns, 1 - p, p).prod(axis=1) @ is_low
        assert lulu.cdf(p, n, operator=operator, varying=varying) == pytest.approx(
            expected, abs=1e-13
        )


@pytest.mark.parametrize("operator", ["upper", "lower"])
@pytest.mark.parametrize(("n", "connectivity"), [(1, 2), (2, 1)])
def test_images_against_enumeration(n, connectivity, operator):
    near = np.abs(np.indices((2 * n + 1,) * 2) - n).sum(axis=0) <= n * connectivity
    patterns = all_patterns(near.sum())
    images = np.zeros((len(patterns), *near.shape), np.uint8)
    images[:, near] = patterns
    is_low = smoothed(images, n, operator, connectivity=connectivity, axes=(1, 2))[:, n, n] == 0
    expected = np.where(patterns, 0.6, 0.4).prod(axis=1) @ is_low
    assert lulu.cdf(0.4, n, operator=operator, ndim=2, connectivity=connectivity) == pytest.approx(
        expected, abs=1e-13
    )


@pytest.mark.parametrize(
    ("n", "operator", "ndim"), [(9, "lu", 1), (10, "upper", 2), (5, "lower", 3)]
)
def test_against_simulation(n, operator, ndim):
    p = np.array([0.3, 0.5, 0.8])
    value, error = lulu.simulate_cdf(p, n, operator=operator, ndim=ndim)
    assert (error < 0.001).all()
    assert (abs(value - lulu.cdf(p, n, operator=operator, ndim=ndim)) < 5 * error + 1e-5).all()


def test_compositions_in_images_are_simulated_and_lie_between_their_parts():
    chances = [lulu.cdf(0.5, 3, operator=name, ndim=2) for name in ("upper", "lu", "ul", "lower")]
    assert chances == sorted(chances)
    assert chances[1] + chances[2] == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("operator", OPERATORS)
def test_limit_is_that_of_large_n(operator):
    h, n = np.array([0, 0.05, 0.5, 0.9, 1]), 10**6
    p = h ** (1 / n) if operator in ("upper", "lu") else 1 - (1 - h) ** (1 / n)
    np.testing.assert_allclose(
        lulu.limit_cdf(h, operator), lulu.cdf(p, n, operator=operator), atol=1e-5
    )


def test_bad_probabilities_are_refused():
    with pytest.raises(
        ValueError, match=r"lulu.cdf: p must hold probabilities from 0 to 1, not 1\.5"
    ):
        lulu.cdf(1.5, 2)
    with pytest.raises(ValueError, match=r"4n \+ 1 = 9"):
        lulu.cdf([0.5] * 8, 2, varying=True)
