"""Gradients, batches, caps and bad input for systems with noise."""

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, constraints

import torchmeso as tm
from reference import diffusions as ref


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def duffing_results(theta):
    stiffening, noise, centre, spread = theta

    def drift(t, x):
        return torch.stack([x[:, 1], x[:, 0] - stiffening * x[:, 0] ** 3 - 0.4 * x[:, 1]], -1)

    start = MultivariateNormal(centre * tensor(1, 0), spread * tensor(1, 1).diag())
    end = tm.propagate(tm.SDE(drift, noise * tensor([0.0], [1.0])), start, tensor(0, 2), kernels=300)[-1]
    return torch.stack([end.log_prob(tensor(2.0, 1.0)), end.marginal(0).sf(3.5), end.variance[1]])


def passage_results(theta):
    system = tm.SDE(lambda t, x: theta[0] - theta[1] * x**3, lambda t, x: theta[2] * (1 + 0.1 * x[..., None]))
    return tm.first_passage(system, theta[3:] - 0.5, tensor(0, 2), lambda t, x: 0.6 - x[:, 0], rtol=0.1).value[1:]


@pytest.mark.parametrize("results", [duffing_results, passage_results])
def test_gradients_match_finite_differences(results):
    theta, direction = tensor(0.1, 0.9, 0.3, 0.5), tensor(0.1, -0.7, 0.5, 0.4)
    slopes = torch.autograd.functional.jacobian(results, theta)
    differences = (results(theta + 1e-6 * direction) - results(theta - 1e-6 * direction)) / 2e-6
    assert (slopes != 0).all()
    torch.testing.assert_close(slopes @ direction, differences, rtol=5e-3, atol=0)


def test_checkpoints_keep_little_of_what_the_backward_pass_needs(monkeypatch):
    def kept():
        rate, saved = tensor(1.0).requires_grad_(), []
        system = tm.SDE(lambda t, x: rate * ref.forced_duffing()[0].drift(t, x), ref.duffing()[0].diffusion)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
            end = tm.propagate(system, ref.duffing()[1], tensor(0, 2), kernels=200)[-1]
        return sum(saved), torch.autograd.grad(end.variance[0], rate)

    few, slope = kept()
    monkeypatch.setattr("torchmeso._autodiff._SMALL_STEP", 10**9)
    many, same = kept()
    assert few < many / 5
    torch.testing.assert_close(slope, same)


def test_a_batch_is_its_elements():
    system, rates = tm.SDE(lambda t, x, p: p["rate"][:, None] * x.tanh(), tensor([1.0])), tensor(0.5, 1.0)
    starts = tensor([[0.0]], [[1.0]], [[2.0]])
    batch = tm.propagate(system, starts, tensor(0, 1), params={"rate": rates}, tol=0.05)
    alone = tm.propagate(system, starts[2, 0], tensor(0, 1), params={"rate": 0.5}, tol=0.05)
    assert batch.mean.shape == (3, 2, 2, 1)
    torch.testing.assert_close(batch[-1].log_prob(tensor(0.3))[2, 0], alone[-1].log_prob(tensor(0.3)))


def test_runs_are_counted_and_capped():
    rows = []
    system = tm.SDE(lambda t, x: rows.append(len(x)) or x.tanh(), tensor([1.0]))
    evolution = tm.propagate(system, tensor(0.5), tensor(0, 5), runs=150_000)
    assert 50_000 < sum(rows) == evolution.report.runs <= 150_000
    with pytest.raises(ValueError, match="runs=100 is too few"):
        tm.propagate(system, tensor(0.5), tensor(0, 5), runs=100)


def test_callbacks_see_only_legal_states():
    def drift(t, x):
        assert (x > 0).all()
        return 0.2 - x

    system = tm.SDE(drift, lambda t, x: 0.3 * x.sqrt()[..., None], support=constraints.positive)
    assert tm.propagate(system, torch.tensor([0.05]), torch.tensor([0.0, 1.0]), tol=0.05).mean[
        -1
    ].item() == pytest.approx(0.2 - 0.15 / torch.e, rel=5e-3)
    with pytest.raises(ValueError, match=r"initial.*support"):
        tm.propagate(system, torch.tensor([-1.0]), torch.tensor([0.0, 1.0]))


def test_a_state_with_a_fixed_and_a_dependent_coordinate():
    def drift(t, x):
        return x[:, :1].tanh() * tensor(1, -2, 0)

    end = tm.propagate(tm.SDE(drift, tensor([1.0], [-2.0], [0.0])), tensor(0.5, 1.0, 7.0), tensor(0, 5))[-1]
    assert ref.line_l1(end.marginal(0), ref.benes_density, -20, 20) <= 0.01
    draws = end.sample((100,))
    torch.testing.assert_close(
        draws[:, 1:], torch.stack([2 - 2 * draws[:, 0], 7 + 0 * draws[:, 0]], -1), atol=1e-3, rtol=0
    )


def test_a_blow_up_gives_the_time_and_the_share():
    with pytest.raises(tm.DivergenceError, match="%") as caught:
        tm.propagate(tm.SDE(lambda t, x: x * x, tensor([0.01])), Normal(tensor(1.0)[0], 0.5), tensor(0, 1))
    assert caught.value.share == pytest.approx(stats.norm.sf(1 / caught.value.time, 1, 0.5), abs=0.05)


def test_an_output_that_is_not_defined_everywhere():
    with pytest.raises(tm.ModelError, match=r"output.*% of the probability"):
        tm.propagate(*ref.benes(), tensor(0, 1), output=lambda t, x: x.log())


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (tm.SDE(lambda t, x: x[:, 0], torch.eye(2)), r"drift must return the shape \(n, d\)"),
        (tm.SDE(lambda t, x: x, torch.eye(3)), "diffusion has shape"),
        (tm.SDE(lambda t, x: x, lambda t, x: x), "diag_embed"),
        (tm.SDE(lambda t, x: x, torch.eye(2), noise_covariance=torch.eye(3)), "noise_covariance has shape"),
        (tm.Map(lambda t, x: x, lambda t, x: -torch.eye(2)), "noise_covariance is not a covariance"),
    ],
)
def test_wrong_functions_are_named(system, message):
    with pytest.raises(ValueError, match=message):
        tm.propagate(system, torch.ones(2), torch.tensor([0.0, 1.0]))


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(tm.LimitError, match="time steps"):
        tm.propagate(*ref.benes(), tensor(0, 1), dt=1e-9)
    with pytest.raises(tm.LimitError, match="kernels"):
        tm.propagate(*ref.chain(), tensor(0, 1), kernels=900_000)
    with pytest.raises(tm.LimitError, match="coordinates"):
        tm.propagate(tm.SDE(lambda t, x: x, torch.ones(500, 1)), torch.ones(500), tensor(0, 1))
