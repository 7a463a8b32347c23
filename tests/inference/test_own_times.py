"""Series with their own times, against the same series one at a time and against closed forms."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, constraints

import torchmeso as tm
from reference import diffusions

NAN = math.nan
pytestmark = pytest.mark.usefixtures("float64")


def times():
    return torch.tensor([[0.2, 0.5, 1.4, 1.6], [0.1, 0.9, NAN, NAN], [0.6, 0.7, 1.0, NAN]])


def series():
    y = torch.tensor([[0.4, 0.9, 0.2, 0.7], [1.1, 0.3, NAN, NAN], [0.5, NAN, 1.2, NAN]])
    return y.unsqueeze(-1)


def first(t, x, *params):
    return x[:, :1]


def dose(i=slice(None), kind="previous"):
    t = torch.tensor([[0.0, 0.3, 0.5], [0.4, 0.6, 2.0], [-1.0, 0.65, NAN]])[i]
    values = torch.tensor([[0.0, 3.0, 0.0], [1.0, -2.0, 0.5], [2.0, 0.0, 0.0]])[i]
    return tm.Signal(t, values, kind=kind) if t.ndim > 1 else tm.Signal(t[~t.isnan()], values[~t.isnan()], kind=kind)


def unit():
    return torch.eye(1)


SYSTEMS = {  # the system, the parameters of some series, and the accuracy
    "linear": (lambda: tm.SDE(lambda t, x: 1 - x, 0.7 * unit()), lambda i: None, 1e-9),
    "map": (lambda: tm.Map(lambda t, x, p: 0.8 * x + p["u"][:, None], unit()), lambda i: {"u": dose(i)}, 1e-9),
    "reads t": (lambda: tm.Map(lambda t, x, p: t * x * p, unit()), lambda i: torch.tensor([[1.0], [2], [3]])[i], 1e-9),
    "well": (lambda: tm.SDE(lambda t, x: x - x**3, 0.7 * unit()), lambda i: None, 0.03),
    "dosed": (
        lambda: tm.SDE(lambda t, x, p: p["u"][:, None] - x, lambda t, x, p: (0.4 + 0.1 * p["u"])[:, None, None]),
        lambda i: {"u": dose(i, "linear")},
        0.01,
    ),
    "ode": (lambda: tm.ODE(lambda t, x, p: p["u"][:, None] - x.sin()), lambda i: {"u": dose(i)}, 0.02),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_member_agrees_with_the_series_alone(name):
    system, params, error = SYSTEMS[name]
    t, y, t0, later = times(), series(), torch.tensor([0.0, 0.1, -0.3]), torch.tensor([1.6, 1.9])
    start = Normal(torch.tensor(0.5), 0.3)
    model = tm.StateSpaceModel(system(), start, t, first, 0.2, t0=t0, params=params(slice(None)))
    total, smoothed, ahead = model.log_prob(y), model.smooth(y), model.forecast(y, later)
    assert model.batch_shape == (3,) and smoothed.t is t and len(smoothed) == 4
    for i, count in enumerate([4, 2, 3]):
        alone = tm.StateSpaceModel(system(), start, t[i, :count], first, 0.2, t0=t0[i], params=params(i))
        own, rows = y[i, :count], torch.arange(4).clamp(max=count - 1)
        assert total[i].item() == pytest.approx(alone.log_prob(own).item(), abs=error)
        if i == 1:
            for got, right, index in ((smoothed, alone.smooth(own), rows), (ahead, alone.forecast(own, later), [0, 1])):
                torch.testing.assert_close(got.mean[i], right.mean[index], atol=error, rtol=0)
                torch.testing.assert_close(got.stddev[i], right.stddev[index], atol=error, rtol=0)


def test_likelihood_and_samples_have_the_exact_joint_law():
    t, y = times(), series()
    model = tm.StateSpaceModel(tm.SDE(lambda t, x: -x, math.sqrt(2) * unit()), Normal(0.0, 1.0), t, first, 0.2)
    total, drawn = model.log_prob(y), model.sample((4000,))[..., 0]
    assert drawn.isnan().all(0).equal(t.isnan()) and drawn.isnan().any(0).equal(t.isnan())
    for i in range(3):
        seen = ~y[i, :, 0].isnan()
        covariance = (-(t[i, seen] - t[i, seen, None]).abs()).exp() + 0.2 * torch.eye(int(seen.sum()))
        right = MultivariateNormal(torch.zeros(len(covariance)), covariance).log_prob(y[i, seen, 0])
        assert total[i].item() == pytest.approx(right.item(), abs=1e-9)
        torch.testing.assert_close(drawn[:, i, seen].T.cov(), covariance, atol=0.09, rtol=0)


def test_one_plan_serves_other_times_with_right_gradients():
    def model(a, t, method=None):
        system = tm.SDE(lambda t, x: a * (x - x**3), 0.7 * unit())
        return tm.StateSpaceModel(system, Normal(0.5, 0.3), t, first, 0.2, method=method)

    plan, t, y = model(1.0, times()).plan(series()), times().flip(0)[:, :3] * 0.6 + 5, series().flip(0)[:, :3]
    a = torch.tensor(1.0, requires_grad=True)
    total = model(a, t, plan).log_prob(y)
    assert total[2].item() == pytest.approx(model(1.0, t[2]).log_prob(y[2]).item(), abs=0.02)
    difference = (model(1.0001, t, plan).log_prob(y) - model(0.9999, t, plan).log_prob(y)).sum() / 2e-4
    assert torch.autograd.grad(total.sum(), a)[0].item() == pytest.approx(difference.item(), rel=1e-4)
    torch.testing.assert_close(model(1.0, t[1:], plan).log_prob(y[1:]), total[1:], atol=1e-3, rtol=0)
    with pytest.warns(tm.AccuracyWarning, match="no longer fits"):
        assert model(1.0, torch.arange(5.0)[None], plan).log_prob(torch.zeros(5, 1)).isfinite()
    with pytest.raises(ValueError, match="own times"):
        model(1.0, torch.arange(4.0), plan)


def test_a_plan_for_functions_that_read_t_serves_its_own_times_only():
    def model(t, method=None):
        system = tm.SDE(lambda t, x: t.sin() - x**3, unit())
        return tm.StateSpaceModel(system, Normal(0.5, 0.3), t, first, 0.2, method=method)

    plan = model(times()).plan(series())
    torch.testing.assert_close(model(times(), plan).log_prob(series()), model(times()).log_prob(series()))
    with pytest.raises(ValueError, match="other times than those of series"):
        model(times() + 1, plan).log_prob(series())


def test_one_diverging_series_is_named_and_spares_the_others():
    t = torch.tensor([[0.0, 0.1, 0.2], [10.0, 10.1, 13.0]])
    y, system = torch.ones(2, 3, 1), tm.SDE(lambda t, x: x**2, 0.01 * unit())
    with pytest.warns(tm.AccuracyWarning, match=r"by t = 1[01]\.\d.*series 1"):
        total = tm.StateSpaceModel(system, Normal(1.0, 0.01), t, first, 0.2).log_prob(y)
    alone = tm.StateSpaceModel(system, Normal(1.0, 0.01), t[0], first, 0.2).log_prob(y[0])
    assert total.tolist() == pytest.approx([alone.item(), -math.inf], abs=1e-3)
    with pytest.raises(tm.DivergenceError, match="In series 1") as caught:
        tm.propagate(lambda t, x: x**2, torch.ones(1), t)
    assert caught.value.time == pytest.approx(11.0, abs=0.01)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"t": [[0.0, 1, 2], [0, 2, 1]]}, r"series 1, t\[1, 2\] = 1 follows 2"),
        ({"t": [[0.0, 1, 2], [0, NAN, 1]]}, r"series 1, t\[1, 2\] = 1 follows a NaN"),
        ({"t": [[NAN] * 3, [0, 1, 2]]}, "series 0.*empty"),
        ({"t": [[0.0, 1, 2], [0, 1]]}, "pad their ends with NaN"),
        ({"t": [[0.0, 1, 2], [0, 1, NAN]]}, "series 1, y has a value in row 2"),
        ({"t": [[0.0, 1, 2]] * 3}, r"y has \(2,\), t has \(3,\)"),
        ({"t0": [0.0, 0.5]}, "series 1, t0 = 0.5"),
        ({"t0": [0.0, 0.0, 0.0]}, r"t has \(2,\), t0 has \(3,\)"),
    ],
)
def test_bad_times_name_the_series(change, text):
    arguments = {"t": [[0.0, 1, 2]] * 2, "observe": first, "noise_covariance": 1.0} | change
    with pytest.raises(ValueError, match=text):
        tm.StateSpaceModel(tm.Map(first, unit()), torch.zeros(1), **arguments).log_prob(torch.zeros(2, 3, 1))


def elapsed():
    return (times() - times()[:, :1]).nan_to_num(0.0).cummax(-1).values


@pytest.mark.parametrize(("reads", "method"), [(False, None), (True, tm.Classic())])
def test_propagate_an_ode(reads, method):
    t, rate = times(), Normal(torch.tensor([[1.0], [2.0]]), 0.1)
    result = tm.propagate(
        lambda t, x, p: -p * x + (0 * t if reads else 0), torch.ones(1), t, params=rate, kernels=40, method=method
    )
    right = (-rate.mean.unsqueeze(-1) * elapsed() + 0.005 * elapsed() ** 2).exp()
    torch.testing.assert_close(result.mean[..., 0], right, atol=1e-3, rtol=0)
    assert result[1:].t.shape == (3, 3) and result.pool(0).t is t
    with pytest.raises(ValueError, match="different times"):
        result.pool(1)


def test_an_ode_has_gradients_in_its_own_times():
    t = times().requires_grad_()
    tm.propagate(lambda t, x: -x, torch.ones(1), t).mean[:, 1].sum().backward()
    torch.testing.assert_close(t.grad[:, :2], (-elapsed()[:, 1:2]).exp() * torch.tensor([1.0, -1]), atol=1e-5, rtol=0)


def test_propagate_with_noise():
    s, decay = elapsed(), (-elapsed()).exp()
    linear = tm.propagate(tm.SDE(lambda t, x: -x, unit()), torch.ones(1), times())
    torch.testing.assert_close(linear.stddev[..., 0] ** 2, (1 - decay**2) / 2)
    benes = tm.SDE(lambda t, x: x.tanh(), unit())
    bent = tm.propagate(benes, torch.tensor([0.5]), times())
    torch.testing.assert_close(bent.mean[..., 0], 0.5 + s * math.tanh(0.5), atol=5e-3, rtol=0)
    again = tm.propagate(benes, torch.tensor([0.5]), 0.9 * times(), method=bent.plan)
    torch.testing.assert_close(again.mean[..., 0], 0.5 + 0.9 * s * math.tanh(0.5), atol=5e-3, rtol=0)
    shots = tm.SDE(lambda t, x: -x, 0.5 * unit(), jumps=(0.5, Normal(1.0, 0.5)))
    got = tm.propagate(shots, Normal(0.0, 0.3), times(), tol=0.05).mean[..., 0]
    torch.testing.assert_close(got, 0.5 * (1 - decay), atol=0.01, rtol=0)
    root = tm.SDE(lambda t, x: 1 - x, lambda t, x: x.sqrt().unsqueeze(-1), support=constraints.positive)
    got = tm.propagate(root, torch.tensor([0.5]), times(), tol=0.05).mean[..., 0]
    torch.testing.assert_close(got, 1 - 0.5 * decay, atol=0.01, rtol=0)


def test_two_states_at_their_own_times_share_their_matrices():
    t = (0.1 + 0.6 * torch.rand(6, 3, dtype=torch.float64)).cumsum(-1)
    (system, start), y = diffusions.duffing(), diffusions.duffing_series(6, 3)

    def model(t):
        return tm.StateSpaceModel(system, start, t, lambda t, x: x[:, 0], 0.25, t0=0)

    together, alone = model(t).smooth(y), model(t[0])
    assert model(t.repeat(2, 1)).filter(y.repeat(2, 1, 1)).report.runs < 1.5 * model(t).filter(y).report.runs
    assert model(t).log_prob(y)[0].item() == pytest.approx(alone.log_prob(y[0]).item(), abs=0.05)
    torch.testing.assert_close(together.mean[0], alone.smooth(y[0]).mean, atol=0.03, rtol=0)
