"""The default method against exact densities, a grid solver and sampling."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Independent, LogNormal, MultivariateNormal, Normal, Uniform, constraints

import torchmeso as tm
from reference import diffusions as ref


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def assert_honest(true, report):
    assert report.error / 10 <= true <= 3 * report.error or max(true, report.error) < 1e-4


@pytest.fixture(scope="module")
def grid():
    solver = ref.DuffingGrid()
    return solver, solver.solve()


def test_the_grid_solver_reaches_the_stationary_density(grid):
    solver, densities = grid
    assert (densities[-1] - ref.duffing_stationary(solver.points)).abs().sum() * solver.cell < 2e-4


@pytest.mark.parametrize(("kernels", "bound"), [(600, 0.02), (2500, 0.002), (None, 0.01)])
def test_duffing(grid, kernels, bound):
    solver, densities = grid
    evolution = tm.propagate(*ref.duffing(), tensor(0, *ref.DUFFING_TIMES), kernels=kernels)
    worst = max(map(solver.l1, evolution[1:], densities))
    assert worst <= bound
    assert_honest(worst, evolution.report)
    assert evolution.report.kernels <= (kernels or math.inf)
    if kernels == 2500:
        assert evolution[-1].marginal(0).sf(5.5).item() == pytest.approx(7.6e-7, rel=0.1)


def test_early_times_after_a_start_from_a_point_cost_little():
    """Half a time unit from the origin the cubic force is still negligible, so the density is the linear system's."""
    system = ref.duffing()[0]
    evolution = tm.propagate(system, tensor(0, 0), torch.linspace(0, 30, 61, dtype=torch.float64))
    slope = torch.autograd.functional.jacobian(lambda x: system.drift(0.0, x[None])[0], tensor(0, 0))
    kicks = torch.linalg.matrix_exp(slope * (torch.arange(1000.0)[:, None, None] + 0.5) / 2000) @ system.diffusion
    exact = MultivariateNormal(tensor(0, 0), (kicks @ kicks.mT).mean(0) / 2)
    x = torch.randn(4000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) @ exact.scale_tril.T
    true = (evolution[1].log_prob(x) - exact.log_prob(x)).expm1().abs().mean().item()
    assert_honest(true, evolution.report)
    assert true <= 0.01 and evolution.report.runs < 1.5e6


def test_a_uniform_start_is_shown_more_finely_than_it_is_carried():
    """Its edges would otherwise set the error, and with it the size of the whole run."""
    start = Independent(Uniform(tensor(-1, -1), 1.0), 1)
    evolution = tm.propagate(ref.duffing()[0], start, tensor(0, 3))
    x = 2 * torch.rand(4000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 1
    true = 2 * (1 - 4 * evolution[0].log_prob(x).exp()).clamp(min=0).mean().item()
    assert_honest(true, evolution.report)
    assert evolution.report.runs < 1.5e6


def test_units_and_axes_hardly_matter(grid):
    solver, densities = grid
    system, start = ref.duffing()
    change = tensor([0.8e-5, 0.6e-5], [-6e7, 8e7])
    back = change.inverse()
    turned = tm.SDE(lambda t, x: system.drift(t, x @ back.T) @ change.T, change @ system.diffusion)
    plain = tm.propagate(system, start, tensor(0, 3), kernels=500)[-1]
    other = tm.propagate(turned, MultivariateNormal(start.mean, 0.5 * change @ change.T), tensor(0, 3), kernels=500)[-1]
    density = other.log_prob(solver.points @ change.T).exp() * change.det().abs()
    assert (density - densities[1]).abs().sum() * solver.cell == pytest.approx(solver.l1(plain, densities[1]), rel=0.3)


SCALARS = {
    "benes": (ref.benes(), 5.0, ref.benes_density),
    "geometric": (ref.geometric(), 2.0, ref.geometric_density),
    "positive": (ref.geometric(support=constraints.positive), 2.0, ref.geometric_density),
    "stratonovich": (ref.geometric(kind="stratonovich"), 2.0, lambda x: ref.geometric_density(x, kind="stratonovich")),
    "positive stratonovich": (
        ref.geometric(kind="stratonovich", support=constraints.positive),
        2.0,
        lambda x: ref.geometric_density(x, kind="stratonovich"),
    ),
    "square root": (
        (tm.SDE(lambda t, x: 1 - x, lambda t, x: 0.5 * x.sqrt()[..., None], support=constraints.positive), tensor(0.3)),
        2.0,
        stats.ncx2(16, 0.3 / (math.e**2 - 1) * 16, scale=(1 - math.e**-2) / 16).pdf,
    ),
    "interval": (
        (
            tm.SDE(
                lambda t, x: 2 - 5 * x,
                lambda t, x: (0.5 * x * (1 - x)).sqrt()[..., None],
                support=constraints.unit_interval,
            ),
            Uniform(tensor(0.2)[0], 0.6),
        ),
        2.0,
        stats.beta(8, 12).pdf,
    ),
    "travelling": (
        (tm.SDE(lambda t, x: 300 + (x - 300 * t).tanh(), tensor([1.0])), tensor(0.5)),
        5.0,
        lambda x: ref.benes_density(x - 1500),
    ),
}


@pytest.mark.parametrize("name", SCALARS)
def test_scalar_densities_with_defaults(name):
    problem, end, density = SCALARS[name]
    evolution = tm.propagate(*problem, tensor(0, end))
    mean, reach = evolution.mean[-1].item(), 30 * evolution.stddev[-1].item()
    error = ref.line_l1(evolution[-1].marginal(0), density, mean - reach, mean + reach)
    assert error <= 0.01
    assert_honest(error, evolution.report)


def test_a_smaller_tol_is_met():
    evolution = tm.propagate(*ref.benes(), tensor(0, 5), tol=5e-4)
    assert ref.line_l1(evolution[-1].marginal(0), ref.benes_density, -20, 20) <= 5e-4


def test_windows_go_only_where_a_chain_bends():
    system, start = ref.chain(masses=3)
    evolution = tm.propagate(system, start, tensor(0, 6))
    (sample,) = ref.sample_paths(system.drift, system.diffusion, start.sample((50_000,)), [6.0], 0.05)
    assert ref.largest_ks(evolution[-1], sample) < 0.01
    assert evolution.report.kernels < 1000


def test_a_neural_drift_in_four_states():
    system, start = ref.network()
    evolution = tm.propagate(system, start, tensor(0, 3), kernels=2000)
    (sample,) = ref.sample_paths(system.drift, system.diffusion, start.sample((50_000,)), [3.0], 0.05)
    assert ref.largest_ks(evolution[-1], sample) <= 0.02
    assert evolution.report.kernels <= 2000


def test_random_parameters_with_noise_and_their_joint_law():
    system = tm.SDE(lambda t, x, p: -p["rate"][:, None] * x, tensor([1.0]))
    evolution = tm.propagate(
        system,
        tensor(2.0),
        tensor(0, 3),
        params={"rate": LogNormal(tensor(0.0)[0], 0.4)},
        output=lambda t, x, p: torch.stack([x[:, 0], p["rate"].log()], -1),
    )
    log_rate = 0.4 * torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000)
    rate = log_rate.exp()
    means = 2 * (-3 * rate).exp()
    exact = tm.ScalarMixture(means, (-(-6 * rate).expm1() / (2 * rate)).sqrt())
    assert ref.line_l1(evolution[-1].marginal(0), lambda x: exact.log_prob(x).exp().cpu().numpy(), -8, 8) < 0.01
    assert evolution[-1].covariance[0, 1].item() == pytest.approx((means * log_rate).mean().item(), rel=0.01)


