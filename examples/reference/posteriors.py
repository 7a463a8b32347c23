"""A cheap Pyro posterior for a few parameters and a costly likelihood."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Importance, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, init_to_value


def find_mode(model, start, iterations=20):
    """Climb from the values `start` to the posterior's mode by L-BFGS; return a guide that sits there."""
    pyro.clear_param_store()
    guide = AutoLaplaceApproximation(model, init_loc_fn=init_to_value(values=start))
    guide()
    optimiser = torch.optim.LBFGS(
        guide.parameters(), 0.8, iterations, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        value = Trace_ELBO().differentiable_loss(model, guide)
        value.backward()
        return value

    optimiser.step(loss)
    return guide


def importance_sample(model, guide, count):
    """Draw from the Laplace approximation, with heavier tails, and weigh by the model; return draws and weights."""
    laplace = guide.laplace_approximation()
    normal = laplace.get_posterior()
    proposal = dist.MultivariateStudentT(10.0, normal.loc.detach(), 1.1 * normal.scale_tril.detach())
    laplace.get_posterior = lambda: proposal
    with torch.no_grad():
        run = Importance(model, laplace, count).run()
        names = poutine.util.prune_subsample_sites(run.exec_traces[0]).stochastic_nodes
    draws = {name: torch.stack([trace.nodes[name]["value"] for trace in run.exec_traces]) for name in names}
    return draws, run.get_normalized_weights()
