"""Walls, angles, jumps, friction, and noise that vanishes at a boundary."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats
from torch.distributions import Exponential, Normal, VonMises, constraints

import torchmeso as tm
from reference import diffusions as ref
from reference import filters

F64 = torch.float64


def tensor(*values):
    return torch.tensor(values, dtype=F64)


def normal(mean, scale):
    return Normal(tensor(mean)[0], scale)


def binned_l1(mixture, cdf, edges):
    return np.abs(np.diff(mixture.cdf(tensor(*edges)).cpu().numpy() - cdf(edges))).sum()


def from_a_wall(low, high):
    return np.concatenate([[low - 1], low + np.geomspace(1e-5, high - low, 400)])


def square_root(variance, pull=1.0):
    return tm.SDE(lambda t, x: pull - x, lambda t, x: (variance * x).sqrt()[..., None], support=constraints.positive)


def square_root_law(variance, pull=1.0, start=0.5, t=1.0):
    scale = variance * (1 - math.exp(-t)) / 4
    return stats.ncx2(max(4 * pull / variance, 1e-9), start * math.exp(-t) / scale, scale=scale)


def sinking(walls, speed=1.0):
    return tm.SDE(lambda t, x: 0 * x - speed, tensor([1.0]), reflect=walls)


@pytest.mark.parametrize(
    ("system", "start", "end", "law"),
    [
        (sinking(constraints.positive), 1.0, 20, stats.expon(scale=0.5)),
        (sinking(constraints.interval(0, 2)), 0.0, 20, stats.truncexpon(4, scale=0.5)),
        (square_root(1.9), 0.5, 1, square_root_law(1.9)),
        (square_root(3.5), 0.5, 1, square_root_law(3.5)),
        (square_root(8.0), 0.5, 1, square_root_law(8.0)),
        (square_root(1.0, 0.0), 0.5, 1, square_root_law(1.0, 0.0)),
    ],
    ids=["reflected", "two walls", "square root", "reached", "barely sent back", "absorbed"],
)
def test_densities_beside_a_wall(system, start, end, law):
    evolution = tm.propagate(system, tensor(start), tensor(0, end))
    error = binned_l1(evolution[-1].marginal(0), law.cdf, from_a_wall(0, 30))
    assert error <= min(0.01, 3 * evolution.report.error)


def test_friction():
    evolution = tm.propagate(tm.SDE(lambda t, x: -x.sign(), tensor([1.0])), tensor(0.0), tensor(0, 20))
    error = ref.line_l1(evolution[-1].marginal(0), stats.laplace(scale=0.5).pdf, -7, 7)
    assert evolution.report.error / 5 <= error <= min(0.01, 3 * evolution.report.error)


def test_a_gene_is_lost_or_fixed():
    def drift_of_genes(t, x):
        return (x * (1 - x)).sqrt()[..., None]

    system = tm.SDE(lambda t, x: 0 * x, drift_of_genes, support=constraints.unit_interval)
    evolution = tm.propagate(system, tensor(0.3), tensor(0, 1, 1e4))
    assert evolution[1].variance.item() == pytest.approx(0.21 * (1 - math.exp(-1)), rel=1e-3)
    assert evolution[-1].marginal(0).cdf(tensor(1e-4, 1 - 1e-4)).tolist() == pytest.approx([0.7, 0.7], abs=1e-3)


def on_the_circle(mixture, angles):
    return mixture.log_prob(angles + 2 * math.pi * torch.arange(-3, 4)[:, None]).exp().sum(0)


def test_an_angle():
    evolution = tm.propagate(tm.SDE(lambda t, x: -2 * x.sin(), tensor([1.0]), angles=[0]), tensor(9.0), tensor(0, 20))
    angles = torch.linspace(-math.pi, math.pi, 801, dtype=F64)
    exact = (4 * angles.cos()).exp() / (2 * math.pi * special.i0(4))
    assert torch.trapezoid((on_the_circle(evolution[-1].marginal(0), angles) - exact).abs(), angles) <= 0.01
    assert evolution[0].mean.item() == pytest.approx(9 - 2 * math.pi)
    assert evolution[-1].loc.abs().max() <= math.pi


def test_a_pendulum_that_turns_over():
    def drift(t, x):
        return torch.stack([x[:, 1], -x[:, 0].sin() - 0.5 * x[:, 1]], -1)

    density = tm.stationary(tm.SDE(drift, tensor([0.0], [1.0]), angles=[0]), tensor(0, 0))
    angles = torch.linspace(-math.pi, math.pi, 401, dtype=F64)
    exact = angles.cos().exp() / (2 * math.pi * special.i0(1))
    assert torch.trapezoid((on_the_circle(density.marginal(0), angles) - exact).abs(), angles) <= 0.01
    assert density.variance[1].item() == pytest.approx(1.0, rel=0.01)


def test_a_wall_in_one_of_two_states():
    # A gradient system: the density is exp(−2U), with U = x + (y − x)² / 2.
    def drift(t, x):
        pull = x[:, 1] - x[:, 0]
        return torch.stack([pull - 1, -pull], -1)

    system = tm.SDE(drift, torch.eye(2, dtype=F64), reflect=constraints.greater_than(tensor(0, -math.inf)))
    density = tm.propagate(system, tensor(0.5, 0.5), tensor(0, 12), tol=0.05)[-1]
    assert binned_l1(density.marginal(0), stats.expon(scale=0.5).cdf, from_a_wall(0, 8)) <= 0.05
    assert density.variance.tolist() == pytest.approx([0.25, 0.75], abs=0.025)


@pytest.mark.parametrize(
    ("law", "moments"), [(normal(1.0, 0.5), (1, 1.25, 1.75)), (Exponential(tensor(2.0)[0]), (0.5, 0.5, 0.75))]
)
def test_shots(law, moments):
    density = tm.propagate(tm.SDE(lambda t, x: -x, tensor([0.5]), jumps=(2, law)), tensor(0.0), tensor(0, 20))[-1]
    x = torch.linspace(-5, 20, 4001, dtype=F64)
    third = torch.trapezoid(density.marginal(0).log_prob(x).exp() * (x - density.mean) ** 3, x)
    expected = [2 * moments[0], 0.125 + moments[1], 2 * moments[2] / 3]
    assert [density.mean.item(), density.variance.item(), third.item()] == pytest.approx(expected, rel=0.02)


def test_jumps_with_a_random_parameter_and_a_batch_of_rates():
    system = tm.SDE(
        lambda t, x, p: p["push"][:, None] + 0 * x, tensor([0.5]), jumps=(lambda t, x, p: p["rate"], normal(1.0, 0.5))
    )
    params = {"push": normal(0.0, 0.3), "rate": tensor(0.5, 1.5)}
    density = tm.propagate(system, tensor(0.0), tensor(0, 1), params=params, tol=0.05)[-1].marginal(0)
    x, n = tensor(-0.5, 0.5, 1.5, 3.0), np.arange(15)[:, None]
    for i, rate in enumerate([0.5, 1.5]):
        exact = (stats.poisson.pmf(n, rate) * stats.norm.cdf(x.cpu(), n, np.sqrt(0.34 + 0.25 * n))).sum(0)
        assert density.cdf(x[:, None])[:, i].tolist() == pytest.approx(exact, abs=0.01)


def test_a_square_root_with_a_random_parameter():
    system = tm.SDE(lambda t, x, p: p - x, lambda t, x, p: (1.9 * x).sqrt()[..., None], support=constraints.positive)
    density = tm.propagate(system, tensor(0.5), tensor(0, 1), params=normal(1.0, 0.1), tol=0.1)[-1].marginal(0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)

    def cdf(x):
        return sum(
            w * square_root_law(1.9, 1 + 0.1 * z).cdf(x) for z, w in zip(nodes, weights / weights.sum(), strict=True)
        )

    assert binned_l1(density, cdf, from_a_wall(0, 30)) <= 0.1


def test_passage_from_a_reflecting_wall():
    estimate = tm.first_passage(sinking(constraints.positive, 0.0), tensor(0.0), tensor(0, 1), lambda t, x: 1 - x[:, 0])
    stays = sum(
        4 / math.pi * (-1) ** k / (2 * k + 1) * math.exp(-((2 * k + 1) ** 2) * math.pi**2 / 8) for k in range(5)
    )
    assert estimate.value[-1].item() == pytest.approx(1 - stays, rel=0.005)


def test_passage_by_a_jump():
    system = tm.SDE(lambda t, x: -x, tensor([0.3]), jumps=(0.4, normal(6.0, 0.5)))
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1, 3), lambda t, x: 2 - x[:, 0])
    assert estimate.value[1:].tolist() == pytest.approx([1 - math.exp(-0.4), 1 - math.exp(-1.2)], rel=0.005)


def chain_between(x, drift, variance, ring=False):
    """The generator of a walk between the cells around the points `x`; its columns sum to zero."""
    step, faces = x[1] - x[0], x + (x[1] - x[0]) / 2
    up = variance(x) / (2 * step**2) + drift(faces) / (2 * step)
    down = np.roll(variance(x), -1) / (2 * step**2) - drift(faces) / (2 * step)
    if not ring:
        up[-1] = down[-1] = 0
    rates = np.roll(np.diag(up), 1, 0) + np.roll(np.diag(down), 1, 1)
    return rates - np.diag(rates.sum(0))


def cells(low, high, count=300):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def filtering_case(name):
    """A system, its start, how it is seen, and the same on a grid."""
    seen, spread = (lambda t, x: Normal(x[:, 0], 0.4)), (lambda x, y: stats.norm.pdf(y, x, 0.4))
    if name == "reflect":
        x = cells(0, 2)
        return sinking(constraints.interval(0, 2)), seen, x, chain_between(x, lambda x: 0 * x - 1, np.ones_like), spread
    if name == "root":
        x = cells(0, 9, 600)
        return square_root(1.5), seen, x, chain_between(x, lambda x: 1 - x, lambda x: 1.5 * x), spread
    if name == "angle":
        x, system = cells(-math.pi, math.pi), tm.SDE(lambda t, x: 2 - x.sin(), tensor([1.0]), angles=[0])
        rates = chain_between(x, lambda x: 2 - np.sin(x), np.ones_like, True)
        return system, lambda t, x: VonMises(x[:, 0], 4.0), x, rates, lambda x, y: stats.vonmises.pdf(y, 4, x)
    x, system = cells(-3, 9, 400), tm.SDE(lambda t, x: -x, tensor([0.5]), jumps=(1.0, normal(1.0, 0.5)))
    hops = stats.norm.pdf(x[:, None] - x, 1, 0.5) * (x[1] - x[0])
    return system, seen, x, chain_between(x, lambda x: -x, lambda x: 0.25 + 0 * x) + hops - np.diag(hops.sum(0)), spread


@pytest.mark.parametrize("name", ["reflect", "root", "angle", "jumps"])
def test_filters_and_smoothers_agree_with_a_grid(name):
    system, observe, x, rates, likelihood = filtering_case(name)
    y, start = [0.2, 1.4, 0.1, -0.2, 2.5, 0.6], stats.norm.pdf(x, 1, 0.15)
    exact = filters.grid_filter(
        start / start.sum(), [linalg.expm(0.5 * rates).T] * 6, [likelihood(x, value) for value in y]
    )
    model = tm.StateSpaceModel(system, normal(1.0, 0.15), 0.5 * torch.arange(1, 7), observe, t0=0)
    assert model.log_prob(tensor(*y)[:, None]).item() == pytest.approx(exact.log_likelihood, abs=0.05)
    for member, masses in ((model.filter, exact.filtered), (model.smooth, exact.smoothed)):
        evolution = member(tensor(*y)[:, None])
        ours = [
            (density.weights * (density.loc[:, 0].cos() * (-density.covariance_matrix[:, 0, 0] / 2).exp())).sum().item()
            for density in evolution
        ]
        assert ours == pytest.approx(np.asarray(masses) @ np.cos(x), abs=0.02)


@pytest.mark.parametrize(
    "system",
    [
        lambda a: sinking(constraints.positive, a),
        lambda a: sinking(constraints.interval(0.0, a)),
        lambda a: square_root(1.9, a),
        lambda a: tm.SDE(lambda t, x: -a * x.sin(), tensor([1.0]), angles=[0]),
        lambda a: tm.SDE(lambda t, x: -x, tensor([0.5]), jumps=(a, Normal(a, 0.5))),
    ],
    ids=["reflect", "the wall's place", "root", "angle", "jumps"],
)
def test_gradients_match_finite_differences(system):
    def result(a, method=None):
        evolution = tm.propagate(system(a), tensor(0.5), tensor(0, 1), method=method)
        return evolution[-1].marginal(0).cdf(0.7), evolution.plan

    a = tensor(1.0)[0].requires_grad_()
    value, plan = result(a)
    with torch.no_grad():
        difference = (result(a + 0.05, plan)[0] - result(a - 0.05, plan)[0]) / 0.1
    assert torch.autograd.grad(value, a)[0].item() == pytest.approx(difference.item(), rel=0.03)


def test_a_batch_between_walls():
    speeds = tensor([0.5], [1.0], [2.0])
    system = tm.SDE(lambda t, x, p: -p, tensor([1.0]), reflect=constraints.positive)
    torch.testing.assert_close(tm.stationary(system, tensor(1.0), params=speeds).mean, 0.5 / speeds, rtol=0.01, atol=0)


def still(t, x):
    return 0 * x


@pytest.mark.parametrize(
    ("options", "start", "message"),
    [
        ({"reflect": constraints.positive}, tensor(-1, 1), "initial.*reflect"),
        ({"reflect": constraints.simplex}, tensor(1, 1), "reflect must be"),
        ({"reflect": constraints.positive, "support": constraints.positive}, tensor(1, 1), "only one of"),
        ({"reflect": constraints.positive, "angles": [1]}, tensor(1, 1), "only one of"),
        ({"angles": [2]}, tensor(1, 1), "angles"),
        ({"jumps": (-1.0, tensor(1, 1))}, tensor(1, 1), "rate of jumps must not be negative"),
        ({"jumps": (lambda t, x: -x[:, 0], tensor(1, 1))}, tensor(1, 1), "rate of jumps is negative"),
        ({"jumps": (1.0, tensor(1.0))}, tensor(1, 1), "law of jumps has 1"),
        ({"jumps": (1.0, tensor(1, 1)), "support": constraints.positive}, tensor(1, 1), "jumps cannot"),
    ],
)
def test_bad_input_is_named(options, start, message):
    with pytest.raises(ValueError, match=message):
        tm.propagate(tm.SDE(still, torch.eye(2, dtype=F64), **options), start, tensor(0, 1))


def test_what_is_not_supported_is_named():
    with pytest.raises(ValueError, match="coordinate 0, which has no noise"):
        tm.propagate(tm.SDE(still, tensor([0.0], [1.0]), reflect=constraints.positive), tensor(1, 1), tensor(0, 1))
    with pytest.raises(ValueError, match="no `reflect`"):
        tm.propagate(sinking(constraints.positive), tensor(1.0), tensor(0, 1), method=tm.Classic())
    with pytest.raises(ValueError, match="initial puts probability outside"):
        tm.propagate(sinking(constraints.positive), normal(1.0, 1.0), tensor(0, 1))


def test_passage_beside_an_absorbing_wall_and_onto_it():
    genes = tm.SDE(lambda t, x: 0 * x, lambda t, x: (x * (1 - x)).sqrt()[..., None], support=constraints.unit_interval)
    estimate = tm.first_passage(genes, tensor(0.3), tensor(0, 20), lambda t, x: 0.8 - x[:, 0])
    assert estimate.value[-1].item() == pytest.approx(0.3 / 0.8, rel=0.02)
    branching = tm.SDE(lambda t, x: 0 * x, lambda t, x: x.sqrt()[..., None], support=constraints.nonnegative)
    extinct = tm.first_passage(branching, tensor(0.5), tensor(0, 1), lambda t, x: x[:, 0])
    assert extinct.value[-1].item() == pytest.approx(math.exp(-1), rel=0.02)
