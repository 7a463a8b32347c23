"""Sampled paths, against closed forms and plain sampling."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal, constraints

import torchmeso as tm
from reference import diffusions as ref
from reference import hysteresis


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def brownian(drift=0.0):
    return tm.SDE(lambda t, x: torch.full_like(x, drift), tensor([1.0]))


def assert_within(estimate, exact, rtol):
    gap = (estimate.value[..., 1:] - torch.as_tensor(exact)).abs()
    assert (gap <= 1.5 * rtol * torch.as_tensor(exact)).all() and (gap <= 3 * estimate.error[..., 1:]).all()
    assert estimate.report.converged and estimate.report.method == "paths" and estimate.plan is None


DENSITIES = {
    "two modes": (*ref.benes(), 5, ref.benes_density),
    "reflected": (
        tm.SDE(lambda t, x: 0 * x, tensor([1.0]), reflect=constraints.positive),
        tensor(0.0),
        1,
        stats.halfnorm.pdf,
    ),
    "angle": (
        tm.SDE(lambda t, x: -2 * x.sin(), tensor([1.0]), angles=[0]),
        tensor(2.5),
        6,
        lambda x: stats.vonmises(4).pdf(x) * (abs(x) < math.pi),
    ),
    "friction": (tm.SDE(lambda t, x: -x.sign(), tensor([1.0])), tensor(0.0), 8, stats.laplace(scale=0.5).pdf),
    "stratonovich": (
        tm.SDE(lambda t, x: 0 * x, lambda t, x: 0.5 * x[..., None], kind="stratonovich"),
        tensor(1.0),
        1,
        stats.lognorm(0.5).pdf,
    ),
    "map": (
        tm.Map(lambda t, x: x.abs(), tensor([0.04])),
        Normal(tensor(0.0)[0], 1.0),
        1,
        stats.skewnorm(5, 0, 1.04**0.5).pdf,
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_meets_its_tol_with_an_honest_error(name):
    system, start, end, density = DENSITIES[name]
    evolution = tm.propagate(system, start, tensor(0, end), tol=0.04, method=tm.Paths())
    error = ref.line_l1(evolution[-1].marginal(0), density, -20, 20)
    assert error <= 0.06 and error <= 3 * evolution.report.error <= 0.12
    assert evolution.report.method == "paths" and evolution.plan is None


@pytest.mark.parametrize("variance", [1.9, 6.0])
def test_square_root_noise_whether_or_not_the_drift_at_the_wall_is_weak(variance):
    system = tm.SDE(lambda t, x: 1 - x, lambda t, x: (variance * x).sqrt()[..., None], support=constraints.positive)
    end = tm.propagate(system, tensor(0.5), tensor(0, 1), method=tm.Paths(4000))[-1].marginal(0)
    scale, x = variance * (1 - 1 / math.e) / 4, tensor(0.1, 0.5, 1, 3)
    exact = stats.ncx2(4 / variance, 0.5 / math.e / scale, scale=scale).cdf(x.cpu())
    torch.testing.assert_close(end.cdf(x), x.new_tensor(exact), atol=0.025, rtol=0)


def test_an_allele_is_fixed_or_lost_for_good():
    def noise(t, x):
        return (x * (1 - x)).sqrt()[..., None]

    system = tm.SDE(lambda t, x: x * (1 - x), noise, support=constraints.unit_interval)
    end = tm.propagate(system, tensor(0.3), tensor(0, 6), tol=0.05, method=tm.Paths())[-1].marginal(0)
    fixed = math.expm1(-0.6) / math.expm1(-2)
    torch.testing.assert_close(end.sf(tensor(0.01, 0.99)), tensor(fixed, fixed), atol=0.04, rtol=0)


def test_jumps_and_the_gradients_of_their_rate_and_size():
    rate, size = theta = tensor(2.0, 1.0).requires_grad_()
    system = tm.SDE(lambda t, x: -x, tensor([0.5]), jumps=(rate, Normal(size, 0.5)))
    end = tm.propagate(system, tensor(0.0), tensor(0, 1), method=tm.Paths(12_000))[-1]
    fading = 1 - 1 / math.e
    assert end.mean.item() == pytest.approx(2 * fading, rel=0.02)
    assert end.variance.item() == pytest.approx(1.375 * (1 - math.e**-2), rel=0.04)
    torch.testing.assert_close(torch.autograd.grad(end.mean, theta)[0], fading * tensor(1, 2), rtol=0.05, atol=0)


def test_a_series_is_drawn_with_its_jumps_and_each_subject_with_its_own_noise():
    system = tm.SDE(lambda t, x: -x, tensor([0.5]), jumps=(2.0, Normal(tensor(1.0)[0], 0.5)))
    draws = tm.StateSpaceModel(system, tensor([0.0], [0.0]), [4.0], lambda t, x: x, 0.0, t0=0).sample((10_000,))
    first, second = draws.flatten(1).T
    assert first.mean().item() == pytest.approx(2 - 2 / math.e**4, abs=0.04)
    assert first.var().item() == pytest.approx(1.375, rel=0.06)
    assert (first - first.mean()).pow(3).mean().item() == pytest.approx(7 / 6, rel=0.2)
    assert torch.stack([first, second]).corrcoef()[0, 1].abs() < 0.04


def test_a_batch_with_a_signal_an_output_and_gradients():
    rate, dose = tensor(0.5, 2.0).requires_grad_(), tm.Signal([0, 1.0, 1.01], [0.0, 100.0, 0.0])
    system = tm.SDE(lambda t, x, p: (p["dose"] - p["rate"] * x[:, 0])[:, None], tensor([0.1]))
    arguments = {
        "params": {"rate": rate, "dose": dose},
        "output": lambda t, x, p: 2 * x[:, 0],
        "method": tm.Paths(4000),
    }
    evolution = tm.propagate(system, tensor(0.0), tensor(0, 2), **arguments)
    mean, variance = 2 * (-0.995 * rate).exp(), -0.02 * (-4 * rate).expm1() / rate
    for found, exact, rtol in [(evolution[-1].mean, mean, 0.02), (evolution[-1].variance, variance, 0.08)]:
        slopes = (torch.autograd.grad(part.sum(), rate, retain_graph=True)[0] for part in (found, exact))
        torch.testing.assert_close((found, next(slopes)), (exact, next(slopes)), rtol=rtol, atol=0)


def test_series_with_their_own_times():
    t = tensor([0, 0.5, 2.0], [0, 1.0, math.nan])
    evolution = tm.propagate(tm.SDE(lambda t, x: -x, tensor([2**0.5])), tensor(1.0), t, method=tm.Paths(8000))
    ends = tensor([0.5, 2.0], [1.0, 1.0])
    torch.testing.assert_close(evolution.mean[:, 1:, 0], (-ends).exp(), atol=0.04, rtol=0)
    torch.testing.assert_close(evolution.stddev[:, 1:, 0] ** 2, -(-2 * ends).expm1(), atol=0, rtol=0.06)


def test_a_fixed_and_a_dependent_coordinate_stay_so():
    system = tm.SDE(lambda t, x: x[:, :1].tanh() * tensor(1, -2, 0), tensor([1.0], [-2.0], [0.0]))
    evolution = tm.propagate(system, tensor(0.5, 1.0, 7.0), tensor(0, 1), method=tm.Paths(), tol=0.05)
    draws = evolution[-1].sample((100,))
    expected = torch.stack([2 - 2 * draws[:, 0], 7 + 0 * draws[:, 0]], -1)
    torch.testing.assert_close(draws[:, 1:], expected, atol=1e-3, rtol=0)
    assert (evolution[0].variance < 1e-20).all()


def test_the_error_counts_the_steps_bias():
    """The first steps are only stable: they leave a fast state's variance off by about (h × rate)² / 3."""
    system = tm.SDE(lambda t, x: -50 * x, tensor([10.0]))
    evolution = tm.propagate(system, tensor(0.0), tensor(0, 1), tol=0.025, method=tm.Paths())
    assert evolution[-1].variance.item() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("form", [lambda g: g, lambda g: g**3, lambda g: torch.where(g > 0, 1.0, -1.0)])
