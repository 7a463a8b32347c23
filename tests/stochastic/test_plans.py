"""Plans, torch.func's transforms, batches, and what is left out for an output."""

import math
import pickle
import warnings

import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, constraints
from torch.overrides import TorchFunctionMode

import torchmeso as tm
from reference import diffusions as ref


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def well(a, noise=0.9):
    return tm.SDE(lambda t, x: a * x * (1 - x * x), tensor([noise]))


def pinned_density(a, method=None, end=1.0):
    evolution = tm.propagate(well(a), Normal(tensor(0.2)[0], 0.5), tensor(0, end / 2, end), method=method)
    return evolution[-1].log_prob(tensor(0.7)), evolution.plan


def carried_density(a, method=None, end=1.0):
    params = {"a": a, "b": Normal(tensor(0.0)[0], 0.2)}
    system = tm.SDE(lambda t, x, p: p["b"][:, None] - p["a"][:, None] * x.tanh(), tensor([0.5]))
    evolution = tm.propagate(system, tensor(1.0), tensor(0, end), params=params, tol=0.05, method=method)
    return evolution[-1].log_prob(tensor(0.3)), evolution.plan


def linear_density(a, method=None, end=1.0):
    evolution = tm.propagate(tm.SDE(lambda t, x: -a * x, tensor([1.0])), tensor(1.0), tensor(0, end), method=method)
    return evolution[-1].log_prob(tensor(0.3)), evolution.plan


def passage(a, method=None, end=1.0):
    estimate = tm.first_passage(well(a), tensor(0.0), tensor(0, end), lambda t, x: 1 - x[:, 0], method=method)
    return estimate.value[-1], estimate.plan


def likelihood(a, method=None, end=1.0):
    t = torch.arange(1, 4 * end + 1, dtype=torch.float64) / 4
    model = tm.StateSpaceModel(well(a), Normal(tensor(0.2)[0], 0.5), t, lambda t, x: x * x, 0.2, t0=0, method=method)
    return model.log_prob(t.sin()[:, None]), method or model.plan(t.sin()[:, None])


RESULTS = [pinned_density, carried_density, linear_density, passage, likelihood]


@pytest.mark.parametrize("result", RESULTS)
def test_a_plan_repeats_its_result_and_serves_vmap_and_grad(result):
    a = tensor(1.0, 0.95, 1.05)
    value, plan = result(a[0])
    plan = pickle.loads(pickle.dumps(plan))
    alone = torch.stack([result(one, plan)[0] for one in a])
    assert alone[0].item() == pytest.approx(value.item(), abs=1e-5)
    torch.testing.assert_close(torch.vmap(lambda one: result(one, plan)[0])(a), alone, atol=1e-5, rtol=0)
    difference = ((result(a[0] + 1e-4, plan)[0] - result(a[0] - 1e-4, plan)[0]) / 2e-4).item()
    assert torch.func.grad(lambda one: result(one, plan)[0])(a[0]).item() == pytest.approx(difference, rel=1e-3)
    assert torch.func.grad(lambda one: result(one)[0])(a[0]).item() == pytest.approx(difference, rel=1e-3)
    slopes = torch.vmap(torch.func.grad(lambda one: result(one, plan)[0]))(a)
    assert slopes[0].item() == pytest.approx(difference, rel=1e-3)


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("item", "tolist", "__bool__", "__float__", "__int__", "nonzero", "unique")
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("result", [pinned_density, carried_density, passage, likelihood])
def test_under_a_plan_the_reads_from_the_device_do_not_grow_with_the_steps(result):
    def reads(end):
        plan = result(tensor(1.0)[0], end=end)[1]
        with Reads() as counter:
            result(tensor(1.0)[0], plan, end)
        return counter.count

    assert 0 < reads(6.0) <= reads(1.0) + 2


def test_where_a_plan_no_longer_fits_it_warns_or_under_vmap_gives_nan():
    plan = pinned_density(tensor(1.0)[0])[1]
    with pytest.warns(tm.AccuracyWarning, match="no longer fits"):
        pinned_density(tensor(60.0)[0], plan)
    assert torch.vmap(lambda a: pinned_density(a, plan)[0])(tensor(1.0, 60.0)).isnan().tolist() == [False, True]


def test_a_plan_for_something_else_is_refused():
    plan = pinned_density(1.0)[1]
    with pytest.raises(ValueError, match="other times"):
        pinned_density(1.0, plan, 2.0)
    with pytest.raises(ValueError, match="not for first_passage"):
        passage(1.0, plan)
    with pytest.raises(ValueError, match="a plan is needed"):
        torch.vmap(lambda a: pinned_density(a)[0])(tensor(1.0, 2.0))


def test_a_batch_costs_no_more_calls_than_one_element():
    def calls(count):
        seen = []
        system = tm.SDE(lambda t, x, p: seen.append(1) or p * x * (1 - x * x), tensor([0.9]))
        tm.propagate(system, tensor(0.2), tensor(0, 2), params=torch.linspace(1, 2, count).double()[:, None])
        return len(seen)

    assert calls(40) < 2 * calls(2)


def test_series_that_share_a_system_share_its_matrix():
    y, model = ref.duffing_series(8, 10), ref.duffing_series_model(count=10)
    torch.testing.assert_close(
        model.log_prob(y)[:2], torch.stack([model.log_prob(one) for one in y[:2]]), atol=0.01, rtol=0
    )
    assert model.filter(y).report.runs < 2.5 * model.filter(y[0]).report.runs


