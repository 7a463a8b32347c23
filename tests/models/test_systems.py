import math

import numpy as np
import pytest
import torch
from scipy import linalg

import torchmeso as tm
from reference import frame as example
from torchmeso.models import Duffing, GroundMotion, ShearFrame

MASS, STIFFNESS = [3.0, 2.0, 1.0], [90.0, 70.0, 40.0]
LOOP = {"alpha": [0.1, 0.2, 0.3], "A": 1.1, "beta": 0.7, "gamma": -0.2}


def small_frame(exponent=1.0, stiffness=STIFFNESS):
    mass, ground = torch.tensor(MASS, dtype=torch.float64), GroundMotion([0.0, 2.0, -4.0], 0.5)
    return ShearFrame(mass, stiffness, ground, rayleigh=(0.3, 0.02), exponent=exponent, **LOOP)


def textbook_rate(x, ground, n, mass, k, damping, alpha, A, beta, gamma):
    u, v, h = np.split(x, 3)
    above = np.append(k[1:], 0)
    K = np.diag(k + above) - np.diag(k[1:], 1) - np.diag(k[1:], -1)
    d, rate = np.diff(u, prepend=0), np.diff(v, prepend=0)
    shear = np.multiply(alpha, k * d) + np.subtract(1, alpha) * k * h
    force = -damping * (0.3 * np.diag(mass) + 0.02 * K) @ v - shear + np.append(shear[1:], 0)
    yielding = A * rate - beta * abs(rate) * abs(h) ** (n - 1) * h - gamma * rate * abs(h) ** n
    return np.concatenate([v, force / mass - ground, yielding])


@pytest.mark.parametrize("exponent", [1.0, 2.5])
def test_frame_follows_the_equations_of_motion(exponent):
    frame, x = small_frame(exponent), torch.randn(4, 9, dtype=torch.float64)
    names = ("stiffness_scale", "mass_scale", "damping_scale", "pga", *LOOP)
    params = {name: 0.2 + torch.rand(4, dtype=torch.float64) for name in names}
    mass, k = np.array(MASS), np.array(STIFFNESS)
    for row, (plain, varied) in enumerate(zip(frame(0.75, x), frame(torch.tensor(0.75), x, params), strict=True)):
        state, p = x[row].cpu().numpy(), {name: values[row].item() for name, values in params.items()}
        np.testing.assert_allclose(plain.cpu(), textbook_rate(state, -1, exponent, mass, k, 1, **LOOP))
        scaled = mass * p["mass_scale"], k * p["stiffness_scale"], p["damping_scale"], *(p[name] for name in LOOP)
        np.testing.assert_allclose(varied.cpu(), textbook_rate(state, -p["pga"] / 4, exponent, *scaled))


def test_frame_keeps_the_dtype_and_has_gradients():
    x = torch.randn(2, 9, dtype=torch.float64, requires_grad=True)
    assert small_frame()(0.3, x.float()).dtype == torch.float32
    stiffness = torch.tensor(STIFFNESS, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, k: small_frame(2.0, k)(0.3, x), (x, stiffness))


def test_periods_and_drifts():
    K = [[160, -70, 0], [-70, 110, -40], [0, -40, 40]]
    np.testing.assert_allclose(small_frame().periods.cpu(), 2 * np.pi / np.sqrt(linalg.eigvalsh(K, np.diag(MASS))))
    assert small_frame().drifts(0.0, torch.arange(1.0, 10.0)[None] ** 2).tolist() == [[1, 3, 5]]


def test_ten_storeys_under_el_centro():
    frame = example.build()
    assert frame.periods[0].item() == pytest.approx(1.038, abs=5e-4)
    roof = tm.propagate(frame.system(), frame.rest, [0.0, 2.0, 5.0], params={"pga": 2.0}, output=frame.roof).mean
    assert roof.tolist() == pytest.approx([0, -0.044646, 0.003753], abs=3e-5)
    plain = example.integrate(frame, {"pga": frame.mass.new_tensor([2.0])}, example.TIMES[:101])
    assert plain[0, -1].item() == pytest.approx(-0.044646, abs=2e-6)


def test_duffing_drift_and_noise():
    duffing = Duffing(0.5, 2.0, 3.0, 0.25, amplitude=2.0, frequency=math.pi)
    x = torch.tensor([[2.0, 1.0]])
    assert duffing(torch.tensor(1.0), x).tolist() == [[1.0, -0.5 - 4 - 24 - 2]]
    assert duffing(0.0, x, {"cubic": torch.tensor([0.0])}).tolist() == [[1.0, -0.5 - 4 + 2]]
    assert duffing.system().diffusion.tolist() == [[0.0], [0.5]]
    assert isinstance(Duffing(noise=0.0).system(), tm.ODE)


def test_duffing_stationary_density():
    x = torch.tensor([1.5, -0.5], dtype=torch.float64)
    expected = 1.5**2 / 2 - 1.5**4 / 40 - 0.5**2 / 2 - math.log(47.97237 * math.sqrt(2 * math.pi))
    assert Duffing().stationary_log_prob(x).item() == pytest.approx(expected, abs=1e-6)
    axis = torch.linspace(-4, 4, 801, dtype=torch.float64)
    for duffing in (Duffing(1.0, 2.0, 0.0, 0.5), Duffing(1.0, -4.0, 1.0, 0.02), Duffing(1.0, 0.0, 1.0, 0.5)):
        density = duffing.stationary_log_prob(torch.cartesian_prod(axis, axis)).exp()
        assert density.sum().item() * 0.01**2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "stiffness.*each of 3", lambda: ShearFrame(MASS, [1.0, 2.0])),
        (ValueError, "mass.*positive", lambda: ShearFrame([1.0, 0.0], 1.0)),
        (ValueError, "exponent", lambda: ShearFrame(MASS, 1.0, exponent=0.5)),
        (ValueError, "beta.*NaN", lambda: ShearFrame(MASS, 1.0, beta=math.nan)),
        (TypeError, "read_ground_motion", lambda: ShearFrame(MASS, 1.0, "record.AT2")),
        (TypeError, "params", lambda: ShearFrame(MASS, torch.distributions.Normal(1.0, 0.1))),
        (ValueError, "frame.rest", lambda: small_frame()(0.0, torch.zeros(1, 6))),
        (ValueError, "'E'.*stiffness_scale", lambda: small_frame()(0.0, torch.zeros(1, 9), {"E": torch.ones(1)})),
        (ValueError, "no `ground`", lambda: ShearFrame(MASS, 1.0)(0.0, torch.zeros(1, 9), {"pga": torch.ones(1)})),
        (ValueError, "noise", lambda: Duffing(noise=-1.0)),
        (ValueError, "confines", lambda: Duffing(cubic=0.0).stationary_log_prob(torch.zeros(2))),
    ],
)
def test_bad_arguments(error, message, call):
    with pytest.raises(error, match=message):
        call()


def test_a_single_storey_is_an_oscillator():
    frame = tm.models.ShearFrame([2.0], 8.0)
    assert frame.periods.tolist() == pytest.approx([math.pi])
    assert frame(0.0, torch.tensor([[1.0, 3.0, 1.0]])).tolist() == [[3.0, -4.0, 3.0]]