def test_crossings_between_steps_count_however_the_limit_is_written(form):
    def limit(t, x):
        return form(1 - t / 2 - x[:, 0])

    estimate = tm.first_passage(brownian(-0.5), tensor(0.0), tensor(0, 1), limit, rtol=0.03, method=tm.Paths())
    assert_within(estimate, 2 * stats.norm.sf(1), 0.03)
    assert estimate.report.runs < 1e7  # steps short enough to see the crossings themselves would take far more


def test_a_rare_passage_takes_few_paths():
    system, start = tm.SDE(lambda t, x: 0 * x, torch.eye(2).double()), tensor(0, 0)
    limit = lambda t, x: 4.5 - x @ tensor(0.6, 0.8)  # noqa: E731
    estimate = tm.first_passage(system, start, tensor(0, 1), limit, rtol=0.15, method=tm.Paths())
    assert_within(estimate, 2 * stats.norm.sf(4.5), 0.15)
    assert estimate.report.kernels < 1e5  # plain sampling would take 6e7


def test_a_passage_in_a_batch_with_its_gradients():
    drift, barrier = tensor(0.5, -1.0).requires_grad_(), tensor(1.0).requires_grad_()
    system = tm.SDE(lambda t, x, p: p["drift"][:, None], tensor([1.0]))
    arguments = {"params": {"drift": drift}, "rtol": 0.05, "method": tm.Paths()}
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1), lambda t, x, p: barrier - x[:, 0], **arguments)
    exact = torch.special.ndtr(drift - barrier) + (2 * drift * barrier).exp() * torch.special.ndtr(-drift - barrier)
    assert_within(estimate, exact.detach()[:, None], 0.05)
    slopes = [torch.autograd.grad(value.log().sum(), (drift, barrier)) for value in (estimate.value[:, 1], exact)]
    torch.testing.assert_close(*slopes, rtol=0.15, atol=0)


