"""Results on disk: a JSON header, raw arrays and a checksum."""

import hashlib
import json
import math
import os
import struct
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import working_dtype
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_FILE_BYTES, require_within
from torchmeso._mixture import GaussianMixture, ScalarMixture
from torchmeso._mixture.parameters import Parameters
from torchmeso._propagation import Evolution
from torchmeso._report import Report

VERSION = 2
_MAGIC = b"\x89MESO\r\n\x1a"  # as in PNG, a transfer in text mode spoils it
_PREFIX = struct.Struct("<8sII")  # the magic, the version, the header's length
_NUMBER = np.dtype("<f8")
_DIGEST_BYTES = hashlib.sha256().digest_size
_DTYPES = {str(dtype).removeprefix("torch."): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}

Result = GaussianMixture | ScalarMixture | Evolution
Location = str | os.PathLike[str]


def save(result: Result, path: Location) -> None:
    """Write a mixture or an evolution, with its report, to `path`.

    The write is atomic: whatever happens, `path` holds either what it held before or the whole result. Gradients are
    not kept.

    Args:
        result: A `GaussianMixture`, a `ScalarMixture` or an `Evolution`, of at most 16 GiB.
        path: Any file name, in a folder that exists.

    Example:
        >>> import pathlib, tempfile, torchmeso as tm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tm.save(tm.ScalarMixture([-1.0, 3.0], [1.0, 2.0]), pathlib.Path(folder, "roof.meso"))
        ...     print([path.name for path in pathlib.Path(folder).iterdir()])
        ['roof.meso']
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be a mixture or an Evolution, but got {type(result).__name__}. The order is (result, path)."
        )
    header, arrays = _take_apart(result)
    size = sum(array.numel() for array in arrays.values()) * _NUMBER.itemsize
    require_within(size, MAX_FILE_BYTES, "bytes in a file", "save fewer times, or reduce the kernels")
    _write_atomically(Path(path).expanduser().resolve(), _encode(header, arrays))


def load(path: Location, *, device: torch.device | str = "cpu") -> Result:
    """Read what `save` wrote, bit for bit and in the dtype that it had. Nothing in the file is run as code.

    Args:
        path: The file, from this release or an earlier one.
        device: Where to put the tensors; by default on the CPU.

    Returns:
        The mixture or the evolution, with its report.

    Raises:
        ValueError: If the file is of another kind, is damaged, or has a newer format than this release reads.

    Example:
        >>> import tempfile, torchmeso as tm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tm.save(tm.ScalarMixture([-1.0, 3.0], [1.0, 2.0]), f"{folder}/roof.meso")
        ...     print(f"{tm.load(f'{folder}/roof.meso').mean:.1f}")
        1.0
    """
    file, device = Path(path).expanduser(), torch.device(device)
    require_within(file.stat().st_size, MAX_FILE_BYTES + 2**20, f"bytes in {file}", "it was not written by tm.save")
    with file.open("rb") as stream:
        version, length = _check_prefix(stream.read(_PREFIX.size), file)
        stream.seek(0)
        content = memoryview(stream.read())
    body = content[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != content[-_DIGEST_BYTES:]:
        raise ValueError(f"{file} is damaged or cut short: its checksum does not match. Restore it from a copy.")
    try:
        header = json.loads(bytes(body[_PREFIX.size : _PREFIX.size + length]))
        return _put_together(header, _decode(header["arrays"], body[_PREFIX.size + length :], device))
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{file} is damaged: it does not follow format {version} ({error}).") from None


def _take_apart(result: Result) -> tuple[dict[str, Any], dict[str, Tensor]]:
    header: dict[str, Any] = {
        "dtype": str(result._dtype).removeprefix("torch."),
        "scalar": result._scalar,
        "batch_shape": list(result.batch_shape),
        "report": result.report and result.report._entries(),
    }
    if isinstance(result, Evolution):
        header |= {"kind": "evolution", "time_dtype": str(result.t.dtype).removeprefix("torch.")}
        return header, {"t": result.t, **result._kernels._asdict()}
    # A root is kept as it was given: its square would lose the thin directions of a kernel.
    parameters = result._parameters
    spread = {"scale_tril": parameters.root} if parameters.rooted else {"covariance": parameters.covariance}
    return header | {"kind": "mixture"}, {"log_weight": parameters.log_weight, "mean": parameters.mean, **spread}


def _encode(header: dict[str, Any], arrays: dict[str, Tensor]) -> Iterator[bytes]:
    shapes = [{"name": name, "shape": list(array.shape)} for name, array in arrays.items()]
    text = json.dumps(header | {"arrays": shapes}, default=lambda number: number.item()).encode()
    text += b" " * (-len(text) % _NUMBER.itemsize)  # so that the arrays are aligned
    own_times, sampled = "t" in arrays and arrays["t"].ndim > 1, "method" in (header["report"] or {})
    version = 2 if own_times or sampled else 1  # the oldest that holds it, for older releases
    yield _PREFIX.pack(_MAGIC, version, len(text)) + text
    for array in arrays.values():
        yield array.detach().cpu().double().numpy().astype(_NUMBER, copy=False).tobytes()


def _write_atomically(target: Path, pieces: Iterable[bytes]) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is {target}, but the folder {target.parent} does not exist. Create it first.")
    draft, digest = target.with_name(f".{uuid.uuid4().hex}.tmp"), hashlib.sha256()
    try:
        with draft.open("xb") as stream:
            for piece in pieces:
                digest.update(piece)
                stream.write(piece)
            stream.write(digest.digest())
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _check_prefix(prefix: bytes, file: Path) -> tuple[int, int]:
    """The format and the header's length, if this is a file that this release can read."""
    if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
        raise ValueError(f"{file} was not written by tm.save, or its start is damaged.")
    _, version, length = _PREFIX.unpack(prefix)
    if version > VERSION:
        raise ValueError(f"{file} has format {version}, newer than the {VERSION} of this release. Upgrade torchmeso.")
    return version, length


