"""Runs each verb with its inputs on the second device, and prints what went wrong as JSON. Arguments pick verbs."""

import json
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import torch
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal, constraints

import torchmeso as tm


def pendulum(t, x):
    return torch.stack([x[:, 1], -x[:, 0].sin() - 0.3 * x[:, 1]], -1)


def well(t, x):
    return -x - 0.3 * x**3


def bend(x):
    return torch.stack([x[:, 0], x[:, 1] + 0.3 * x[:, 0] ** 2], -1)


def first(t, x, *params):
    return x[:, :1]


class Verbs:
    """Each gives a list of tensors that stand for its result."""

    def __init__(self, device):
        self.tensor = tensor = lambda *values: torch.tensor(values, dtype=torch.float64).to(device)
        self.plane = MultivariateNormal(tensor(0.5, 0.0), tensor([0.2, 0.05], [0.05, 0.1]))
        self.line, self.point, self.t = Normal(*tensor(0.5, 0.3)), tensor(0.5), tensor(0, 0.2, 0.4)
        self.noise, self.variance, self.y = tensor([0.7]), tensor([0.1]), tensor([0.4], [0.5], [0.1])

    def _moments(self, system, start=None, t=None, **options):
        start, t = self.line if start is None else start, self.t[:2] if t is None else t
        evolution = tm.propagate(system, start, t, **{"tol": 0.1} | options)
        return [evolution.mean, evolution.stddev]

    def _series(self, system, start, t=None, **options):
        t = self.t if t is None else t
        return tm.StateSpaceModel(system, start, t, first, self.variance, **{"tol": 0.3} | options)

    def approximate(self):
        mixture = tm.approximate(LogNormal(*self.tensor(0.0, 0.2)), tol=0.2)
        tails = [mixture.sf(1.5), mixture.cvar(0.9)]
        return [*tails, mixture.reduce(2).variance, mixture.expect(torch.sin), mixture.entropy(), mixture.mode]

    def pushforward(self):
        mixture = tm.pushforward(bend, self.plane, runs=32, kernels=20)
        return [mixture.log_prob(self.plane.mean), mixture.condition({0: 0.3}).mean, 0 * mixture.sample((2,))]

    def classic(self):
        mixture = tm.pushforward(bend, self.plane, kernels=8, method=tm.Classic())
        method = tm.Classic(rebuild_every=0.1)
        return [mixture.stddev, *self._moments(tm.SDE(well, self.noise), dt=0.1, kernels=3, method=method, tol=None)]

    def sensitivity(self):
        found = tm.sensitivity(lambda x: x["a"] * x["b"], {"a": self.line, "b": stats.uniform()}, runs=32)
        return [found.first, found.total]

    def ode(self):
        return self._moments(well, runs=16, tol=0.3)

    def stiff_ode(self):
        return self._moments(tm.ODE(well, solver="stiff"), self.point)

    def signal(self):
        params = {"u": tm.Signal([0, 0.1], self.tensor(1.0, 0.0))}
        system = tm.SDE(lambda t, x, p: p["u"][:, None] + well(t, x), self.noise)
        return self._moments(system, params=params) + self._moments(system.drift, self.point, params=params)

    def sde(self):
        return self._moments(tm.SDE(pendulum, self.tensor([0.0], [0.4])), self.plane)

    def starts_without_a_device(self):
        system, params = tm.SDE(lambda t, x, p: p * well(t, x), [[0.7]]), self.tensor(1.0)
        starts = [0.5], stats.norm(0.5, 0.3)
        return [part for start in starts for part in self._moments(system, start, [0, 0.2], params=params)]

    def map(self):
        return self._moments(tm.Map(lambda t, x: x.sin(), self.variance))

    def reflect(self):
        return self._moments(tm.SDE(well, self.noise, reflect=constraints.positive), self.point)

    def angles(self):
        return self._moments(tm.SDE(lambda t, x: -x.sin(), 2 * self.noise, angles=[0]))

    def jumps(self):
        return self._moments(tm.SDE(well, self.noise, jumps=(0.5, self.line)))

    def square_root(self):
        system = tm.SDE(lambda t, x: 1 - x, lambda t, x: x.sqrt()[..., None], support=constraints.positive)
        return self._moments(system, self.point)

    def own_times(self):
        system, t = tm.SDE(well, self.noise), self.tensor([0, 0.2, 0.4], [0, 0.3, torch.nan])
        y = torch.where(t.isnan()[..., None], torch.nan, self.y)
        return [*self._moments(system, t=t), self._series(system, self.line, t).log_prob(y)]

    def stationary(self):
        return [tm.stationary(tm.SDE(well, self.noise), self.point).stddev]

    def update(self):
        prior = tm.ScalarMixture(self.tensor(-1, 1), self.tensor(0.5, 0.8))
        posterior, evidence = tm.update(prior, lambda x: x.reshape(-1, 1) ** 2, self.y[0], self.variance, tol=0.1)
        return [posterior.stddev, evidence]

    def kalman(self):
        model = self._series(tm.SDE(lambda t, x: -x, self.noise), self.line)
        return [model.log_prob(self.y), model.smooth(self.y).mean, model.forecast(self.y, [0.6]).mean]

    def series_and_plan(self):
        model = self._series(tm.SDE(well, self.noise), self.line)
        scale = self.tensor(1.0).requires_grad_()
        system = tm.SDE(lambda t, x: scale * well(t, x), self.noise)
        planned = self._series(system, self.line, method=model.plan(self.y), tol=None).log_prob(self.y)
        return [planned, *torch.autograd.grad(planned, scale), model.smooth(self.y).mean, 0 * model.sample()]

    def online_and_whole_paths(self):
        system = tm.SDE(well, self.noise)
        model, cubature = self._series(system, self.line), {"method": tm.Classic(), "kernels": 1, "tol": None}
        posterior, evidence = model.online().step(self.t[1], self.y[1])
        single = self._series(system, self.line, dt=0.2, **cubature).log_prob(self.y)
        return [posterior.mean, evidence, single, 0 * model.sample_paths(self.y, 2)]

    def series_without_noise(self):
        return [self._series(well, self.line).log_prob(self.y)]

    def failure(self):
        found = tm.failure_probability(lambda x: 2 - bend(x).sum(-1), self.plane, runs=60, rtol=0.5)
        return [found.value, found.beta, found.design_points, found.importance]

    def passage(self):
        system = tm.Map(lambda t, x: 1.1 * x)
        return [tm.first_passage(system, self.line, self.t, lambda t, x: 1 - x[:, 0], rtol=0.5, runs=40).value]

    def noisy_passage_and_plan(self):
        arguments = tm.SDE(well, self.noise), self.point, self.t, lambda t, x: x[:, 0]
        found = tm.first_passage(*arguments, rtol=0.3)
        return [found.value, tm.first_passage(*arguments, rtol=0.3, method=found.plan).value]

    def passage_time(self):
        system = tm.SDE(well, self.noise)
        law = tm.PassageTime(system, self.point, lambda t, x: torch.cat([x, 1 - x], -1), horizon=0.5, rtol=0.5)
        values = self.tensor([0.3, 0], [0.4, -1])
        return [law.log_prob(values), law.probabilities, law.mean_time, 0 * law.sample((2,))]

    def paths(self):
        system, method = tm.SDE(well, self.noise), tm.Paths(256)
        passage = tm.first_passage(system, self.point, [0, 0.1], lambda t, x: x[:, 0] - 0.4, rtol=0.5, method=method)
        return [passage.value, *self._moments(system, method=method, tol=0.5)]

    def fit(self):
        x = self.tensor(*range(-10, 10))[:, None] ** 3
        return [tm.MixtureEM(x[::10])(x).variance]

    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            tm.save(tm.ScalarMixture(self.t, 1 + self.t), Path(folder, "saved"))
            return [tm.load(Path(folder, "saved"), device=self.t.device).mean]

    def study(self):
        study = tm.Study(self.line, runs=16, tol=0.3)
        x = self.tensor(*stats.norm(0.5, 0.4).ppf([(i + 0.5) / 16 for i in range(16)]))[:, None]
        study.add(x, x[:, 0].exp())
        return [study.result().mean]

    def _careless(self):
        self.t.numpy()
        torch.ones(3)[self.t.long()]
        torch.rand(3, device=self.t.device, generator=torch.Generator())
        return [self.t + torch.ones(3), torch.ones(3)]


NAMES = [name for name in vars(Verbs) if not name.startswith("_")]


def faults_of(name, device, faults):
    faults.clear()
    try:
        for found, expected in zip(getattr(Verbs(device), name)(), getattr(Verbs("cpu"), name)(), strict=True):
            assert found.device == device, f"a result is on {found.device}"
            torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-9)
    except Exception:
        faults.add(traceback.format_exc(-5))
    return sorted(faults)


if __name__ == "__main__":
    import second_device

    warnings.simplefilter("ignore", tm.AccuracyWarning)  # the problems are tiny, and their caps tight
    names = sys.argv[1:] or [*NAMES, "_careless"]
    print(json.dumps({name: faults_of(name, second_device.DEVICE, second_device.faults) for name in names}, indent=1))
