"""The law of when a system passes a limit, and through which wall."""

import math
import pickle

import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

import torchmeso as tm
from reference import diffusions as ref

F64 = torch.float64
TIMES = torch.logspace(-2.2, 0.6, 80, dtype=F64)


def tensor(*values):
    return torch.tensor(values, dtype=F64)


def both_walls(t):
    return torch.stack([torch.stack([t, torch.full_like(t, wall)], -1) for wall in (0, 1)], -2)


def decision(drift=1.0, start=0.6, **options):
    system = tm.SDE(lambda t, x, p: p["v"][:, None], tensor([1.0]))
    start = tensor(start) if isinstance(start, float) else start
    return tm.PassageTime(system, start, lambda t, x, p: torch.cat([x, 1.5 - x], -1), params={"v": drift}, **options)


def worst(ours, exact):
    """In nats, where the density is over 1e-4 of its peak."""
    return (ours.cpu() - exact.cpu().log())[exact.cpu() > 1e-4 * exact.max().cpu()].abs().max().item()


def test_a_decision():
    law, upper = decision(), math.expm1(-1.2) / math.expm1(-3)
    assert worst(law.log_prob(both_walls(TIMES)), ref.decision_density(TIMES)) <= min(0.002, 3 * law.report.error)
    assert law.probabilities.tolist() == pytest.approx([1 - upper, upper], rel=1e-3)
    assert law.mean_time.item() == pytest.approx(1.5 * upper - 0.6, rel=1e-3)
    assert law.log_prob(tensor([0, 0], [-1, 1])).isneginf().all()


def test_a_drift_for_each_trial():
    drift, t = torch.linspace(-1, 3, 40, dtype=F64), TIMES[20:60]
    ours = decision(drift).log_prob(torch.stack([t, torch.ones_like(t)], -1))
    assert (ours - ref.decision_density(t, drift)[:, 1].log()).abs().max() <= 0.002


def test_a_random_drift_and_a_random_start():
    z, weights = (tensor(*part) for part in np.polynomial.hermite_e.hermegauss(40))
    exact = (ref.decision_density(TIMES, 1 + 0.7 * z[:, None]) * (weights / weights.sum())[:, None, None]).sum(0)
    assert worst(decision(Normal(tensor(1.0)[0], 0.7)).log_prob(both_walls(TIMES)), exact) <= 0.002
    nodes, weights = np.polynomial.legendre.leggauss(30)
    exact = sum(w / 2 * ref.decision_density(TIMES, start=0.6 + 0.2 * x) for x, w in zip(nodes, weights, strict=True))
    law = decision(start=Uniform(tensor(0.4)[0], 0.8))
    assert worst(law.log_prob(both_walls(TIMES)), exact) <= 3 * law.report.error


def test_a_moving_wall_and_censoring():
    system, exact = tm.SDE(lambda t, x: 0 * x, tensor([1.0])), stats.invgauss(1.0, scale=4)
    law, t = tm.PassageTime(system, tensor(0.0), lambda t, x: 2 - t / 2 - x[:, 0], horizon=4.0), TIMES
    assert worst(law.log_prob(both_walls(t)[:, 0]), tensor(*exact.pdf(t.cpu()))) <= 0.002
    assert law.log_prob(tensor([1, -1], [4, -1])).tolist() == pytest.approx(exact.logsf([1, 4]), abs=0.002)
    assert law.incidence([0, 1, 3])[:, 0].tolist() == pytest.approx(exact.cdf([0, 1, 3]), rel=0.002)
    assert law.mean_time.item() == pytest.approx(exact.expect(lambda t: min(t, 4)), rel=0.002)
    draws = law.sample((20_000,))
    censored = draws[:, 1] == -1
    assert censored.double().mean().item() == pytest.approx(exact.sf(4), abs=0.015)
    assert (draws[censored, 0] == 4).all()


def test_draws_follow_the_density():
    law = decision(tensor(1.0, -0.5))
    draws = law.sample((20_000,))
    assert draws.shape == (20_000, 2, 2)
    for t in (0.1, 0.5, 2.0):
        shares = ((draws[..., :1] <= t) & (draws[..., 1:] == torch.arange(2))).double().mean(0)
        torch.testing.assert_close(shares, law.incidence([t])[:, 0], atol=0.012, rtol=0)


