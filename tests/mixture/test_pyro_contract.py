"""One contract for both mixtures, made by hand and by each verb."""

import copy
import functools
import io
import pickle
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from pyro.optim import ClippedAdam

import torchmeso as tm

START = dist.MultivariateNormal(torch.zeros(2, device="cpu"), torch.eye(2, device="cpu"))


def bend(x):
    return torch.stack([x[:, 0], x[:, 1] + 0.2 * x[:, 0] ** 2], -1)


def two_modes():
    return tm.ScalarMixture(torch.tensor([-1.0, 3.0]), torch.tensor([1.0, 2.0]), weights=torch.tensor([0.25, 0.75]))


def decay(t, x):
    return -x - 0.1 * x**3


MAKERS = {
    "scalar": two_modes,
    "vector": lambda: tm.GaussianMixture(torch.tensor([[-1.0, 0], [1, 1]]), torch.tensor([[1, 0.3], [0.3, 1]])),
    "approximate": lambda: tm.approximate(dist.Gamma(torch.tensor(9.0), 3.0), kernels=12),
    "pushforward": lambda: tm.pushforward(bend, START, runs=32, kernels=16),
    "classic": lambda: tm.pushforward(lambda x: bend(x)[:, 1], START, kernels=13, method=tm.Classic()),
    "ode": lambda: tm.propagate(decay, START, [0, 0.2], runs=32, kernels=30)[-1],
    "sde": lambda: tm.propagate(tm.SDE(decay, torch.ones(1, 1)), torch.ones(1), [0, 0.5], kernels=20)[-1],
}


@functools.cache
def made(name):
    return MAKERS[name]()


@pytest.fixture(params=MAKERS)
def mixture(request):
    return made(request.param)


@pytest.fixture(autouse=True)
def clean_store():
    with pyro.get_param_store().scope():
        yield


def seen(mixture, y):
    """x from the mixture, and y = x + N(0, I)."""
    x = pyro.sample("x", mixture)
    pyro.sample("y", dist.Normal(x, 1.0).to_event(mixture.event_dim), obs=y)


def posterior_mean(mixture, y):
    def likelihood(x):
        return (-0.5 * (x - y).square().reshape(len(x), -1).sum(-1)).exp()

    return mixture.expect(lambda x: torch.einsum("n...,n->n...", x, likelihood(x))) / mixture.expect(likelihood)


def test_it_is_a_torch_and_a_pyro_distribution(mixture):
    assert isinstance(mixture, torch.distributions.MixtureSameFamily)
    assert isinstance(mixture, dist.Distribution)
    x = mixture((3,))
    assert x.shape == mixture.shape((3,))
    assert x.dtype == mixture.log_prob(x).dtype == torch.float32
    assert mixture.support.check(x).all()
    plain = torch.distributions.MixtureSameFamily(mixture.mixture_distribution, mixture.component_distribution)
    torch.testing.assert_close(mixture.log_prob(x), plain.log_prob(x), rtol=1e-4, atol=1e-4)


def test_expand_mask_and_to_event(mixture):
    wide = mixture.expand((2, 3))
    assert (type(wide), wide.report, wide.mean.shape) == (type(mixture), mixture.report, (2, 3, *mixture.event_shape))
    assert mixture.expand_by((3,)).expand_by((2,)).weights.shape == wide.weights.shape
    x, mask = wide.sample(), torch.tensor([True, False, True])
    assert x.unique().numel() == x.numel()
    torch.testing.assert_close(wide.mask(mask).log_prob(x), mixture.log_prob(x) * mask)
    torch.testing.assert_close(wide.to_event(1).log_prob(x), mixture.log_prob(x).sum(-1))
    assert wide.to_event(2).rsample((5,)).shape == (5, *x.shape)
    assert not copy.copy(mixture).has_rsample_(False).expand((2,)).has_rsample


def test_observed_and_latent_sites_in_nested_plates(mixture):
    data = mixture.sample((6, 3))

    def model():
        with pyro.plate("columns", 3, dim=-1), pyro.plate("rows", 6, subsample_size=2, dim=-2) as rows:
            pyro.sample("latent", mixture)
            pyro.sample("observed", mixture, obs=data[rows])

    trace = poutine.trace(model).get_trace()
    trace.compute_log_prob()
    for site in (trace.nodes["latent"], trace.nodes["observed"]):
        assert site["value"].shape == (2, 3, *mixture.event_shape)
        torch.testing.assert_close(site["log_prob"], 3 * mixture.log_prob(site["value"]))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(mixture, parallel):
    def model():
        with pyro.plate("data", 20):
            pyro.sample("x", mixture)

    x = Predictive(model, num_samples=50, parallel=parallel)()["x"]
    assert x.shape == (50, 20, *mixture.event_shape)
    assert ((x.mean((0, 1)) - mixture.mean).abs() < 0.15 * mixture.stddev).all()


