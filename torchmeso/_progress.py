"""The progress bar."""

from tqdm import tqdm

_PATIENCE = 2.0  # seconds of work before a bar that nobody asked for appears


def progress_bar(total: float, label: str, progress: bool | None, *, unit: str | None = None) -> tqdm:
    """Return a bar to use in a `with` block. With `progress=None` it shows on long work at a terminal only."""
    layout = None if unit else "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(
        total=total,
        desc=label,
        unit=unit or "it",
        bar_format=layout,
        disable=None if progress is None else not progress,
        delay=_PATIENCE if progress is None else 0.0,
        leave=False,
    )
