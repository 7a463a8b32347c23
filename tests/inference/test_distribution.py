"""StateSpaceModel as a torch and Pyro distribution, and what it does with bad input."""

import math
import pickle
import subprocess
import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import torchmeso as tm

T = torch.arange(4.0)
Y = torch.tensor([[0.4], [math.nan], [0.9], [1.6]])
START = dist.Normal(0.0, 1.0)


def pushed(t, x, p):
    return 0.5 * x + p


def bent(t, x, p):
    return x.sin() + p


def state(t, x, *params):
    return x


def series(push, step=pushed, **options):
    system = tm.Map(step, 0.3 * torch.eye(1))
    return tm.StateSpaceModel(system, START, T, state, 0.2, params=push[..., None], **options)


def model(y=None, step=pushed):
    push = pyro.sample("push", dist.Normal(0.0, 1.0))
    return pyro.sample("y", series(push, step), obs=y)


def exact_posterior(step):
    grid = torch.linspace(-2, 3, 26)
    weight = (series(grid, step).log_prob(Y) - 0.5 * grid**2).softmax(0)
    mean = weight @ grid
    return mean.item(), (weight @ (grid - mean) ** 2).sqrt().item()


@pytest.fixture(autouse=True)
def fresh_parameters():
    pyro.clear_param_store()


@pytest.mark.parametrize("step", [pushed, bent])
def test_shapes_under_expand_mask_and_to_event(step):
    law = series(torch.tensor([0.1, 0.7]), step, validate_args=True)
    each = torch.stack([series(torch.tensor(push), step).log_prob(Y) for push in (0.1, 0.7)])
    assert (law.batch_shape, law.event_shape) == ((2,), (4, 1)) and law.support.check(Y)
    torch.testing.assert_close(law.log_prob(Y), each)
    torch.testing.assert_close(law.expand((3, 2)).log_prob(Y), each.expand(3, 2))
    torch.testing.assert_close(law.to_event(1).log_prob(Y.expand(2, 4, 1)), each.sum())
    torch.testing.assert_close(law.mask(torch.tensor([True, False])).log_prob(Y), each * torch.tensor([1, 0]))
    draws = law.expand((3, 2)).sample((5,))
    assert draws.shape == (5, 3, 2, 4, 1) and len(draws.unique()) == draws.numel()
    assert law.expand((3, 2)).filter(Y).mean.shape == (3, 2, 4, 1)
    assert law.forecast(Y, [4.0, 5.0]).pool().mean.shape == (2, 1)


def test_nested_plates():
    def nested(y):
        with pyro.plate("groups", 2, dim=-1):
            push = pyro.sample("push", dist.Normal(0.0, 1.0))
            with pyro.plate("repeats", 3, dim=-2):
                pyro.sample("y", series(push), obs=y)

    y = poutine.trace(nested).get_trace(None).nodes["y"]["value"]
    trace = poutine.trace(nested).get_trace(y)
    trace.compute_log_prob()
    assert y.shape == (3, 2, 4, 1)
    torch.testing.assert_close(
        trace.nodes["y"]["log_prob"][2, 1], series(trace.nodes["push"]["value"][1]).log_prob(y[2, 1])
    )


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    draws = Predictive(model, {"push": torch.tensor([-20.0, 20.0])}, parallel=parallel)()["y"]
    assert draws.shape == (2, 4, 1) and draws[0, -1] < -30 < 30 < draws[1, -1]


@pytest.mark.parametrize("guide", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_guides_with_vectorised_particles(guide):
    guide = guide(model, init_scale=0.3)
    elbo = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.96}), elbo)
    for _ in range(60):
        svi.step(Y)
    assert guide.median()["push"].item() == pytest.approx(exact_posterior(pushed)[0], abs=0.2)