def test_a_bent_output_of_a_linear_system():
    evolution = tm.propagate(
        tm.SDE(lambda t, x: -x, tensor([2**0.5])), tensor(0.0), tensor(0, 9), output=lambda t, x: x[:, 0].exp()
    )
    assert isinstance(evolution[-1], tm.ScalarMixture)
    error = ref.line_l1(evolution[-1], stats.lognorm(1).pdf, -1, 60)
    assert error <= 0.01
    assert_honest(error, evolution.report)


@pytest.mark.parametrize("state_dependent", [False, True])
def test_a_noisy_map(state_dependent):
    def step(t, x):
        return x / 2 + 25 * x / (1 + x * x) + 8 * torch.cos(1.2 * t)

    def noise(t, x):
        return (10 + state_dependent * 0.05 * x * x)[..., None]

    times, start = torch.arange(8, dtype=torch.float64), Normal(tensor(0.0)[0], 2.0)
    evolution = tm.propagate(tm.Map(step, noise if state_dependent else tensor([10.0])), start, times)
    x = start.sample((200_000, 1))
    for t in times[:-1]:
        x = step(t, x) + noise(t, x)[..., 0].sqrt() * torch.randn_like(x)
    assert ref.largest_ks(evolution[-1], x) < 0.005


def test_a_positive_map_keeps_the_mean_and_variance_of_its_noise():
    system = tm.Map(lambda t, x: 0.9 * x, lambda t, x: (0.04 * x * x)[..., None], support=constraints.positive)
    evolution = tm.propagate(system, tensor(2.0), torch.arange(5))
    assert evolution.mean[-1].item() == pytest.approx(2 * 0.9**4, rel=1e-4)
    assert evolution.stddev[-1].item() ** 2 == pytest.approx(4 * (0.85**4 - 0.81**4), rel=1e-3)


def test_many_output_times_cost_no_accuracy(grid):
    solver, densities = grid
    evolution = tm.propagate(*ref.duffing(), torch.linspace(0, 3, 151, dtype=torch.float64), kernels=600)
    assert solver.l1(evolution[-1], densities[1]) <= 0.02


@pytest.mark.parametrize("kernels", [1, 6, 60])
def test_a_tight_cap_gives_a_mixture_within_it_and_warns(grid, kernels):
    solver, densities = grid
    with pytest.warns(tm.AccuracyWarning, match="kernels"):
        evolution = tm.propagate(*ref.duffing(), tensor(0, 3), kernels=kernels, tol=0.01)
    assert evolution.report.kernels <= kernels
    assert not evolution.report.converged
    assert_honest(solver.l1(evolution[-1], densities[1]), evolution.report)