def test_an_escape():
    law = tm.PassageTime(tm.SDE(lambda t, x: -x, tensor([2**0.5])), tensor(0.0), lambda t, x: 3 - x[:, 0])
    assert law.mean_time.item() == pytest.approx(86.93162, rel=0.002)
    assert law.sample((20_000,))[:, 0].mean().item() == pytest.approx(86.93162, rel=0.03)


def test_a_passage_that_may_never_come():
    law = tm.PassageTime(tm.SDE(lambda t, x: 0 * x - 0.5, tensor([1.0])), tensor(0.0), lambda t, x: 2 - x[:, 0])
    assert law.probabilities.item() == pytest.approx(math.exp(-2), rel=0.002)
    assert law.log_prob(tensor(1e4, -1)).item() == pytest.approx(math.log1p(-math.exp(-2)), abs=0.002)
    for member in (lambda: law.mean_time, law.sample):
        with pytest.raises(ValueError, match="needs a `horizon`"):
            member()


def test_a_race_of_two_states():
    system = tm.SDE(lambda t, x: tensor(1, 2).expand_as(x), torch.eye(2, dtype=F64))
    law = tm.PassageTime(system, tensor(0, 0), lambda t, x: 1 - x, horizon=1.0, rtol=1.0)
    first, second = stats.invgauss(1.0), stats.invgauss(0.5)
    exact = [first.logpdf(0.3) + second.logsf(0.3), second.logpdf(0.9) + first.logsf(0.9)]
    assert law.log_prob(tensor([0.3, 0], [0.9, 1])).tolist() == pytest.approx(exact, abs=min(0.1, 3 * law.report.error))


def test_under_a_plan_it_is_smooth_and_its_gradients_are_right():
    plan, value = pickle.loads(pickle.dumps(decision().plan)), tensor([0.1, 0], [0.4, 1], [1.5, 1])
    drifts = torch.linspace(0.5, 1.5, 21, dtype=F64)
    ours = decision(drifts[:, None], method=plan).log_prob(value).sum(-1)
    exact = ref.decision_density(value[:, 0], drifts[:, None])[:, [0, 1, 2], [0, 1, 1]].log().sum(-1)
    assert (ours - exact).diff(n=2).abs().max() < 1e-5
    torch.testing.assert_close(
        torch.vmap(lambda v: decision(v, method=plan).log_prob(value).sum())(drifts[:3]), ours[:3]
    )

    def slopes(density):
        drift, start, delay = (tensor(x)[0].requires_grad_() for x in (1.0, 0.6, 0.02))
        return torch.stack(torch.autograd.grad(density(drift, start, value[:, 0] - delay).sum(), (drift, start, delay)))

    ours = slopes(lambda v, x, t: decision(v, x[None], method=plan).log_prob(torch.stack([t, value[:, 1]], -1)))
    exact = slopes(lambda v, x, t: ref.decision_density(t, v, x)[[0, 1, 2], [0, 1, 1]].log())
    torch.testing.assert_close(ours, exact, rtol=0.01, atol=0.01)


def test_it_is_a_likelihood_in_a_plate():
    value = decision().sample((50,))

    def model():
        with pyro.plate("trials", 50):
            pyro.sample("responses", decision(), obs=value)

    exact = ref.decision_density(value[:, 0]).gather(1, value[:, 1:].long()).log().sum()
    assert pyro.poutine.trace(model).get_trace().log_prob_sum().item() == pytest.approx(exact.item(), abs=0.02)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="initial is at or past the limit"):
        decision(start=2.0).log_prob(tensor(1, 0))
    with pytest.raises(ValueError, match="column of limit"):
        decision().log_prob(tensor(1, 2))
    with pytest.raises(ValueError, match="horizon"):
        decision(horizon=-1.0)
    with pytest.raises(TypeError, match=r"tm\.SDE"):
        tm.PassageTime(lambda t, x: -x, tensor(1.0), lambda t, x: x)
