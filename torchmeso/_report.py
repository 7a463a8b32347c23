"""What a computed result says about itself."""

from collections.abc import Sequence
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Report:
    """The cost and the accuracy of a result.

    Attributes:
        runs: Rows given to the model; trajectories for an ODE; with noise, the rows of every call of the drift.
        kernels: Kernels in the largest mixture of the result.
        error: An estimate of the density's L1 error (0 to 2), the worst over times and batch; for a singular
            result, the worst scalar marginal's. `None` for `Classic`. It does not bound a tail.
        lost: Probability that was pruned.
        converged: Whether the accuracy that was aimed for was met.
        method: `"paths"` if the result was sampled, by request or because no lattice would fit. A density's `error` is
            then its worst scalar marginal's. Otherwise `None`.

    Example:
        >>> import torch, torchmeso as tm
        >>> report = tm.pushforward(torch.sin, torch.distributions.Normal(0.0, 0.5), runs=100).report
        >>> report.runs <= 100, report.error < 0.01
        (True, True)
    """

    runs: int
    kernels: int
    error: float | None = None
    lost: float = 0.0
    converged: bool = True
    method: str | None = None

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value!r}' for name, value in self._entries().items())})"

    def _entries(self) -> dict[str, object]:
        """What is shown and saved. Without a `method`, release 0.1.0 can read it."""
        names = [field.name for field in fields(self) if field.name != "method" or self.method]
        return {name: getattr(self, name) for name in names}


def combined(reports: Sequence[Report]) -> Report:
    """One report for the elements of a batch: their runs together, and otherwise the worst of them."""
    errors = [report.error for report in reports if report.error is not None]
    return Report(
        sum(report.runs for report in reports),
        max(report.kernels for report in reports),
        max(errors) if len(errors) == len(reports) else None,
        max(report.lost for report in reports),
        all(report.converged for report in reports),
        next((report.method for report in reports if report.method), None),
    )