def test_a_map_is_watched_at_its_steps_and_at_the_start():
    system, start = tm.Map(lambda t, x: 0 * x, tensor([1.0])), Normal(tensor(0.0)[0], 1.0)
    estimate = tm.first_passage(system, start, torch.arange(3), lambda t, x: 1 - x[:, 0], method=tm.Paths())
    torch.testing.assert_close(estimate.value, 1 - stats.norm.cdf(1) ** tensor(1, 2, 3), rtol=0.03, atol=0)


def test_gradients_that_paths_cannot_give_are_refused():
    push = tensor(1.0).requires_grad_()
    sliding = tm.propagate(
        tm.SDE(lambda t, x: -push * x.sign(), tensor([1.0])), tensor(0.0), [0, 1], method=tm.Paths(256)
    )
    with pytest.raises(RuntimeError, match="jumps in the state"):
        sliding.stddev[-1].backward()
    system, limit = tm.SDE(lambda t, x: push + 0 * x, tensor([1.0])), lambda t, x: (x[:, 0] < 1).double()
    estimate = tm.first_passage(system, tensor(0.0), [0, 1], limit, rtol=0.5, method=tm.Paths(256))
    with pytest.raises(RuntimeError, match="limit is flat"):
        estimate.value[-1].backward()


def test_where_no_lattice_fits_the_default_samples(tmp_path):
    system, start = hysteresis.oscillator()
    evolution = tm.propagate(system, start, [0, 2], output=lambda t, x: x[:, 0], tol=0.04)
    assert evolution.report.method == "paths" and evolution.plan is None
    assert evolution.stddev[-1].item() == pytest.approx(hysteresis.DEVIATIONS[0], rel=0.03)
    tm.save(evolution, tmp_path / "sampled.meso")
    assert tm.load(tmp_path / "sampled.meso").report == evolution.report and "paths" in repr(evolution.report)
    estimate = tm.first_passage(system, start, [0, 6], lambda t, x: 0.08 - x[:, 0].abs(), rtol=0.05)
    assert_within(estimate, hysteresis.PASSAGES[0.08], 0.05)


