"""Properties of every verb: devices, dtypes, units, repeatability, and no trace in the global state."""

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, LogNormal, MultivariateNormal, Normal, constraints

import torchmeso as tm


def pendulum(t, x):
    return torch.stack([x[:, 1], -x[:, 0].sin() - 0.3 * x[:, 1]], -1)


def bend(x):
    return torch.stack([x[:, 0], x[:, 1] + 0.3 * x[:, 0] ** 2], -1)


class Verbs:
    """Each gives numbers that stand for its result. All tensors are made up front, in one dtype and on one device."""

    def __init__(self, dtype, device):
        def tensor(*values):
            return torch.tensor(values, dtype=dtype, device=device)

        self.start = MultivariateNormal(tensor(0.5, 0.0), tensor([0.2, 0.05], [0.05, 0.1]))
        self.rate = Gamma(tensor(8.0)[0], tensor(8.0)[0])
        self.positive = LogNormal(tensor(0.0)[0], tensor(0.2)[0])
        self.t, self.noise, self.variance = tensor(0, 0.5, 1), tensor([0.0], [0.4]), tensor([0.1])
        self.y, self.point = tensor([0.4], [0.5], [0.1]), tensor(0.5, 0.0, 0.0)
        self.spring = tensor([0.0], [0.4], [0.0])
        self.prior = tm.ScalarMixture(tensor(-1, 1), tensor(0.5, 0.8))
        self.x = torch.linspace(-2, 2, 40, dtype=dtype, device=device)[:, None] ** 3

    def approximate(self):
        mixture = tm.approximate(self.rate)
        return torch.stack([mixture.icdf(0.3), mixture.sf(1.5), mixture.reduce(2).variance, mixture.expect(torch.sin)])

    def pushforward(self):
        mixture = tm.pushforward(bend, self.start, runs=64)
        return torch.stack([mixture.log_prob(self.point[:2]), mixture.condition({0: 0.3}).mean[0]])

    def classic(self):
        return tm.pushforward(bend, self.start, kernels=13, method=tm.Classic()).stddev

    def ode(self):
        return tm.propagate(lambda t, x, p: p * pendulum(t, x), self.start, self.t, params=self.rate, runs=64).stddev

    def sde(self):
        return tm.propagate(tm.SDE(pendulum, self.noise), self.start, self.t).quantile(0.9)

    def sde_in_directions(self):
        system = tm.SDE(lambda t, x: torch.cat([pendulum(t, x), x[:, :1] - x[:, 2:]], -1), self.spring)
        return tm.propagate(system, self.point, self.t, tol=0.1).stddev

    def sde_on_a_support(self):
        system = tm.SDE(lambda t, x: 1 - x, lambda t, x: 0.3 * x[..., None], support=constraints.positive)
        return tm.propagate(system, self.positive, self.t, tol=0.05).stddev

    def classic_sde(self):
        method = tm.Classic(rebuild_every=0.5)
        return tm.propagate(tm.SDE(pendulum, self.noise), self.start, self.t, dt=0.1, kernels=8, method=method).stddev

    def update(self):
        posterior, evidence = tm.update(self.prior, lambda x: x.reshape(-1, 1) ** 2, self.y[0], self.variance)
        return torch.cat([posterior.stddev.reshape(1), evidence.reshape(1)])

    def state_space(self):
        model = tm.StateSpaceModel(
            tm.SDE(pendulum, self.noise), self.start, self.t, lambda t, x: x[:, :1], self.variance
        )
        return torch.cat([model.log_prob(self.y).reshape(1), model.smooth(self.y).mean.flatten()])

    def failure(self):
        return tm.failure_probability(lambda x: 2 - bend(x).sum(-1), self.start, runs=200).value

    def passage(self):
        return tm.first_passage(pendulum, self.start, self.t, lambda t, x: 1 - x[:, 0], rtol=0.1).value

    def noisy_passage(self):
        system = tm.SDE(lambda t, x: -x, self.variance.sqrt())
        return tm.first_passage(system, self.point[:1], self.t, lambda t, x: x[:, 0] - 0.2, rtol=0.1).value

    def fit(self):
        return tm.MixtureEM(self.x[::10])(self.x).variance


NAMES = [name for name in vars(Verbs) if not name.startswith("_")]


def global_state():
    settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), Normal._validate_args
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), settings


@pytest.mark.parametrize("name", NAMES)
def test_results_follow_the_inputs_and_leave_no_trace(name, device):
    double, single = (getattr(Verbs(dtype, device), name) for dtype in (torch.float64, torch.float32))
    before = global_state()
    with torch.device("meta"):
        elsewhere = double()
    result, narrow = double(), single()
    assert global_state() == before
    assert (elsewhere.device.type, elsewhere.dtype, narrow.dtype) == (device.type, torch.float64, torch.float32)
    torch.testing.assert_close(elsewhere, result, rtol=0, atol=0)
    torch.testing.assert_close(narrow.double(), result, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noisy", [False, True])
def test_random_systems_give_valid_mixtures_in_any_units(seed, noisy):
    torch.manual_seed(seed)
    first, second, root = torch.randn(3, 2, 2, dtype=torch.float64)

    def solve(units):
        def drift(t, x):
            return ((x / units @ first).tanh() @ second / 2 - x / units) * units

        start = MultivariateNormal(units, (0.2 * root @ root.T + 0.1 * torch.eye(2)) * units.outer(units))
        system = tm.SDE(drift, 0.5 * units.diag()) if noisy else drift
        return tm.propagate(system, start, [0, 1], kernels=200, runs=None if noisy else 100)[-1]

    units = root.new_tensor([1e-5, 1e8])
    plain, scaled = solve(torch.ones_like(units)), solve(units)
    assert scaled.weights.sum().item() == pytest.approx(1, abs=1e-12)
    assert (torch.linalg.eigvalsh(scaled.covariance_matrix / units.outer(units)) > 0).all()
    x = plain.sample((50,))
    torch.testing.assert_close(scaled.log_prob(x * units) + units.log().sum(), plain.log_prob(x), rtol=0, atol=0.02)


def test_what_torch_raises_under_a_transform_gets_its_remedy():
    def mean(centre):
        return tm.pushforward(torch.exp, torch.distributions.Normal(centre, 0.3), runs=16).mean

    with pytest.raises(RuntimeError, match=r"tm\.pushforward chooses .* batch axis"):
        torch.vmap(mean)(torch.ones(2))
