"""torchsde takes a drift and a diffusion from any of five methods, and so do we."""

import math

import pytest
import torch
from torch.distributions import Normal

import torchmeso as tm

START = Normal(torch.tensor(1.0, dtype=torch.float64, device="cpu"), 0.1)


def module(*names, noise="diagonal", **attributes):
    """dy = −y dt + dB by the methods `names`, with a `forward` that would pass for an ODE."""

    def g(y):
        return torch.ones_like(y if noise == "diagonal" else y[..., None])

    methods = {
        "f": lambda self, t, y: -y,
        "g": lambda self, t, y: g(y),
        "f_and_g": lambda self, t, y: (-y, g(y)),
        "g_prod": lambda self, t, y, v: v,
        "f_and_g_prod": lambda self, t, y, v: (-y, v),
    }
    members = {"noise_type": noise, "sde_type": "ito", "forward": methods["f"], **attributes}
    members = {name: value for name, value in members.items() if value} | {name: methods[name] for name in names}
    return type("Module", (torch.nn.Module,), members)()


@pytest.mark.parametrize(
    ("names", "noise"),
    [("f_and_g", "diagonal"), ("f_and_g", "general"), ("f g_prod", "diagonal"), ("f_and_g_prod", "scalar")],
)
def test_every_method_gives_the_noise(names, noise):
    end = tm.propagate(module(*names.split(), noise=noise), START, [0, 1])[-1]
    assert end.mean.item() == pytest.approx(math.exp(-1), abs=2e-3)
    assert end.stddev.item() == pytest.approx(math.sqrt(0.5 - 0.49 * math.exp(-2)), abs=2e-3)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (module("f_and_g", sde_type=None), "no `sde_type`"),
        (module("f", "g", noise_type=None), "no `noise_type`"),
        (module("f"), "no `g` or"),
        (module("f", "g_prod", noise="general"), "number of Brownian motions"),
    ],
)
def test_a_module_that_lacks_a_part_is_not_taken_for_an_ode(system, message):
    with pytest.raises(TypeError, match=message):
        tm.propagate(system, START, [0, 1])


def test_an_ode_may_have_parts_named_f_and_g():
    end = tm.propagate(module("f", "g", noise_type=None, sde_type=None), START, [0, 1], runs=16)[-1]
    assert end.stddev.item() == pytest.approx(0.1 * math.exp(-1), rel=1e-2)