def test_many_series_have_honest_errors_and_two_derivatives():
    """They take the compressed matrix, and only some of them are checked by the second run."""
    y, cubic, h = ref.duffing_series(24, 8), tensor(0.1).requires_grad_(), 1e-5
    plan = ref.duffing_series_model(count=8).plan(y)

    def log_prob(value):
        return ref.duffing_series_model(value, 8, method=plan).log_prob(y)

    found = log_prob(cubic)
    finer = ref.duffing_series_model(count=8, tol=0.002).log_prob(y[:12])
    assert (found[:12] - finer).abs().max() < 3 * plan.error < 0.15
    (plain,) = torch.autograd.grad(found.sum(), cubic, retain_graph=True)
    (slope,) = torch.autograd.grad(found.sum(), cubic, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, cubic)
    below, above = (log_prob(0.1 + step).sum().item() for step in (-h, h))
    assert [plain.item(), slope.item()] == pytest.approx([(above - below) / (2 * h)] * 2, rel=1e-5)
    assert curvature.item() == pytest.approx((above + below - 2 * found.sum().item()) / h**2, rel=1e-3)


def test_small_steps_of_a_linear_system_cost_nothing():
    evolution = tm.propagate(tm.SDE(lambda t, x: -0.5 * x, tensor([0.8])), tensor(3.0), tensor(0, 2, 30), dt=0.001)
    torch.testing.assert_close(evolution.mean[:, 0], 3 * (-0.5 * evolution.t).exp())
    torch.testing.assert_close(evolution.stddev[:, 0], 0.8 * (-(-evolution.t).expm1()).sqrt())
    assert evolution.report.runs < 1000


def test_a_bump_on_the_way_is_not_taken_for_a_line():
    system = tm.SDE(lambda t, x: 1 + 2 * (1 - (x - 5).square()).clamp(min=0), tensor([0.1]))
    time_saved = 2 - math.log(5 + 24**0.5) / 6**0.5
    assert tm.propagate(system, tensor(0.0), tensor(0, 10)).mean[-1].item() == pytest.approx(10 + time_saved, abs=0.02)


@pytest.mark.parametrize("positive", [False, True])
def test_an_output_costs_nothing_for_the_states_that_it_does_not_depend_on(positive):
    def drift(t, x):
        return torch.cat([x[:, 1:2] - x[:, :1] ** 3, x[:, 1:] - x[:, 1:] ** 3], -1)

    def solve(count):
        ones = torch.ones(count, dtype=torch.float64)
        if positive:
            system = tm.SDE(drift, lambda t, x: torch.diag_embed(0.5 * x), support=constraints.positive)
            start = torch.distributions.Independent(LogNormal(0 * ones, 0.2), 1)
        else:
            system, start = tm.SDE(drift, ones.diag()), MultivariateNormal(0 * ones, 0.2 * ones.diag())
        return tm.propagate(system, start, tensor(0, 2), output=lambda t, x: x[:, 0])

    many, two = solve(8), solve(2)
    assert many.report.runs <= two.report.runs and many.report.error < 0.01
    torch.testing.assert_close(many.quantile([0.1, 0.9]), two.quantile([0.1, 0.9]))


def test_a_coupling_that_sets_in_late_is_kept():
    def drift(t, x):
        return torch.stack([x[:, 1] * (t > 1) - x[:, 0].tanh(), 0 * x[:, 1]], -1)

    system = tm.SDE(drift, tensor([0.3], [0.0]))
    ends = tm.propagate(
        system, tensor([0.0, 0.0], [0.0, 3.0]), tensor(0, 2), output=lambda t, x: x[:, 0], tol=0.05
    ).mean
    assert ends[1, -1] > ends[0, -1] + 2


def test_a_problem_that_is_out_of_reach_says_so_after_little_work():
    with warnings.catch_warnings(record=True, action="always") as caught:
        report = tm.propagate(*ref.network(6), tensor(0, 1), kernels=300, tol=1e-4).report
    assert not report.converged and "over tol" in str(caught[0].message)
    assert report.runs < 3e7


def test_many_states_that_do_not_bend_under_a_force_in_time():
    system = tm.SDE(lambda t, x: t.cos() - x, torch.eye(6, dtype=torch.float64))
    density = tm.propagate(system, tensor(*[0.0] * 6), tensor(0, 2))[-1]
    assert density.mean.tolist() == pytest.approx([(math.cos(2) + math.sin(2) - math.exp(-2)) / 2] * 6, abs=1e-4)
    assert density.variance.tolist() == pytest.approx([(1 - math.exp(-4)) / 2] * 6, rel=1e-3)


def test_a_plan_notices_observations_that_are_too_sharp_for_its_lattice():
    def model(variance, method=None):
        start = Normal(tensor(0.0)[0], 0.5)
        return tm.StateSpaceModel(well(1.0), start, tensor(1, 2, 3), lambda t, x: x, variance, t0=0, method=method)

    y = tensor([0.33], [-0.71], [1.02])
    with pytest.warns(tm.AccuracyWarning, match="no longer fits"):
        model(1e-4, model(0.25).plan(y)).log_prob(y)
