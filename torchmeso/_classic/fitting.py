"""The mixture that the scheme puts in a law's place."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchmeso._classic.method import DEFAULT_KERNELS, Classic
from torchmeso._fit import MixtureEM
from torchmeso._gaussian.factor import identity
from torchmeso._gaussian.frame import Frame
from torchmeso._gaussian.kernels import Kernels, merge, stack
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._mixture import to_kernels
from torchmeso.laws._base import Law
from torchmeso.laws._density_estimate import fit_quietly
from torchmeso.laws._gaussian import linearised
from torchmeso.points import normal
from torchmeso.points._kmeans import balanced_labels

_LEAST_AUXILIARY = 8192
_AUXILIARY_PER_KERNEL = 32
_AUXILIARY_PER_AXIS = 4  # for each kernel: a full covariance needs more points than it has axes
_AUXILIARY_SEED = 1  # not the means' own, or kind "sobol" would put a point on each mean
_EM_TOL = 2e-6  # nats a point; ten times as much stops with a fifth more error
_EM_ITERATIONS = range(10, 151)
_EM_PRODUCTS = 10**10  # a large fit stops after this many, a few seconds' worth, since its error lies elsewhere
_MOST_PRODUCTS = 10**11  # in an iteration of EM: a few seconds


def own_count(law: Law) -> int | None:
    """The number of kernels of a Gaussian mixture that is fine enough to be carried as it is."""
    kernels = law.gaussian
    if kernels is None or kernels.size == 1:
        return None
    return kernels.size if kernels.size >= DEFAULT_KERNELS or not kernels.covariance.any() else None


def represent(method: Classic, law: Law, count: int) -> Kernels:
    """Kernels (*batch, count, ...) for a law, in its own coordinates."""
    exact = law.gaussian
    if exact is not None and exact.size == count and method.shape != "point":
        return exact
    if not law.dim or (exact is not None and exact.size == 1):
        return _affine_image(standard(method, count, law.dim, law.zeros()), law)
    elements = [_fitted(method, law.element(i), count) for i in range(law.batch_shape.numel())]
    return stack(elements).reshape(law.batch_shape)


def standard(method: Classic, count: int, dim: int, like: Tensor) -> Kernels:
    """Kernels (count, ...) for N(0, I)."""
    fit = dataclasses.replace(method, rule=Classic.rule, rebuild_every=None)  # these play no part in it
    return Kernels(*(part.to(like, copy=True) for part in _standard(fit, count, dim)))


@functools.lru_cache(maxsize=8)
def _standard(method: Classic, count: int, dim: int) -> Kernels:
    require_within(count * dim**2, MAX_ELEMENTS, "numbers in the kernels' covariances", "pass fewer `kernels`")
    with torch.inference_mode(False):  # what is cached here may later meet tensors that need gradients
        like = torch.zeros((), dtype=torch.float64, device="cpu")
        if count == 1 or not dim:
            return _equal(like.new_zeros(count, dim), identity(dim, like).repeat(count, 1, 1) * has_width(method))
        return _fit(method, _means(method, count, dim, like), _auxiliary_points(method, count, dim, like))


def has_width(method: Classic) -> bool:
    return method.shape != "point"


def _auxiliary_points(method: Classic, count: int, dim: int, like: Tensor) -> Tensor:
    """Points of N(0, I) for EM to fit to; none, if nothing is to be fitted."""
    if not has_width(method) and method.points != "kmeans":
        return like.new_zeros(0, dim)
    return normal(auxiliary_count(method, count, dim), dim, "sobol", seed=_AUXILIARY_SEED, device="cpu").to(like)


def auxiliary_count(method: Classic, count: int, dim: int) -> int:
    enough = max(_LEAST_AUXILIARY, count * max(_AUXILIARY_PER_KERNEL, _AUXILIARY_PER_AXIS * dim))
    size = method.auxiliary or 2 ** math.ceil(math.log2(enough))
    if size < (least := count * (dim + 1)):
        raise ValueError(
            f"auxiliary={size} is too few to fit {count} kernels in {dim} dimensions: pass at least {least}, and "
            "better ten times as many."
        )
    remedy = "pass fewer `kernels` or `auxiliary` points, or use the default method"
    require_within(_products(size, count, dim), _MOST_PRODUCTS, "products in an iteration of EM", remedy)
    return size


def _products(points: int, count: int, dim: int) -> int:
    return points * count * (dim + 1) * (dim + 2) // 2


def _means(method: Classic, count: int, dim: int, like: Tensor) -> Tensor:
    """The representative points of N(0, I), or for k-means those that it starts from."""
    kind = "sobol" if method.points == "kmeans" else method.points
    return normal(count, dim, kind, transform=method.transform, device="cpu").to(like)


def _affine_image(kernels: Kernels, law: Law) -> Kernels:
    """Kernels in z, through a law whose map is affine."""
    affine = linearised(law)
    root = affine.root.unsqueeze(-3)
    mean = affine.mean.unsqueeze(-2) + kernels.mean @ affine.root.mT
    return Kernels(kernels.log_weight.expand(mean.shape[:-1]), mean, root @ kernels.covariance @ root.mT)


def _fitted(method: Classic, law: Law, count: int) -> Kernels:
    """Kernels for one law that is not Gaussian. They are fitted in white coordinates, so units do not matter."""
    like = law.zeros()
    means = law.transform(_means(method, count, law.dim, like))
    x = law.transform(_auxiliary_points(method, count, law.dim, like))
    if not len(x):
        return _equal(means, _no_width(means))
    frame = Frame.of_points(x)
    if count == 1 or not frame.rank:
        return frame.colour(standard(method, count, frame.rank, like))
    return frame.colour(_fit(method, frame.whiten(means), frame.whiten(x)))


def _fit(method: Classic, means: Tensor, x: Tensor) -> Kernels:
    """The paper's EM, which moves nothing but the covariances."""
    start = None
    if method.points == "kmeans":
        _, means, start = clusters(x, x.new_zeros(len(x)), balanced_labels(x.detach(), means.detach()), len(means))
    if not has_width(method):
        return _equal(means, _no_width(means))
    start = start if method.shape == "adaptive" else None
    iterations = min(max(_EM_PRODUCTS // _products(len(x), *means.shape), _EM_ITERATIONS[0]), _EM_ITERATIONS[-1])
    em = MixtureEM(means, covariance_matrix=start, shape=method.shape, max_iter=iterations, tol=_EM_TOL)
    return to_kernels(fit_quietly(em, x)[0])


def clusters(x: Tensor, log_weight: Tensor, labels: Tensor, count: int) -> Kernels:
    """The weight, mean and covariance of each cluster of points."""
    return merge(Kernels(log_weight, x, _no_width(x)), labels, count)


def _no_width(means: Tensor) -> Tensor:
    return means.new_zeros(()).expand(*means.shape, means.shape[-1])


def _equal(means: Tensor, covariance: Tensor) -> Kernels:
    return Kernels(means.new_full(means.shape[:-1], -math.log(len(means))), means, covariance)
