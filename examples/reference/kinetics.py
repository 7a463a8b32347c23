"""Robertson's stiff reaction with random rates, and its answer by scipy's LSODA."""

import numpy as np
import torch
from scipy import stats
from scipy.integrate import odeint

MEDIANS, LOG_SD = np.array([0.04, 3e7, 1e4]), 0.1
START, END = (1.0, 0.0, 0.0), 1e4
SCALES = np.array([1e-2, 1e-6, 1e-2])  # of the states, for the absolute tolerance of LSODA


def rates():
    return [stats.lognorm(LOG_SD, scale=median) for median in MEDIANS]


def rate(y, t, k1, k2, k3):
    y1, y2, y3 = y
    slow, fast = k1 * y1 - k3 * y2 * y3, k2 * y2 * y2
    return -slow, slow - fast, fast


def _jacobian(y, t, k1, k2, k3):
    _, y2, y3 = y
    return [[-k1, k3 * y3, k3 * y2], [k1, -k3 * y3 - 2 * k2 * y2, -k3 * y2], [0.0, 2 * k2 * y2, 0.0]]


def robertson(t, y, k):
    return torch.stack(rate(y.unbind(-1), t, *k.unbind(-1)), -1)


def lsoda(k, times=(0.0, END), rtol=1e-10, jacobian=False):
    """The states `(n, T, 3)` for the rates `(n, 3)`, one run at a time."""
    options = {"rtol": rtol, "atol": rtol * SCALES, "mxstep": 10_000}
    options["Dfun"] = (lambda y, *rest: _jacobian(y.tolist(), *rest)) if jacobian else None
    return np.array(
        [odeint(lambda y, *rest: rate(y.tolist(), *rest), START, times, tuple(row), **options) for row in k.tolist()]
    )


def moments(nodes=4):
    """The mean and deviation of y₁ at the end, by a Gauss-Hermite product rule."""
    z, w = np.polynomial.hermite_e.hermegauss(nodes)
    points = np.stack(np.meshgrid(z, z, z), -1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", w, w, w).ravel() / w.sum() ** 3
    y = lsoda(MEDIANS * np.exp(LOG_SD * points))[:, -1, 0]
    return weights @ y, np.sqrt(weights @ (y - weights @ y) ** 2)