@pytest.mark.parametrize("family", [AutoNormal, AutoMultivariateNormal])
def test_autoguides_with_vectorised_particles(mixture, family):
    y, guide = mixture.mean + 0.5 * mixture.stddev, family(seen, init_scale=0.5)
    svi = SVI(
        seen,
        guide,
        ClippedAdam({"lr": 0.3, "lrd": 0.96, "betas": (0.7, 0.9)}),
        Trace_ELBO(64, 0, vectorize_particles=True),
    )
    for _ in range(60):
        svi.step(mixture, y)
    assert ((guide.median()["x"] - posterior_mean(mixture, y)).abs() < 0.2 * mixture.stddev).all()


def test_nuts(mixture):
    y = mixture.mean + 0.5 * mixture.stddev
    mcmc = MCMC(NUTS(seen, max_tree_depth=3), num_samples=60, warmup_steps=19, disable_progbar=True)
    mcmc.run(mixture, y)
    x = mcmc.get_samples()["x"]
    assert ((x.mean(0) - posterior_mean(mixture, y)).abs() < 0.6 * mixture.stddev).all()
    assert (x.std(0) > 0.15 * mixture.stddev).all()


def test_a_mixture_as_the_guide_finds_the_exact_posterior_and_evidence():
    prior, y = two_modes(), torch.tensor(1.0)
    assert posterior_mean(prior, y).item() == pytest.approx(1.085903, abs=1e-3)

    def fitted():
        loc, scale = pyro.param("loc", torch.tensor([-0.5, 2.0])), pyro.param("scale", torch.zeros(2)).exp()
        return tm.ScalarMixture(loc, scale, logits=pyro.param("logits", torch.zeros(2)))

    def guide(*_):
        pyro.sample("x", fitted())

    svi = SVI(seen, guide, ClippedAdam({"lr": 0.1, "lrd": 0.98}), Trace_ELBO(1000, 0, vectorize_particles=True))
    for _ in range(150):
        loss = svi.step(prior, y)
    assert fitted().mean.item() == pytest.approx(1.085903, abs=0.03)
    assert loss == pytest.approx(2.157280, abs=0.01)


def test_a_result_that_depends_on_latents_with_particles_and_enumeration():
    """The particles and the enumerated values reach the verb as a batch."""
    data = torch.tensor([0.5, 1.0, 2.5])

    def model():
        loc = pyro.param("loc", torch.tensor(0.2)) + pyro.sample(
            "k", dist.Bernoulli(0.3), infer={"enumerate": "parallel"}
        )
        with pyro.plate("data", 3):
            pyro.sample("y", tm.pushforward(lambda x: 2 * x[:, 0], dist.Normal(loc, 1.0), runs=8), obs=data)

    loss = TraceEnum_ELBO(2, 1, vectorize_particles=True).differentiable_loss(model, lambda: None)
    loc = pyro.param("loc").unconstrained()
    terms = dist.Normal(2 * (loc + torch.tensor([[0.0], [1.0]])), 2.0).log_prob(data).sum(-1)
    expected = -(terms + torch.tensor([0.7, 0.3]).log()).logsumexp(0)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(torch.autograd.grad(loss, loc), torch.autograd.grad(expected, loc), rtol=1e-4, atol=1e-5)


def test_pickling_into_a_fresh_process():
    mixtures = [made(name).expand((2,)) for name in MAKERS]
    script = (
        "import pickle, sys; mixtures = pickle.load(sys.stdin.buffer); "
        "pickle.dump([(m.log_prob(m.mean), m.report) for m in mixtures], sys.stdout.buffer)"
    )
    reply = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(mixtures), capture_output=True, check=True
    )
    for mixture, (log_prob, report) in zip(mixtures, pickle.load(io.BytesIO(reply.stdout)), strict=True):
        torch.testing.assert_close(log_prob, mixture.log_prob(mixture.mean))
        assert report == mixture.report
