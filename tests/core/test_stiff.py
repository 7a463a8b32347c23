"""The stiff solver, and what the explicit ones say of a stiff system."""

import math

import numpy as np
import pytest
import torch

import torchmeso as tm
from reference import kinetics


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def test_robertson_has_the_moments_that_lsoda_gives():
    system = tm.ODE(kinetics.robertson, solver="stiff")
    end = tm.propagate(
        system, tensor(*kinetics.START), [0, kinetics.END], params=kinetics.rates(), output=lambda t, y, k: y[:, 0]
    )[-1]
    assert (end.mean.item(), end.stddev.item()) == pytest.approx(kinetics.moments(3), rel=0.01)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_rows_of_very_different_stiffness_over_twelve_decades(dtype, rtol):
    k, times = kinetics.MEDIANS * np.array([[1, 1, 1], [1, 1e-4, 1e-4], [1e-2, 10, 1]]), [0, 1e-6, 1e-3, 1, 1e3, 1e6]
    system, start = tm.ODE(kinetics.robertson, solver="stiff"), tensor(*kinetics.START, dtype=dtype)
    paths = tm.propagate(system, start, times, params=torch.tensor(k, dtype=dtype)).mean
    assert paths.dtype == dtype
    expected = kinetics.lsoda(k, times)
    assert (np.abs(paths.cpu().numpy() - expected) <= rtol * (expected + 1e-3 * expected.max(1, keepdims=True))).all()


def fixed_steps(f, x0, end, dt):
    """The step is `dt`, since the tolerance allows any error but Newton's, which vanishes for a linear f."""
    system = tm.ODE(f, solver="stiff", rtol=1e-3, atol=1e3, options={"first_step": dt})
    return tm.propagate(system, x0, [0, end], dt=dt).mean[-1]


def test_the_order_is_nine():
    turn = tensor([0, -1], [1, 0])
    coarse, fine = (
        (fixed_steps(lambda t, x: x @ turn, tensor(1, 0), 8, dt) - tensor(math.cos(8), -math.sin(8))).norm()
        for dt in (2, 1)
    )
    assert math.log2(coarse / fine) == pytest.approx(9, abs=0.3)


@pytest.mark.parametrize("rate", [1e4, 1e8])
def test_one_long_step_damps_a_fast_mode(rate):
    """The (4, 5) Padé approximant of exp(−z) tends to 5 / z."""
    assert fixed_steps(lambda t, x: -rate * x, tensor(1), 1, 1).item() == pytest.approx(5 / rate, rel=0.01)


def test_a_mode_that_grows_is_not_damped():
    end = tm.propagate(tm.ODE(lambda t, x: 1e9 * x * (1 - x), solver="stiff"), tensor(1e-3), [0, 1]).mean[-1]
    assert end.item() == pytest.approx(1)


def test_a_transient_too_fast_for_the_times_to_resolve():
    system = tm.ODE(lambda t, x: 1e15 * ((t > 500) + (t / 100).cos() - x), solver="stiff", breakpoints=[500])
    path = tm.propagate(system, tensor(0), [0, 400, 1000]).mean[:, 0]
    torch.testing.assert_close(path, tensor(0, math.cos(4), 1 + math.cos(10)))


def test_f_need_not_be_differentiable():
    system = tm.ODE(lambda t, x: x.new_tensor(1e6 * (math.cos(t) - x.cpu().numpy())), solver="stiff")
    assert tm.propagate(system, tensor(0), [0, 2]).mean[-1].item() == pytest.approx(math.cos(2) + 1e-6 * math.sin(2))


def test_dry_friction_is_refused_with_its_cause():
    with pytest.raises(tm.ModelError, match="near t = 1: f jumps in the state"):
        tm.propagate(tm.ODE(lambda t, x: -x.sign(), solver="stiff"), tensor(1), [0, 2])


def test_gradients_match_differences_of_lsoda():
    log_k, t = torch.tensor(np.log(kinetics.MEDIANS), requires_grad=True), tensor(0, 40, 1e4).requires_grad_()
    paths = tm.propagate(
        tm.ODE(kinetics.robertson, solver="stiff"), tensor(*kinetics.START), t, params=log_k.exp()
    ).mean
    nudges = 1e-4 * np.concatenate([np.eye(3), -np.eye(3)])
    ahead, behind = np.split(kinetics.lsoda(kinetics.MEDIANS * np.exp(nudges), [0, 40, 1e4], 1e-12), 2)
    before, after = kinetics.lsoda(kinetics.MEDIANS[None], [0, 39.99, 40.01], 1e-12)[0, 1:]
    for i in (0, 1):  # a slow coordinate, and the fast one
        by_k, by_t = torch.autograd.grad(paths[1, i], (log_k, t), retain_graph=True)
        np.testing.assert_allclose(by_k.cpu(), (ahead - behind)[:, 1, i] / 2e-4, rtol=1e-5)
        slope = (after - before)[i] / 0.02
        np.testing.assert_allclose(by_t.cpu(), [-slope, slope, 0], rtol=1e-4)


@pytest.mark.parametrize(("solver", "end"), [("dopri5", 1e4), ("dopri5", 1e11), ("rk4", 1e4)])
def test_an_explicit_solver_names_the_remedy_early(solver, end):
    calls = []
    system = tm.ODE(lambda *args: calls.append(0) or kinetics.robertson(*args), solver=solver)
    with pytest.raises(tm.LimitError, match=r"is stiff.*solver='stiff'"):
        tm.propagate(system, tensor(*kinetics.START), [0, end], params=tensor(*kinetics.MEDIANS))
    assert len(calls) < 10_000


def test_stiffness_that_passes_is_not_refused():
    system = tm.ODE(lambda t, x: 1e7 * (-t / 3e-4).exp() * (t.cos() - x), solver="bosh3", rtol=1e-4)
    with pytest.warns(UserWarning, match="solver='stiff'"):
        assert tm.propagate(system, tensor(0), [0, 10]).mean[-1].item() == pytest.approx(1, abs=1e-3)


def test_an_unstable_fixed_step_is_no_divergence():
    with pytest.warns(tm.AccuracyWarning, match="unstable.*solver='stiff'"):
        end = tm.propagate(tm.ODE(lambda t, x: 50 * (1 - x**3), solver="rk4"), tensor(0), [0, 1], dt=0.1).mean[-1]
    assert end.item() == pytest.approx(1, abs=1e-4)
