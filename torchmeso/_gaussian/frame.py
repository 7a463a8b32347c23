"""White coordinates for one law: zero mean, unit covariance, and no axis for a direction in which it is flat."""

from torch import Tensor

from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels


class Frame:
    """x = mean + root y, for a mean (d,) and the `rank` columns of a covariance's root that are not zeros."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        root = factor(covariance)
        needed = root.diagonal() != 0
        self.mean, self.root, self.inverse = mean, root[:, needed], inverse_within_span(root)[needed]
        self.rank = self.root.shape[-1]

    @classmethod
    def of_points(cls, x: Tensor, weight: Tensor | None = None) -> "Frame":
        """The frame of points (M, d), with weights (M,) that sum to one."""
        weight = x.new_full(x.shape[:1], 1 / len(x)) if weight is None else weight
        offset = x - x[0].detach()  # a constant column then has exactly no variance
        shift = weight @ offset
        return cls(x[0].detach() + shift, (weight * (offset - shift).T) @ (offset - shift))

    def whiten(self, x: Tensor) -> Tensor:
        return (x - self.mean) @ self.inverse.T

    def whiten_kernels(self, kernels: Kernels) -> Kernels:
        root = self.inverse @ factor(kernels.covariance)  # through the root, so that rounding cannot make it indefinite
        return Kernels(kernels.log_weight, self.whiten(kernels.mean), root @ root.mT)

    def colour(self, kernels: Kernels) -> Kernels:
        """White kernels in the law's own coordinates."""
        covariance = self.root @ kernels.covariance @ self.root.T
        return Kernels(kernels.log_weight, self.mean + kernels.mean @ self.root.T, covariance)
