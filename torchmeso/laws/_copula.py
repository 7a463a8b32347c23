"""Marginals joined by a Gaussian copula."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import check_choice, check_covariance
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso.laws._base import Law, Recipe, as_tensor, common_dtype, float_dtype, wide
from torchmeso.laws._combine import Product, common_batch
from torchmeso.laws._convert import as_law
from torchmeso.laws._gaussian import Gaussian, linearised
from torchmeso.laws._mixtures import direction
from torchmeso.laws._nataf import normal_correlation
from torchmeso.laws._support import Bounds

_UNIT_DIAGONAL = 1e-5  # float32 rounding passes; a covariance given by mistake does not


class Copula(Recipe):
    """Scalar laws made dependent by a Gaussian copula.

    Not every Pearson correlation can be had with given marginals: one that cannot is refused, with the range that can.

    Args:
        marginals: A list or dict of q scalar laws. Constants may stand among them. The model gets the same form.
        correlation: `(*batch, q, q)`, in the order of the marginals. The constants' rows may be left out.
        kind: What the correlation is of. `"pearson"`, the default: the values themselves, which takes Nataf's
            correction, and needs finite variances. `"spearman"`: their ranks. `"normal"`: the underlying normals.

    Example:
        Two lognormals whose deviation equals their mean need the correlation log 1.5 / log 2 of their logarithms.

        >>> import math, torch, torchmeso as tm
        >>> stiffness = torch.distributions.LogNormal(0.0, math.sqrt(math.log(2)))
        >>> pair = tm.laws.Copula([stiffness, stiffness], [[1.0, 0.5], [0.5, 1.0]])
        >>> round(pair.normal_correlation[0, 1].item(), 3)
        0.585
    """

    def __init__(
        self, marginals: Sequence[Any] | Mapping[str, Any], correlation: Any, *, kind: str = "pearson"
    ) -> None:
        if not isinstance(marginals, list | tuple | Mapping):
            raise TypeError(f"marginals must be a list or dict of scalar laws, but got {type(marginals).__name__}.")
        self.marginals, self.correlation = marginals, correlation
        self.kind = check_choice(kind, "kind", ("pearson", "spearman", "normal"))
        self._solve()

    @property
    def normal_correlation(self) -> Tensor:
        """The correlation `(*batch, q, q)` of the underlying normals, for the marginals that are not constant."""
        marginals, _, correlation = self._solve()
        return correlation.to(marginals.dtype or correlation.dtype)

    def _law(self, name: str) -> Law:
        marginals, sign, correlation = self._solve()
        return _Correlated(Gaussian(torch.zeros_like(sign), sign.unsqueeze(-1) * factor(correlation)), marginals)

    def _solve(self) -> tuple[Law, Tensor, Tensor]:
        """The independent marginals, the direction in which each follows its z, and the normals' correlation."""
        marginals, labels = self._marginals()
        given = self._given(marginals)
        if isinstance(self.correlation, Tensor):
            dtype = common_dtype([marginals.dtype, float_dtype(self.correlation)])
            marginals = marginals.replaced(dtype=dtype, device=marginals.device or self.correlation.device)
        marginals = marginals.expand(common_batch([marginals.batch_shape, given.shape[:-2]], "correlation"))
        given = given.to(marginals.home).expand(*marginals.batch_shape, -1, -1)
        sign = direction(marginals)
        if self.kind == "normal":
            return marginals, sign, given
        if self.kind == "spearman":
            normal = 2 * torch.sin(math.pi / 6 * given)
        else:
            normal = normal_correlation(marginals, sign, given, labels)
        try:
            check_covariance(normal, "correlation")
        except ValueError:
            least = torch.linalg.eigvalsh(normal.detach()).min()
            raise ValueError(
                f"correlation: each pair is attainable, but no Gaussian copula gives all these {self.kind} "
                f"correlations at once: the normals' matrix has the eigenvalue {least:.3g}, and the bound is 0. "
                "Weaken the strongest."
            ) from None
        return marginals, sign, normal

    def _marginals(self) -> tuple[Law, list[str]]:
        law = as_law(self.marginals, "marginals")
        assert isinstance(law, Product)
        labels = [f"marginals[{key!r}]" for key in law.layout or range(len(law.parts))]
        for part, label in zip(law.parts, labels, strict=True):
            if part.size != 1 or not part.independent:
                raise ValueError(f"{label} must be a scalar law with a quantile function, or a number.")
        if not law.dim:
            raise ValueError("marginals are all constant: there is nothing to correlate.")
        return law, [labels[column] for column in law.random]

    def _given(self, marginals: Law) -> Tensor:
        matrix = as_tensor(self.correlation)
        if matrix.shape[-2:] not in ((marginals.size,) * 2, (marginals.dim,) * 2):
            q = marginals.size
            raise ValueError(
                f"correlation must have shape ({q}, {q}) for {q} marginals, but has {tuple(matrix.shape)}."
            )
        if ((matrix.diagonal(dim1=-2, dim2=-1) - 1).abs() > _UNIT_DIAGONAL).any():
            raise ValueError("correlation must have ones on its diagonal: divide a covariance by the deviations.")
        if (matrix.abs() > 1 + _UNIT_DIAGONAL).any():
            raise ValueError(f"correlation must lie between -1 and 1, but reaches {matrix.abs().max():.4g} in size.")
        check_covariance(matrix, "correlation")
        if matrix.shape[-1] > marginals.dim:
            matrix = matrix[..., marginals.random, :][..., marginals.random]
        matrix = wide(matrix)
        return (matrix + matrix.mT) / 2


class _Correlated(Law):
    """Independent marginals, fed with correlated normals."""

    _batched = ("normals", "marginals")

    def __init__(self, normals: Law, marginals: Law) -> None:
        self.normals, self.marginals, self.dim = normals, marginals, normals.dim
        self.batch_shape, self.event_shape, self.layout = marginals.batch_shape, marginals.event_shape, marginals.layout
        self.dtype, self.device = marginals.dtype, marginals.device
        self.draws, self.fitted = marginals.draws, marginals.fitted
        self.independent, self.smooth = normals.independent, marginals.smooth

    def transform(self, z: Tensor) -> Tensor:
        return self.marginals.transform(self.normals.transform(z))

    @property
    def gaussian(self) -> Kernels | None:
        kernels = self.marginals.gaussian
        return linearised(self).gaussian if kernels is not None and kernels.size == 1 else None

    @property
    def random(self) -> list[int]:
        return self.marginals.random

    def bounds(self) -> Bounds:
        return self.marginals.bounds()
