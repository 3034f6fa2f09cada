"""A stand-in for a GPU: its tensors hold values, and refuse to meet those of the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("lazy", 0)
aten = torch.ops.aten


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

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return repr(self.held)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Constants(torch.overrides.TorchFunctionMode):
    """Tensors of Python numbers are made below the reach of a dispatch mode."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        return function(*args, **kwargs)


class RemoteDevice(TorchDispatchMode):
    """While it is active, ``DEVICE`` can be used. It counts the transforms that ran there."""

    transforms = 0

    def __enter__(self):
        self.constants = _Constants().__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.constants.__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.transforms += function is aten._fft_c2c.default and isinstance(args[0], Remote)
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    local = [tensor for tensor in tensors if tensor.ndim and not isinstance(tensor, Remote)]
    indexes = function is aten.index.Tensor and isinstance(args[0], Remote)
    if remote and local and not indexes and function is not aten.copy_.default:
        raise RuntimeError(f"{function} got tensors on two devices")
    if kwargs.get("device") is not None:
        remote = kwargs["device"].type == DEVICE.type
        if remote and kwargs.get("generator") is not None:
            raise RuntimeError(f"{function} got a generator of another device")
        kwargs = kwargs | {"device": torch.device("cpu")} if remote else kwargs
    held = tree_map(lambda v: v.held if isinstance(v, Remote) else v, (args, kwargs))
    if remote and function is aten._conj.default:
        function = aten._conj_physical.default
    result = function(*held[0], **held[1])
    if function._schema.is_mutable:
        return args[0]
    return tree_map(lambda v: Remote(v) if remote and isinstance(v, torch.Tensor) else v, result)
