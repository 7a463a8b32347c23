"""A device whose tensors wrap CPU tensors, and which notes every operation that a GPU would refuse.

Torch cannot forget a device, so import this only in a process of its own.
"""

import traceback
from pathlib import Path

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device("second", 0), torch.device("cpu")
aten = torch.ops.aten
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
TAKE_HOST_NUMBERS = {aten.fill_.Tensor, aten.masked_fill.Tensor, aten.masked_fill_.Tensor}
faults = set()


def refuse(what):
    frames = [frame for frame in traceback.extract_stack() if "torchmeso" in Path(frame.filename).parts[-4:]]
    faults.add(f"{what} at " + " < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in frames[:-4:-1]))


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        self = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=DEVICE
        )
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})

    def __repr__(self):
        return f"Resident({self.inner})"

    def __format__(self, spec):
        return format(self.inner, spec)

    def tolist(self):
        return self.inner.tolist()

    def numpy(self, *, force=False):
        if not force:
            refuse("numpy()")
        return self.inner.numpy()


def unwrapped(value, on_host):
    if isinstance(value, Resident):
        return value.inner
    if isinstance(value, list | tuple):
        return [unwrapped(item, on_host) for item in value]
    if isinstance(value, torch.Tensor):
        on_host.append(value)
    return value


def wrapped(value):
    if isinstance(value, torch.Tensor):
        return Resident(value)
    return [wrapped(item) for item in value] if isinstance(value, list | tuple) else value


def may_mix(operation, args, on_host):
    """CUDA takes from the host: copies, indices, and single numbers in elementwise operations."""
    if operation is aten.copy_.default:
        return True
    if operation in INDEXING:
        values = args[2:3]
        return isinstance(args[0], Resident) and all(isinstance(v, Resident) or v.numel() == 1 for v in values)
    elementwise = torch.Tag.pointwise in operation.tags or operation in TAKE_HOST_NUMBERS
    writes_to_host = operation._schema.is_mutable and not isinstance(args[0], Resident)
    return elementwise and not writes_to_host and not any(tensor.ndim for tensor in on_host)


def execute(operation, args, kwargs):
    on_host, target = [], kwargs.get("device") or DEVICE
    plain = unwrapped(args, on_host)
    options = {key: HOST if key == "device" else unwrapped(value, on_host) for key, value in kwargs.items()}
    if on_host and not may_mix(operation, args, on_host):
        refuse(f"{operation} with a tensor on the host")
    if kwargs.get("generator") is not None and kwargs["generator"]._cdata not in Generator.resident:
        refuse(f"{operation} with a generator on the host")
    result = operation(*plain, **options)
    if not operation._schema.is_mutable:
        return wrapped(result) if target.type == DEVICE.type else result
    changed = kwargs.get("out", args[0])
    if isinstance(changed, Resident) and (changed.shape, changed.stride()) != (result.shape, result.stride()):
        with torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            changed.as_strided_(result.shape, result.stride(), result.storage_offset())
    return changed


class Generator(torch.Generator):
    """Draws on the host, and remembers which device it was asked for."""

    resident = {}  # noqa: RUF012

    def __new__(cls, device=HOST):
        self = super().__new__(cls)
        if torch.device(device).type == DEVICE.type:
            cls.resident[self._cdata] = self
        return self

    def __init__(self, device=HOST):
        pass


def factory(operation):
    return lambda *args, **kwargs: execute(operation, args, kwargs | {"device": DEVICE})


def copy(source, target, non_blocking=False):
    unwrapped(target, []).copy_(unwrapped(source, []))
    return target


library = torch.library.Library("aten", "IMPL")
library.impl("_copy_from", copy, "PrivateUse1")
for packet, overloads in {
    aten.empty: ["memory_format"],
    aten.arange: ["default", "start", "start_step"],
    aten.eye: ["default", "m"],
    aten.empty_strided: ["default"],
    aten.linspace: ["default"],
    aten.logspace: ["default"],
    aten.randperm: ["default", "generator"],
    aten.scalar_tensor: ["default"],
    aten.tril_indices: ["default"],
    aten.triu_indices: ["default"],
}.items():
    for overload in overloads:
        library.impl(getattr(packet, overload), factory(getattr(packet, overload)), "PrivateUse1")
torch.Generator = Generator