def test_a_latent_series_under_a_guide():
    def latent():
        pyro.sample("z", dist.Normal(model().sum(), 0.1), obs=torch.tensor(5.0))

    svi = SVI(latent, autoguide.AutoNormal(latent), pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    losses = [svi.step() for _ in range(30)]
    assert sum(losses[-5:]) < sum(losses[:5]) / 2


def test_nuts_goes_on_past_proposals_that_diverge():
    def step(t, x, p):
        return pushed(t, x, p) * torch.where(p > 1.2, math.inf, 1.0)

    kernel = NUTS(model, step_size=0.4, adapt_step_size=False, adapt_mass_matrix=False)
    chain = MCMC(kernel, 80, 0, disable_progbar=True)
    with pytest.warns(tm.AccuracyWarning, match="log_prob is -inf"):
        chain.run(Y, step)
    draws = chain.get_samples()["push"]
    assert draws.max() <= 1.2 and draws.mean().item() == pytest.approx(exact_posterior(pushed)[0], abs=0.2)


def test_pickling_into_a_fresh_process(tmp_path):
    source = "import torch\ndef step(t, x): return x.sin()\ndef state(t, x): return x\n"
    (tmp_path / "users_model.py").write_text(source)
    sys.path.insert(0, str(tmp_path))
    try:
        import users_model
    finally:
        sys.path.pop(0)
    arguments = (tm.Map(users_model.step, torch.eye(1)), START, T, users_model.state, 0.2)
    law = tm.StateSpaceModel(*arguments, method=tm.StateSpaceModel(*arguments).plan(Y))
    (tmp_path / "law.pickle").write_bytes(pickle.dumps((law, Y)))
    script = "import pickle; law, y = pickle.load(open('law.pickle', 'rb')); print(law.log_prob(y).item())"
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(law.log_prob(Y).item())


def test_samples_have_the_models_moments():
    system = tm.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.4 * x[..., None], support=dist.constraints.positive)
    logs = tm.StateSpaceModel(system, torch.ones(1), [1.0, 2.0], lambda t, x: x.log(), 0.04, t0=0).sample((20_000,))
    torch.testing.assert_close(logs.mean(0)[:, 0], torch.tensor([0.02, 0.04]), atol=0.015, rtol=0)
    torch.testing.assert_close(logs[..., 0].T.cov(), torch.tensor([[0.2, 0.16], [0.16, 0.36]]), atol=0.012, rtol=0)


def test_samples_of_a_double_well_reach_its_stationary_law():
    system = tm.SDE(lambda t, x: x - x**3, torch.ones(1, 1))
    draws = tm.StateSpaceModel(system, torch.zeros(1), [6.0], state, 0.0, t0=0).sample((20_000,))
    x = torch.linspace(-4, 4, 401)
    assert draws.square().mean().item() == pytest.approx(((x**2 - x**4 / 2).softmax(0) @ x**2).item(), abs=0.02)


def pendulum(t, x):
    return torch.stack([x[:, 1], -x[:, 0].sin()], -1)