def test_a_lattice_that_falls_short_gives_way(monkeypatch):
    monkeypatch.setattr("torchmeso._transport.refinement._FIRST_KERNELS", 1)
    monkeypatch.setattr("torchmeso._transport.work._FOR_A_TOL", 0)
    system, push = tm.SDE(lambda t, x, p: p + 0 * x, tensor([0.3])), Normal(tensor(0.0)[0], 1.0)
    arguments = {"params": push, "output": lambda t, x, p: x[:, 0].exp(), "tol": 0.05}
    evolution = tm.propagate(system, tensor(0.0), tensor(0, 1), **arguments)
    assert evolution.report.method == "paths"
    assert ref.line_l1(evolution[-1], stats.lognorm(1.09**0.5).pdf, -5, 60) <= 3 * evolution.report.error <= 0.15


def test_where_a_lattice_fits_it_is_kept():
    assert tm.propagate(*ref.chain(masses=3), tensor(0, 1), tol=0.05).report.method is None


def test_caps_are_kept_and_a_shortfall_warns():
    rows = []
    system = tm.SDE(lambda t, x: rows.append(len(x)) or x.tanh(), tensor([1.0]))
    report = tm.propagate(system, tensor(0.5), tensor(0, 5), runs=10**6, kernels=3, method=tm.Paths()).report
    assert 7e5 < sum(rows) == report.runs <= 1e6 and report.kernels == 3
    with pytest.raises(ValueError, match="runs=1000 is too few"):
        tm.propagate(system, tensor(0.5), tensor(0, 5), runs=1000, method=tm.Paths())
    with pytest.warns(tm.AccuracyWarning, match="Paths' `n`"):
        tm.propagate(system, tensor(0.5), tensor(0, 5), tol=0.01, method=tm.Paths(256))
    with pytest.warns(tm.AccuracyWarning, match="No failure"):
        tm.first_passage(system, tensor(0.0), [0, 1], lambda t, x: (x[:, 0] < 9).double(), method=tm.Paths(256))


def test_dt_bounds_the_time_between_looks():
    times = set()
    system = tm.SDE(lambda t, x: times.add(float(t)) or 0 * x, tensor([1.0]))
    tm.propagate(system, tensor(0.0), tensor(0, 1), dt=0.01, method=tm.Paths(256))
    assert tensor(*sorted(times)).diff().max() < 0.0051  # a step reads the drift at its middle too


def test_it_is_seeded_and_keeps_the_dtype_and_the_global_state():
    def solve():
        return tm.propagate(system, start, times, method=tm.Paths(256)).mean

    system, start, times = tm.SDE(lambda t, x: -x.sin(), torch.eye(1)), Normal(torch.ones(()), 1.0), torch.arange(2.0)
    random, first = torch.get_rng_state(), solve()
    assert torch.equal(random, torch.get_rng_state()) and first.dtype == torch.float32
    torch.manual_seed(1)
    with torch.device("meta"):
        assert torch.equal(first, solve())


def test_faults_of_the_model_are_named():
    with pytest.raises(tm.DivergenceError):
        tm.propagate(tm.SDE(lambda t, x: x * x, tensor([0.01])), tensor(2.0), tensor(0, 1), method=tm.Paths(256))
    with pytest.raises(tm.ModelError, match="output gave NaN"):
        tm.propagate(brownian(), tensor(1.0), tensor(0, 1), output=lambda t, x: x.log(), method=tm.Paths(256))
    with pytest.raises(tm.ModelError, match="limit gave NaN"):
        tm.first_passage(brownian(), tensor(1.0), tensor(0, 1), lambda t, x: 9 - x.log(), method=tm.Paths(256))


@pytest.mark.parametrize(
    "call",
    [
        lambda: tm.propagate(lambda t, x: -x, Normal(0.0, 1.0), [0, 1], method=tm.Paths()),
        lambda: tm.first_passage(lambda t, x: -x, Normal(0.0, 1.0), [0, 1], lambda t, x: x, method=tm.Paths()),
        lambda: tm.pushforward(torch.sin, Normal(0.0, 1.0), method=tm.Paths()),
    ],
)
def test_without_noise_it_is_refused(call):
    with pytest.raises(ValueError, match=r"tm\.Paths.*with noise"):
        call()


def test_too_few_paths_are_refused():
    with pytest.raises(ValueError, match="n must be at least"):
        tm.Paths(10)
