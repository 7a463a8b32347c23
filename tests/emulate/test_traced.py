"""A trace, as Pyro's `jit_compile` makes, must be right at other values than those that it was made with."""

import math

import pyro
import pytest
import torch
from pyro.infer import NUTS
from scipy import stats
from torch.distributions import LogNormal, Normal

import torchmeso as tm

pytestmark = [
    pytest.mark.usefixtures("on_cpu"),
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*deprecated"),
]


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def traced(function, at):
    return torch.jit.trace(function, double(at).requires_grad_(), check_trace=False)


def with_slope(function, at):
    value = function(point := double(at).requires_grad_())
    return [value.item(), torch.autograd.grad(value, point)[0].item()]


def test_the_potential_of_nuts():
    seen = double([0.8, 1.5, 2.0])

    def potential(law, **options):
        def model():
            centre = pyro.sample("centre", pyro.distributions.Normal(double(0.0), 1.0))
            pyro.sample("seen", law(centre).expand([3]).to_event(1), obs=seen)

        (kernel := NUTS(model, **options)).setup(0)
        return lambda centre: kernel.potential_fn({"centre": centre})

    compiled = potential(lambda c: tm.pushforward(lambda x: x[:, 0].exp(), Normal(c, 0.5)), jit_compile=True)
    exact = potential(lambda c: pyro.distributions.LogNormal(c, 0.5))
    for at in (-0.3, 0.9):
        assert with_slope(compiled, at) == pytest.approx(with_slope(exact, at), rel=2e-3)


@pytest.mark.parametrize("read", [lambda law: law.cdf(double(1.5)).sum(), lambda law: law.icdf(double(0.9)).sum()])
def test_a_batch_that_is_straight_when_traced_and_bent_later(read):
    scale = double([0.4, 1.0])

    def ours(bend):
        return read(tm.pushforward(lambda x: x[:, 0] + bend * (x[:, 0].exp() - x[:, 0]), Normal(0 * scale, scale)))

    assert traced(ours, 0.0)(double(1.0)).item() == pytest.approx(read(LogNormal(0 * scale, scale)).item(), rel=2e-3)


def test_every_call_is_judged():
    mean = traced(lambda at: tm.pushforward(lambda x: x[:, 0].log(), Normal(at, 1.0)).mean, 50.0)
    assert mean(double(100.0)).item() == pytest.approx(math.log(100) - 0.5e-4, abs=1e-6)
    with pytest.raises(RuntimeError, match=r"NaN or infinite values for about 1[56]"):
        mean(double(1.0))
    spread = traced(lambda at: tm.pushforward(lambda x: (at * x[:, 0]).sin(), stats.norm(), runs=40, tol=0.1).mean, 0.1)
    with pytest.warns(tm.AccuracyWarning):
        spread(double(1e4))


def test_what_a_trace_would_freeze_is_refused():
    with pytest.raises(TypeError, match="would take for a constant"):
        traced(lambda at: tm.pushforward(lambda x: x.detach().numpy(), Normal(at, 1.0)).mean, 0.0)
    with pytest.raises(ValueError, match="Classic cannot be traced"):
        traced(lambda at: tm.pushforward(torch.exp, Normal(at, 1.0), method=tm.Classic()).mean, 0.0)
