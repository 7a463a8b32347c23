"""New, narrow kernels for a density whose kernels the noise has widened: the paper's second remark."""

import math

import torch

from torchmeso._classic.fitting import auxiliary_count, clusters
from torchmeso._classic.method import Classic
from torchmeso._fit import MixtureEM
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.frame import Frame
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._mixture import to_kernels
from torchmeso.laws._density_estimate import fit_quietly
from torchmeso.points import kmeans, normal

# EM starts from clusters, and each iteration widens the kernels a little: a few give a smooth density, and
# convergence would bring back the wide kernels that the rebuild is there to remove.
_EM_ITERATIONS = 3
_LLOYD_ITERATIONS = 2


def rebuild(method: Classic, kernels: Kernels, turn: int) -> Kernels:
    """As many kernels (*batch, K, ...) again, with the same mean and covariance. `turn` varies the points."""
    batch = kernels.log_weight.shape[:-1]
    flat = kernels.reshape([batch.numel()])
    return stack([_rebuild(method, flat.take(i), turn) for i in range(batch.numel())]).reshape(batch)


def _rebuild(method: Classic, kernels: Kernels, turn: int) -> Kernels:
    frame, count = Frame(*kernels.moments()), kernels.size
    if count == 1 or not kernels.covariance.any():
        return kernels
    log_weight, mean, covariance = frame.whiten_kernels(kernels)
    each = math.ceil(auxiliary_count(method, count, frame.rank) / count / 2)
    z = normal(count * each, frame.rank, "sobol", seed=turn, device="cpu").to(mean).unflatten(0, (count, each))
    x = (mean.unsqueeze(1) + torch.cat([z, -z], 1) @ factor(covariance).mT).flatten(0, 1)
    log_weight = log_weight.repeat_interleave(2 * each)
    weight = log_weight.softmax(0)
    start = clusters(x, log_weight, kmeans(x, count, weight, max_iter=_LLOYD_ITERATIONS, seed=turn).labels, count)
    em = MixtureEM(
        start.mean,
        covariance_matrix=start.covariance,
        weights=start.log_weight.softmax(0),
        learn=("covariance", "weights", "loc"),
        max_iter=_EM_ITERATIONS,
        tol=0,
    )
    fitted = to_kernels(fit_quietly(em, x, weight)[0])
    # The points' moments are a little off the density's, and the errors of many rebuilds would add up.
    return frame.colour(Frame(*fitted.moments()).whiten_kernels(fitted))
