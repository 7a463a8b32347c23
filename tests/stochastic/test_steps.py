"""Time stepping: closed forms, and measured orders."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchmeso as tm
from reference import diffusions as ref
from torchmeso._classic.step import step
from torchmeso._cubature import rule
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import Dynamics, subdivide
from torchmeso._systems.runge_kutta import MERSON, RK4, runge_kutta
from torchmeso._transport.carried import windows
from torchmeso._transport.step.lattice import Box, Stencil
from torchmeso._transport.step.move import Moved, move


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


SLOPE, NOISE = tensor([0.0, 1.0], [-4.0, -0.3]), tensor([0.0], [0.7])
OSCILLATOR = tm.SDE(lambda t, x: x @ SLOPE.T, NOISE)


def oscillator_moments(mean, covariance, t):
    """Van Loan's block exponential."""
    block = torch.cat([torch.cat([-SLOPE, NOISE @ NOISE.T], 1), torch.cat([0 * SLOPE, SLOPE.T], 1)])
    exponential = torch.linalg.matrix_exp(block * t)
    flow = exponential[2:, 2:].T
    return flow @ mean, flow @ covariance @ flow.T + flow @ exponential[:2, 2:]


def order(error, steps=(0.1, 0.05)):
    return math.log(error(steps[0]) / error(steps[1]), steps[0] / steps[1])


def carried(system, start, h, scheme):
    """A point after a time of 2, as one kernel."""
    dynamics = Dynamics(system, len(start), None, torch.float64, tensor(0, 2))
    state = Moved(Kernels(tensor([0.0]), start[None, None], 0 * start.outer(start)[None, None]))
    nodes = rule("cubature5", len(start), start)
    for span in subdivide(0, 2, h):
        kernels = state.kernels
        state = Moved(step(dynamics, kernels, *span, nodes)) if scheme == "strang" else move(dynamics, kernels, [span])
    return state


@pytest.mark.parametrize("tableau", [RK4, MERSON])
def test_runge_kutta_has_order_four(tableau):
    def error(h):
        x = tensor(1.0)
        for t0, t1 in subdivide(0, 2, h):
            x, _ = runge_kutta(lambda t, x: -2 * t * x * x, t0, x, t1 - t0, tableau)
        return abs(x.item() - 1 / 5)

    assert order(error) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(("scheme", "expected"), [("strang", 2), ("simpson", 4)])
def test_order_with_additive_noise(scheme, expected):
    start = tensor(1.0, 0.0)
    exact = oscillator_moments(start, 0 * SLOPE, 2.0)[1]
    measured = order(lambda h: (carried(OSCILLATOR, start, h, scheme).kernels.covariance - exact).norm())
    assert measured == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("scheme", ["strang", "simpson"])
@pytest.mark.parametrize(("kind", "growth"), [("ito", 0.1), ("stratonovich", 0.18)])
def test_order_two_with_state_dependent_noise(scheme, kind, growth):
    exact = math.exp(4 * growth) * math.expm1(0.32)
    measured = order(lambda h: abs(carried(*ref.geometric(kind=kind), h, scheme).kernels.covariance.item() - exact))
    assert measured == pytest.approx(2, abs=0.2)


def test_the_skew_of_a_short_step_is_the_true_one():
    system, start = tm.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.04 * x[..., None]), tensor(1.0)
    ratio = math.exp(2 * 0.04**2)
    exact = math.exp(0.6) * (ratio - 1) ** 2 * (ratio + 2)
    assert carried(system, start, 2.0, "simpson").skew.item() == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_affine_system_stays_one_kernel(dtype):
    system = tm.SDE(lambda t, x: x @ SLOPE.T.to(dtype), NOISE.to(dtype))
    start = MultivariateNormal(tensor(1.0, -2.0).to(dtype), tensor([0.5, 0.2], [0.2, 0.3]).to(dtype))
    evolution = tm.propagate(system, start, torch.tensor([0, 0.3, 7.0]))
    mean, covariance = oscillator_moments(start.mean.double(), start.covariance_matrix.double(), 7.0)
    assert evolution.report.kernels == 1
    assert evolution.report.error < 1e-4
    torch.testing.assert_close(evolution[-1].mean, mean.to(dtype), atol=1e-4, rtol=0)
    torch.testing.assert_close(evolution[-1].covariance, covariance.to(dtype), atol=1e-4, rtol=0)


