"""A stand-in for a GPU: its tensors hold values, and refuse to meet those of the CPU."""

import functools
import re
from unittest.mock import patch

import torch
import torch._dynamo
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("lazy", 0)
aten = torch.ops.aten
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
# These return tensors, but the host must first learn how large they are, or whether they failed.
_BLOCKING = {"nonzero", "masked_select", "_unique2", "unique_dim", "bincount"}
# These are replaced while the device is in use. Dynamo and this list must know the real ones first.
_MAKERS = "tensor", "as_tensor"
_device_constructors()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        made = cls._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        made.held = values
        return made

    def new_tensor(self, *args, **kwargs):
        return self.held.new_tensor(*args, **kwargs).to(DEVICE)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on this device must be copied to the CPU first")
        return self.detach().cpu().numpy(force=True)

    def __repr__(self):
        return repr(self.held)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _by_way_of_the_cpu(make):
    """Tensors of Python numbers are made below the reach of a dispatch mode."""

    def made(*args, **kwargs):
        if kwargs.get("device") == DEVICE and not _any_remote(args[:1]):
            return make(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return make(*args, **kwargs)

    return made


class RemoteDevice(TorchDispatchMode):
    """While it is active, ``DEVICE`` can be used. It counts what runs there.

    A wait is whatever would have the host wait for a GPU's queue: reading a value, a result whose
    size depends on values, or a copy to the device that is not marked ``non_blocking``.
    """

    operations = transforms = waits = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the wrapper would slow each operation.

    def __enter__(self):
        makers = {name: _by_way_of_the_cpu(getattr(torch, name)) for name in _MAKERS}
        self.makers = patch.multiple(torch, **makers)
        self.makers.start()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.makers.stop()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if not kwargs and _is_plain(function) and (held := _held_if_all_remote(args)):
            self.operations += 1  # Most operations are such, and need none of the checks below.
            self.transforms += function is aten._fft_c2c.default
            return _wrapped(function, args, _on_the_cpu(function)(*held))
        if _is_composite(function):  # In inference mode, "to" and its like arrive whole.
            super().__enter__()
            try:
                return function._op_dk(_COMPOSITE, *args, **kwargs)
            finally:
                super().__exit__(None, None, None)
        result = _run(function, args, kwargs)
        if _any_remote(args) or _any_remote([result]):
            self.operations += 1
            self.transforms += function is aten._fft_c2c.default
            self.waits += _waits(function, args, kwargs, result)
        return result


@functools.cache
def _is_composite(function):
    return function.has_kernel_for_dispatch_key(_COMPOSITE)


@functools.cache
def _is_plain(function):
    """Tell whether it maps tensors to tensors, without a list of them, a write or a wait."""
    schema = function._schema
    has_list = any(re.match(r"List\[.*Tensor", str(one.type)) for one in schema.arguments)
    results = {str(result.type) for result in schema.returns}
    is_special = has_list or schema.is_mutable or function.overloadpacket.__name__ in _BLOCKING
    return results == {"Tensor"} and not is_special and not _is_composite(function)


def _held_if_all_remote(args):
    held = []
    for value in args:
        if type(value) is Remote:
            value = value.held
        elif isinstance(value, torch.Tensor):
            return None
        held.append(value)
    return held if type(args[0]) is Remote else None


def _tensors(values):
    """Yield the tensors in nested lists. Torch's pytrees would take most of a test's time."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _any_remote(values):
    return any(isinstance(tensor, Remote) for tensor in _tensors(values))


def _held(tensor):
    return tensor.held if isinstance(tensor, Remote) else tensor


def _waits(function, args, kwargs, result):
    if function is aten._to_copy.default and not _any_remote(args):
        return not kwargs.get("non_blocking")
    if function is aten.copy_.default and not _any_remote(args[1:]):
        return not any(args[2:])
    if function in (aten.index.Tensor, aten.index_put_.default):
        return any(index.dtype is torch.bool or index.is_cpu for index in _tensors(args[1]))
    return function.overloadpacket.__name__ in _BLOCKING or not _any_remote([result])


def _run(function, args, kwargs):
    tensors = list(_tensors([args, *kwargs.values()]))
    remote = _any_remote(tensors)
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
    indexes = function is aten.index.Tensor and isinstance(args[0], Remote)
    if remote and local and not indexes and function is not aten.copy_.default:
        raise RuntimeError(f"{function} got tensors on two devices")
    if kwargs.get("device") is not None:
        remote = kwargs["device"].type == DEVICE.type
        if remote and kwargs.get("generator") is not None:
            raise RuntimeError(f"{function} got a generator of another device")
        kwargs = kwargs | {"device": torch.device("cpu")} if remote else kwargs
    work = _on_the_cpu(function) if remote else function
    result = work(*_mapped(_held, args), **{k: _mapped(_held, v) for k, v in kwargs.items()})
    if function._schema.is_mutable:
        return args[0] if function._schema.returns else None
    return _wrapped(function, args, result) if remote else result


@functools.cache
def _on_the_cpu(function):
    return aten._conj_physical.default if function is aten._conj.default else function


def _wrapped(function, args, result):
    if function.is_view and torch.is_inference_mode_enabled():
        with torch.inference_mode(args[0].is_inference()):  # A view is of its base's kind.
            return _mapped(Remote, result)
    return _mapped(Remote, result)


def use_as_cuda(monkeypatch):
    """Have Lightning take ``DEVICE`` for the accelerator cuda. All else in its Trainer is real."""
    from lightning.pytorch.accelerators import CUDAAccelerator

    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(CUDAAccelerator, "parse_devices", staticmethod(lambda _: [0]))
    monkeypatch.setattr(CUDAAccelerator, "get_parallel_devices", staticmethod(lambda _: [DEVICE]))
    for name in ("setup", "setup_device", "teardown"):
        monkeypatch.setattr(CUDAAccelerator, name, lambda *_: None)
