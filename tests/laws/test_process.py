import math

import pytest
import torch
from scipy import integrate

import torchmeso as tm


def grid(stop, count):
    return torch.linspace(0, stop, count, dtype=torch.float64)


def covariance_of(process, t):
    return process.basis(t) @ process.basis(t).T


def test_brownian_motion_has_its_known_eigenfunctions():
    process = tm.laws.RandomProcess(grid(1, 401), torch.minimum, terms=4)
    t, omega = torch.rand(20, dtype=torch.float64), (torch.arange(4).double() + 0.5) * math.pi
    torch.testing.assert_close(process.basis(t), 2**0.5 * torch.sin(t[:, None] * omega) / omega, atol=5e-5, rtol=0)
    assert process.explained == pytest.approx(2 * (omega**-2).sum().item(), abs=1e-4)


def test_the_covariance_holds_between_uneven_times():
    def bell(s, t):
        return 4 * torch.exp(-((s - t) ** 2))

    times, between = 5 * grid(1, 201) ** 1.3, 5 * torch.rand(30, dtype=torch.float64)
    process = tm.laws.RandomProcess(times, bell(times[:, None], times), terms=40)
    torch.testing.assert_close(covariance_of(process, between), bell(between[:, None], between), atol=2e-4, rtol=0)


@pytest.mark.parametrize(("centre", "terms"), [(0.0, 100), (0.0, 41), (30.0, 100)])
def test_a_spectrum_gives_its_cosine_transform_over_the_whole_span(centre, terms):
    process = tm.laws.RandomProcess(grid(20, 501), spectrum=lambda w: torch.exp(-((w - centre) ** 2)), terms=terms)
    lags = grid(20, 57)
    exact = [
        integrate.quad(
            lambda w: math.exp(-((w - centre) ** 2)), max(centre - 8, 0), centre + 8, weight="cos", wvar=lag
        )[0]
        for lag in lags.tolist()
    ]
    torch.testing.assert_close(covariance_of(process, lags)[0], torch.tensor(exact).double(), atol=8e-3, rtol=0)


@pytest.mark.parametrize("terms", [5, 30])  # thirty reach eigenvalues that are all rounding
def test_gradients_reach_the_covariances_parameters(terms):
    def covariance(length):
        process = tm.laws.RandomProcess(grid(2, 30), lambda s, t: torch.exp(-(((s - t) / length) ** 2)), terms=terms)
        return covariance_of(process, grid(1.9, 4))

    assert torch.autograd.gradcheck(covariance, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


def test_gradients_reach_the_spectrums_parameters():
    height = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    process = tm.laws.RandomProcess(grid(10, 201), spectrum=lambda w: height * torch.exp(-w), terms=80)
    assert torch.autograd.grad(process.basis(1.0).square().sum(), height)[0].item() == pytest.approx(1, abs=1e-3)


def test_a_spectrum_needs_only_the_ends_of_the_span():
    process = tm.laws.RandomProcess(grid(10, 2), spectrum=lambda w: torch.exp(-w), terms=80)
    assert process.basis(3.0).square().sum().item() == pytest.approx(1, abs=1e-3)


def test_at_takes_one_time_or_one_for_each_row():
    process = tm.laws.RandomProcess(torch.linspace(0, 1, 50), torch.minimum, terms=6)
    coefficients, t = process.sample(4), torch.rand(4)
    each = torch.stack([process.at(t[i].item(), coefficients)[i] for i in range(4)])
    assert each.dtype == torch.float32
    torch.testing.assert_close(process.at(t, coefficients), each)


def test_too_few_terms_give_a_warning():
    with pytest.warns(tm.AccuracyWarning, match="terms=3 keeps only"):
        tm.laws.RandomProcess(grid(50, 200), lambda s, t: torch.exp(-(s - t).abs()), terms=3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.laws.RandomProcess(grid(1, 9), terms=2), "exactly one"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), torch.minimum, terms=20), "too few for terms=20"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), torch.maximum, terms=2), "covariance is not a covariance"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), torch.eye(3), terms=2), r"shape \(9, 9\)"),
        (lambda: tm.laws.RandomProcess(grid(1, 9).flip(0), torch.minimum, terms=2), "strictly increasing"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), spectrum=torch.cos, terms=2), "not negative"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), torch.minimum, terms=2).at(0.5, torch.ones(4, 3)), r"\(n, 2\)"),
        (lambda: tm.laws.RandomProcess(grid(1, 9), torch.minimum, terms=2).at(2.0, torch.ones(4, 2)), "outside"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
