"""Recognising a law again, by what it makes of a few points: no class name or pickle could be as sure or as lasting."""

from typing import Any

import numpy as np
import torch

from torchmeso.laws._base import Law

PROBES = 32
PROBE_SCALE = 1.5  # deviations: wide enough to tell tails apart
SPREAD_TOLERANCE = 1e-6  # of a column's range; a fitted law differs so little between machines
SIZE_TOLERANCE = 1e-13  # of its values: the rounding of special functions


def describe(law: Law) -> dict[str, Any]:
    """What the file keeps of a law."""
    z = PROBE_SCALE * np.random.default_rng(0).standard_normal((PROBES, law.dim))
    return {"columns": _columns(law), "z": z.tolist(), "inputs": _inputs(law, z).tolist()}


def difference(law: Law, stored: dict[str, Any]) -> str | None:
    """How `law` differs from the one that was described, if it does."""
    z, then = np.array(stored["z"]), np.array(stored["inputs"])
    if _columns(law) != stored["columns"] or law.dim != z.shape[1]:
        return (
            f"the file has the inputs {stored['columns']} with {z.shape[1]} random variables, and law has "
            f"{_columns(law)} with {law.dim}"
        )
    tolerance = SPREAD_TOLERANCE * np.ptp(then, axis=0) + SIZE_TOLERANCE * np.abs(then)
    changed = np.flatnonzero((~(np.abs(_inputs(law, z) - then) <= tolerance)).any(0))
    return f"they differ in the input columns {changed.tolist()}" if len(changed) else None


def gives(law: Law, z: np.ndarray, inputs: np.ndarray) -> bool:
    """Whether the law takes the points to these inputs, which may have been rounded to single precision."""
    if (law.dim, law.size) != (z.shape[1], inputs.shape[1]):
        return False
    tolerance = SPREAD_TOLERANCE * (np.ptp(inputs, axis=0) + np.abs(inputs))
    return bool((np.abs(_inputs(law, z) - inputs) <= 2 * tolerance).all())


def _columns(law: Law) -> list[Any]:
    if law.layout is None:
        return [law.size]
    return [[str(name), *shape] if shape else str(name) for name, shape in law.layout.items()]


def _inputs(law: Law, z: np.ndarray) -> np.ndarray:
    return law.transform(torch.from_numpy(z).to(law.zeros())).detach().cpu().numpy()
