"""Size limits, checked before anything is allocated. docs/limits.md lists them."""

from torchmeso.errors import LimitError

MAX_DIMENSION = 2_000  # inputs of a law, or coordinates of a result: one covariance is then 32 MB
MAX_NOISY_DIMENSION = 200  # of a system with noise, random parameters included: a kernel has two nodes for each
MAX_KERNELS = 1_000_000
MAX_RUNS = 10_000_000
MAX_RULE_NODES = 1_000_000
MAX_STEPS = 1_000_000
MAX_ELEMENTS = 2**29  # numbers in any one array: 4 GiB in float64
MAX_FILE_BYTES = 2**34


def require_within(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` (a plural noun phrase) when it is over `limit`."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e12 else f"{min(count, 1e300):.1e}"
        raise LimitError(f"{shown} {what} are over the limit of {limit:,}: {remedy}.")