@pytest.mark.parametrize("kind", ["linear", "scalar", "vector"])
def test_global_state_is_neither_read_nor_changed(kind):
    with torch.device("cpu"):
        if kind == "vector":
            start = dist.LogNormal(torch.zeros(2), 0.3).to_event(1)
            law = tm.StateSpaceModel(tm.SDE(pendulum, 0.3 * torch.eye(2)), start, T.cpu(), lambda t, x: x[:, :1], 0.2)
        else:
            law = series(torch.tensor(0.3), pushed if kind == "linear" else bent)
        y, random = Y.cpu(), torch.get_rng_state()
        expected = law.log_prob(y), law.smooth(y).mean, law.forecast(y, [4.0]).mean
    with torch.device("meta"):
        again = law.log_prob(y), law.smooth(y).mean, law.forecast(y, [4.0]).mean
        assert torch.equal(random, torch.get_rng_state())
        assert (
            law.sample().device == tm.update(law.filter(y)[0], lambda x: x[:, 0] ** 2, 1.0, 0.1)[1].device == y.device
        )
    assert all(map(torch.equal, expected, again))


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("planned", [False, True])
def test_divergence_gives_minus_infinity_and_everything_else_raises(noise, planned):
    def law(rate, method=None):
        system = tm.SDE(lambda t, x: rate * x**3, torch.tensor([[noise]]))
        return tm.StateSpaceModel(system, dist.Normal(1.0, 0.2), T, state, 0.2, method=method)

    rate = torch.tensor(2.0, requires_grad=True)
    diverging = law(rate, law(-0.1).plan(Y) if planned else None)
    with pytest.warns(tm.AccuracyWarning, match="log_prob is -inf. The system diverges"):
        log_prob = diverging.log_prob(Y)
    assert log_prob == -math.inf and torch.autograd.grad(log_prob, rate)[0] == 0
    for call in (diverging.filter, diverging.smooth, diverging.plan, lambda _: diverging.sample((50,))):
        with pytest.raises(tm.DivergenceError):
            call(Y)


def test_one_diverging_element_leaves_the_others_alone():
    def step(t, x, p):
        return (p * x * x).exp() - 1

    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):
        log_prob = series(torch.tensor([-1.0, 500.0]), step).log_prob(Y)
    assert log_prob.tolist() == [series(torch.tensor(-1.0), step).log_prob(Y).item(), -math.inf]


def plain(**changes):
    arguments = {"system": tm.Map(state, torch.eye(1)), "initial": START, "t": T, "observe": state}
    return tm.StateSpaceModel(**{**arguments, "noise_covariance": 0.2, **changes})


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: plain().log_prob(Y[:3]), ValueError, r"y must have shape .*\(\*batch, 4, 1\).* \(3, 1\)"),
        (lambda: plain().filter(Y[:, 0]), ValueError, r"y\[\.\.\., None\]"),
        (lambda: plain().log_prob(Y.nan_to_num(math.inf)), ValueError, "y holds infinite"),
        (lambda: series(torch.zeros(2)).log_prob(Y.expand(3, 4, 1)), ValueError, "batch shapes do not broadcast"),
        (lambda: plain(noise_covariance=-torch.eye(1)), ValueError, "noise_covariance is not a covariance"),
        (lambda: plain(noise_covariance=torch.eye(2)), ValueError, "noise_covariance must"),
        (lambda: plain(noise_covariance=None), ValueError, "noise_covariance is needed"),
        (lambda: plain(t=T.flip(0)), ValueError, "t must be strictly increasing"),
        (lambda: plain(t0=1.0), ValueError, "t0 must be"),
        (lambda: plain(tol=0), ValueError, "tol must be positive"),
        (lambda: plain(method="classic"), TypeError, "method must be"),
        (lambda: plain(t=T + 1, method=plain().plan(Y)), ValueError, "plan for other times"),
        (lambda: plain(method=plain().plan(Y.expand(2, 4, 1))).log_prob(Y), ValueError, "plan for the batch"),
        (lambda: plain().forecast(Y, [2.0]), ValueError, "t_new must not start before"),
        (lambda: plain(observe=lambda t, x: x.sqrt()).log_prob(Y), tm.ModelError, "observe gave NaN"),
        (lambda: plain(observe=lambda t, x: 1.0), TypeError, "observe must return"),
        (lambda: plain(system=tm.Map(lambda t, x: x[:, 0], torch.eye(1))).log_prob(Y), ValueError, "step must return"),
        (
            lambda: plain(observe=lambda t, x: dist.Poisson(x.exp()), noise_covariance=None).log_prob(Y),
            ValueError,
            "y holds values outside the support",
        ),
        (
            lambda: plain(system=tm.Map(state, torch.eye(1), support=dist.constraints.positive)).log_prob(Y),
            ValueError,
            "initial .* outside the system's support",
        ),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()