def _decode(entries: list[dict[str, Any]], data: memoryview, device: torch.device) -> dict[str, Tensor]:
    numbers, sizes = np.frombuffer(data, _NUMBER), [math.prod(entry["shape"]) for entry in entries]
    if sum(sizes) != len(numbers) or min(sizes) < 0:
        raise ValueError("the arrays' shapes do not add up to its size")
    return {
        entry["name"]: torch.from_numpy(part.astype(np.float64).reshape(entry["shape"])).to(
            device, working_dtype(device)
        )
        for entry, part in zip(entries, np.split(numbers, np.cumsum(sizes)[:-1]), strict=True)
    }


def _put_together(header: dict[str, Any], arrays: dict[str, Tensor]) -> Result:
    dtype, scalar = _DTYPES[header["dtype"]], bool(header["scalar"])
    report = None if header["report"] is None else Report(**header["report"])
    log_weight, mean = arrays["log_weight"], arrays["mean"]
    spread = arrays["scale_tril"] if "scale_tril" in arrays else arrays["covariance"]
    dim = 1 if scalar else mean.shape[-1]
    if mean.shape != (*log_weight.shape, dim) or spread.shape != (*mean.shape, dim) or not dtype.is_floating_point:
        raise ValueError("the kernels' shapes or dtype do not fit together")
    if header["kind"] == "evolution":
        given, times = arrays["t"].shape, log_weight.shape[:-1]
        if given[-1] != times[-1] or np.broadcast_shapes(given, times) != times:
            raise ValueError("there is not one mixture for each time")
        t, kernels = arrays["t"].to(_DTYPES[header["time_dtype"]]), Kernels(log_weight, mean, arrays["covariance"])
        return Evolution._of(t, kernels, scalar=scalar, report=report, dtype=dtype)
    batch_shape = torch.Size(header["batch_shape"])
    if header["kind"] != "mixture" or np.broadcast_shapes(log_weight.shape[:-1], batch_shape) != batch_shape:
        raise ValueError("the kind or the batch shape is not a mixture's")
    parameters = Parameters(log_weight, mean, covariance=arrays.get("covariance"), root=arrays.get("scale_tril"))
    parameters.log_weight = log_weight  # normalising again would change its last bits
    return (ScalarMixture if scalar else GaussianMixture)._wrap(parameters, dtype, report, batch_shape)
