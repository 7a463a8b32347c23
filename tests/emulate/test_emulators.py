"""Each family wins where it should, and its leave-one-out residuals are what refitting gives."""

import pytest
import torch

from reference import maps
from torchmeso._emulate.emulators import TrainingSet, finalists
from torchmeso._emulate.emulators.base import best_of
from torchmeso._emulate.emulators.patches import Patches
from torchmeso._emulate.emulators.polynomial import Polynomial, terms_of_degree
from torchmeso._emulate.emulators.radial import Radial
from torchmeso._emulate.emulators.ridge import Ridge
from torchmeso._emulate.mixtures.grid import HermiteGrid

pytestmark = pytest.mark.usefixtures("on_cpu")


def fit_emulator(data):
    return best_of((emulator for _, emulator in finalists([data])), data)


def runs(function, count, dim):
    x = maps.normal_draws(count, dim)
    return TrainingSet(x, function(x)[:, None], torch.ones(count, dtype=torch.float64))


@pytest.mark.parametrize(
    ("function", "dim", "family", "bound"),
    [
        (lambda x: x[:, 0] * x[:, 3] * x[:, 7] + x[:, 5] ** 4, 10, Polynomial, 1e-9),
        (lambda x: x.norm(dim=-1), 2, Radial, 2e-3),
        (lambda x: x[:, 0] + 3 * (x.norm(dim=-1) > 1), 2, Patches, 1e-9),
        (lambda x: (x.sum(-1) / 5) ** 3 + x[:, 0], 25, Ridge, 1e-8),
    ],
)
def test_the_right_family_wins(function, dim, family, bound):
    emulator, x = fit_emulator(runs(function, 400, dim)), maps.normal_draws(256, dim, seed=3)
    assert isinstance(emulator.model, family)
    assert (emulator.predict(x)[:, 0] - function(x)).abs().median() < bound


@pytest.mark.parametrize(
    "model", [Polynomial(terms_of_degree(2, range(4))), Radial(torch.eye(2, dtype=torch.float64, device="cpu"), 5, 0.3)]
)
def test_residuals_are_those_of_leaving_one_out(model):
    data = runs(lambda x: x.prod(-1).sin(), 40, 2)
    rest = model.fit(TrainingSet(data.x[1:], data.y[1:], data.weight[1:]))
    torch.testing.assert_close(model.fit(data).residual[0], data.y[0] - rest.predict(data.x[:1])[0])


def test_noise_is_not_mistaken_for_a_formula():
    data = runs(lambda x: torch.randn(len(x), dtype=x.dtype), 200, 30)
    assert fit_emulator(data).residual.std() > 0.9 * data.y.std()


@pytest.mark.parametrize("order", [2, 5, 30, 400])
def test_a_grid_sums_to_a_standard_normal(order):
    centres, log_weight, root, _ = HermiteGrid((order,), 1e-3, 1e-9).layout(torch.eye(1, dtype=torch.float64))
    z = torch.linspace(-7, 7, 4001, dtype=torch.float64)[:, None]
    density = (log_weight + torch.distributions.Normal(centres[:, 0], root[0, 0]).log_prob(z)).exp().sum(-1)
    assert (density - maps.log_normal(z).exp()).abs().sum() * 14 / 4000 < 2e-3
    assert log_weight.exp() @ centres[:, 0].square() + root[0, 0] ** 2 == pytest.approx(1, abs=1e-12)