def test_drift_and_noise_that_depend_on_time():
    system = tm.SDE(lambda t, x: (20 * t).cos().expand_as(x), lambda t, x: (5 * t).sin().expand(len(x), 1, 1))
    end = tm.propagate(system, tensor(0.0), tensor(0, 3))[-1]
    assert end.mean.item() == pytest.approx(math.sin(60) / 20, abs=1e-4)
    assert end.variance.item() == pytest.approx(1.5 - math.sin(30) / 20, rel=1e-4)


def test_the_covariance_of_the_brownian_motion():
    covariance, diffusion = tensor([2.0, 0.6], [0.6, 1.0]), tensor([1.0, 0.0], [1.0, 1.0], [0.0, 3.0])
    system = tm.SDE(lambda t, x: 0 * x, diffusion, noise_covariance=covariance)
    end = tm.propagate(system, tensor(0, 0, 0), tensor(0, 2))[-1]
    torch.testing.assert_close(end.covariance, 2 * diffusion @ covariance @ diffusion.T)


@pytest.mark.parametrize("method", [None, tm.Classic()])
def test_rounded_and_large_times(method):
    system, seen = tm.SDE(lambda t, x: seen.append(t.item()) or 0 * x, torch.ones(1, 1)), []
    assert tm.propagate(system, torch.zeros(1), torch.tensor([0.0, 1.0]), dt=0.1, method=method).stddev[
        -1
    ] == pytest.approx(1)
    assert 0 <= min(seen) <= max(seen) <= 1
    late = tm.propagate(system, torch.zeros(1), 1e6 + tensor(0, 0.02), dt=0.01, method=method)[-1]
    assert late.variance.dtype == torch.float32
    assert late.variance.item() == pytest.approx(0.02, rel=1e-6)


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general"])
@pytest.mark.parametrize(("sde_type", "growth"), [("ito", 0.1), ("stratonovich", 0.18)])
def test_torchsde_modules(noise_type, sde_type, growth):
    class Module(torch.nn.Module):
        def f(self, t, x):
            return 0.1 * x

        def g(self, t, x):
            return 0.4 * x if noise_type == "diagonal" else 0.4 * x[..., None]

    module = Module()
    module.noise_type, module.sde_type = noise_type, sde_type
    end = tm.propagate(module, tensor(1.0), tensor(0, 0.3), tol=0.05)[-1]
    assert end.mean.item() == pytest.approx(math.exp(0.3 * growth), rel=1e-5)
    assert end.variance.item() == pytest.approx(math.exp(0.6 * growth) * math.expm1(0.048), rel=2e-3)


def test_a_deposit_among_many_cells_keeps_the_moments_and_agrees_with_all_pairs(monkeypatch):
    """With this many kernels each meets only its stencil, in several blocks. Two mixtures make a batch."""
    points = torch.randn(2, 900, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    eye = torch.eye(2, dtype=torch.float64)
    mesh = windows.Mesh(5 * eye, 0.5, Stencil.within([6.0, 6.0], eye), Box((-40, -40), (40, 40)), 1500)

    def deposited(bend):
        mean = points + bend * points.flip(-1).sin()
        kernels = Kernels(0 * mean[..., 0], mean, 0.02 * eye.expand(2, 900, 2, 2)).normalised()
        after, lost = windows.deposit(Moved(kernels), windows.Whitening.of(*kernels.moments(), eye.dtype), mesh)
        return after.moments(), kernels.moments(), lost, (after.log_weight.exp() * after.mean[..., 0].cos()).sum(-1)

    bend = tensor(0.5).requires_grad_()
    after, before, lost, cosine = deposited(bend)
    torch.testing.assert_close(after, before, rtol=0, atol=1e-9)
    assert not lost.any()
    difference = (deposited(bend + 1e-4)[3] - deposited(bend - 1e-4)[3]).sum() / 2e-4
    assert torch.autograd.grad(cosine.sum(), bend)[0].item() == pytest.approx(difference.item(), rel=1e-4)
    torch.testing.assert_close(torch.vmap(lambda one: deposited(one)[3])(bend.detach())[0], cosine)
    monkeypatch.setattr(windows, "_ALL_PAIRS", math.inf)
    torch.testing.assert_close(deposited(bend)[3], cosine, rtol=0, atol=1e-7)
