"""Which runs come next: the default method's design, replayed on what the file holds."""

from torch import Tensor

from torchmeso._methods.base import Budget
from torchmeso._methods.emulate import Design
from torchmeso.laws._base import Law
from torchmeso.points._kmeans import nearest


class Rounds:
    """A design, and how many runs it has been told."""

    def __init__(self, law: Law, budget: Budget) -> None:
        self._design, self._told = Design(law, budget), 0

    def after(self, z: Tensor, y: Tensor) -> Tensor:
        """The points that follow the runs at `z`, which gave `y (n, d)`; none when those are enough.

        A failed run (NaN) borrows its nearest neighbour's output. That settles how many runs are made, and never
        reaches a result.
        """
        failed = y.isnan().any(-1)
        if len(z) and failed.all():
            return z[:0]
        if failed.any():
            y = y.index_put((failed,), y[~failed][nearest(z[failed], z[~failed])])
        while 0 < len(asked := self._design.ask()) <= len(z) - self._told:
            self._design.tell(y[self._told : self._told + len(asked), None])
            self._told += len(asked)
        return asked[len(z) - self._told :]
