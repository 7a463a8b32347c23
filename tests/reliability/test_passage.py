import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm
from reference.limits import standard, tail


def number(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


def assert_close(estimate, truth, rtol=0.02):
    """At every time within three errors, and within rtol of the value or of a hundredth of the last one."""
    truth = np.asarray(truth)
    miss = np.abs(estimate.value.detach().cpu().numpy() - truth)
    assert np.all(miss <= rtol * np.maximum(truth, 0.01 * truth[..., -1:]))
    assert np.all(miss <= 3 * estimate.error.cpu().numpy())
    assert (estimate.value.diff() >= 0).all()


def oscillator(t, x):
    return torch.stack([x[:, 1], -x[:, 0]], -1)


def test_growth_through_a_barrier():
    t = np.linspace(0, 1, 6)
    estimate = tm.first_passage(lambda t, x: x, Normal(number(0.0), 1.0), t, lambda t, x: 5 - x)
    assert_close(estimate, tail(5 * np.exp(-t)))
    assert estimate.report.converged


def test_a_peak_between_the_output_times_counts():
    """At whole periods x is where it began; between them it reaches its amplitude, which is Rayleigh."""
    estimate = tm.first_passage(oscillator, standard(2), [0, 2 * math.pi], lambda t, x: 3.5 - x[:, 0])
    assert_close(estimate, [tail(3.5), math.exp(-(3.5**2) / 2)])


def test_a_limit_that_moves_faster_than_the_state():
    def limit(t, x):
        return 3 - x + 5 * (1 + torch.cos(301 * t)) + (t - 0.5) ** 2

    estimate = tm.first_passage(lambda t, x: 0 * x, Normal(number(0.0), 1.0), [0.0, 1.0], limit, runs=70)
    assert_close(estimate, [tail(13.25), tail(3)])


def test_dt_bounds_the_time_between_looks():
    def limit(t, x):
        return 3 - x + 9.0 * ((t - 0.31337).abs() > 3e-4)

    estimate = tm.first_passage(tm.ODE(lambda t, x: 0 * x), number([4.0]), [0.0, 0.4], limit, dt=5e-4)
    assert estimate.value.tolist() == [0, 1]


def test_a_minimum_too_sharp_to_watch_warns():
    with pytest.warns(tm.AccuracyWarning, match="faster than it was watched.*`dt`"):
        tm.first_passage(lambda t, x: 0 * x, [0.0], [0.0, 1.0], lambda t, x: 1.5 + torch.sin(1e7 * t * t) - x)


def test_params_two_sided_limit_and_runs():
    t, rows = np.array([0.0, 1.0, 1.5, 2.0]), set()

    def drift(t, x, p):
        rows.update(p["speed"].tolist())
        return p["speed"][:, None]

    def limit(t, x, p):
        return torch.cat([p["upper"][:, None] - x, x + 7], -1)

    estimate = tm.first_passage(drift, [0.0], t, limit, params={"speed": stats.norm(), "upper": 6.0}, runs=200)
    assert_close(estimate, [0, *(tail(6 / t[1:]) + tail(7 / t[1:]))])
    assert len(rows) == estimate.report.runs <= 200


def test_map_with_a_batch_in_float32():
    scale = torch.tensor([1.0, 2.0])
    estimate = tm.first_passage(tm.Map(lambda t, x: -2 * x), Normal(0.0, scale), torch.arange(4), lambda t, x: 12 - x)
    up, down = (tail(12 / np.array(reach) / scale.cpu().numpy()[:, None]) for reach in ([1, 1, 4, 4], [1e-9, 2, 2, 8]))
    assert_close(estimate, up + down)
    assert estimate.value.dtype == torch.float32


def test_many_inputs():
    """A random walk whose 12 steps are the inputs, against plain sampling."""
    walk = tm.Map(lambda t, x, steps: x + steps[:, int(t), None])
    estimate = tm.first_passage(walk, [0.0], torch.arange(13), lambda t, x, _: 7 - x, params=standard(12), rtol=0.1)
    sampled = (np.random.default_rng(0).standard_normal((1_000_000, 12)).cumsum(-1) >= 7).cumsum(-1).clip(max=1).mean(0)
    np.testing.assert_allclose(estimate.value[5:].cpu(), sampled[4:], rtol=0.1)


def test_diverging_after_failing_is_failing():
    """x' = x² reaches 4 at t = 1/x₀ − 1/4, and infinity a quarter later."""
    square = tm.Map(lambda t, x: torch.where(x > 4, math.inf, x / (1 - 0.1 * x)))
    t = 0.1 * np.arange(11)
    estimate = tm.first_passage(square, Normal(number(0.5), 0.25), t, lambda t, x: 4 - x, rtol=0.1)
    assert_close(estimate, stats.norm.sf(1 / (t + 0.25), 0.5, 0.25), 0.1)


def test_blowing_up_after_failing_does_not_stall_the_solver():
    t = np.array([0.0, 0.5, 1.0])
    estimate = tm.first_passage(lambda t, x: x * x, Normal(number(1.0), 0.5), t, lambda t, x: 10 - x, rtol=0.1)
    assert_close(estimate, stats.norm.sf(1 / (t + 0.1), 1, 0.5), 0.1)


def test_diverging_before_failing_is_refused():
    with pytest.raises(tm.DivergenceError, match="diverges") as refusal:
        tm.first_passage(lambda t, x: x.sqrt(), Normal(number(1.0), 1.0), [0.0, 1.0], lambda t, x: 9 - x, runs=200)
    assert refusal.value.share == pytest.approx(tail(1), abs=0.03)


def test_gradient_at_every_time():
    rate = number(1.0, requires_grad=True)
    t = np.array([0.0, 0.8, 1.0])
    system = tm.ODE(lambda t, x: rate * x, solver="rk4")
    value = tm.first_passage(system, Normal(number(0.0), 1.0), t, lambda t, x: 6 - x, dt=0.1, runs=60).value
    slopes = [torch.autograd.grad(value[i], rate, retain_graph=True)[0].item() for i in (1, 2)]
    beta = 6 * np.exp(-t[1:])
    np.testing.assert_allclose(slopes, stats.norm.pdf(beta) * beta * t[1:], rtol=0.04)


def test_one_time_and_no_default_device():
    law = Normal(number(0.0, device="cpu"), number(1.0, device="cpu"))
    with torch.device("meta"):
        start = tm.first_passage(lambda t, x: x, law, [0.0], lambda t, x: 2 - x, runs=40)
        later = tm.first_passage(lambda t, x: x, law, [0.0, 0.1], lambda t, x: 2 - x, runs=40)
    assert_close(start, [tail(2)])
    assert_close(later, tail([2, 2 * math.exp(-0.1)]))


def test_bad_arguments():
    with pytest.raises(TypeError, match="limit must be a function"):
        tm.first_passage(oscillator, standard(2), [0, 1], 3.0)
    with pytest.raises(ValueError, match="strictly increasing"):
        tm.first_passage(oscillator, standard(2), [1, 0], lambda t, x: x)
    with pytest.raises(ValueError, match="limit must return the shape"):
        tm.first_passage(oscillator, standard(2), [0, 1], lambda t, x: x.sum())
