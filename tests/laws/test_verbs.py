"""Every kind of law, through every verb and both methods, with callbacks that watch the support."""

import pytest
import torch

import torchmeso as tm
from reference.laws import CASES, case, columns

# Each with the error allowed in a mean and a deviation, as a share of the deviation. Classic's kernels add variance.
METHODS = {"adaptive": ({"tol": 0.2}, 0.05), "classic": ({"method": tm.Classic(auxiliary=2048)}, 0.2)}

pytestmark = [pytest.mark.parametrize("name", CASES), pytest.mark.parametrize("method", METHODS)]


def watched(source, dtype):
    def read(value):
        x = columns(value)
        assert x.dtype == dtype and source.inside(x).all()
        return x

    return read


def assert_moments(result, draws, slack):
    draws = draws.double()
    allowed = slack * draws.std(0) + 1e-6
    assert ((result.mean - draws.mean(0)).abs() <= allowed).all()
    assert ((result.stddev - draws.std(0)).abs() <= allowed).all()


def test_approximate(name, method):
    source, (options, slack) = case(name), METHODS[method]
    assert_moments(tm.approximate(source.law, **options), source.draw(20_000), slack)


def test_pushforward_in_float32(name, method):
    source, (options, slack) = case(name, torch.float32), METHODS[method]
    read = watched(source, torch.float32)
    result = tm.pushforward(lambda x: read(x)[:, :2].sum(-1), source.law, **options)
    assert result.mean.dtype == torch.float32
    assert_moments(result, source.draw(20_000)[:, :2].sum(-1), slack)


def test_propagate(name, method):
    source, (options, slack) = case(name), METHODS[method]
    read, t = watched(source, torch.float64), torch.tensor([0.0, 1.0], dtype=torch.float64)
    evolution = tm.propagate(lambda _, x, p: read(p)[:, :1], t[:1], t, params=source.law, **options)
    assert_moments(evolution[-1], source.draw(20_000)[:, :1], slack)
