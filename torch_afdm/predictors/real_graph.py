"""Running a traced graph on real and imaginary parts, since ONNX has no complex arithmetic.

Working on the graph means that terms, amplifiers and users' networks need no real twin.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.fx.node import Argument, Target
from torch.utils._pytree import tree_any, tree_map

aten = torch.ops.aten

# A DFT up to this size is one matrix product; a longer one is split in two stages.
_DIRECT_DFT = 64


class _IQ:
    """A complex tensor as its two parts."""

    def __init__(self, re: Tensor, im: Tensor) -> None:
        self.re, self.im = re, im

    @classmethod
    def of(cls, value: Any) -> "_IQ":
        if isinstance(value, Tensor):
            return cls(value, torch.zeros_like(value))
        return value if isinstance(value, cls) else cls(value.real, value.imag)

    def each(self, function: Callable[[Tensor], Tensor]) -> "_IQ":
        return _IQ(function(self.re), function(self.im))


class RealGraph(torch.nn.Module):
    """A graph of core ATen operators, with real inputs and outputs, run without complex tensors."""

    def __init__(self, traced: fx.GraphModule) -> None:
        super().__init__()
        self.traced = traced
        # Constants are split beforehand, so that a trace of this module sees none that is complex.
        self.split: dict[str, _IQ] = {}
        for node in traced.graph.find_nodes(op="get_attr"):
            value = operator.attrgetter(str(node.target))(traced)
            if isinstance(value, Tensor) and value.is_complex():
                parts = value.detach().resolve_conj()
                re, im = parts.real.float().clone(), parts.imag.float().clone()
                self.split[str(node.target)] = _IQ(re, im)

    def forward(self, iq: Tensor) -> Tensor:
        return _Interpreter(self.traced, self.split).run(iq)


class _Interpreter(fx.Interpreter):
    def __init__(self, traced: fx.GraphModule, split: dict[str, _IQ]) -> None:
        super().__init__(traced)
        self.split, self.extra_traceback = split, False
        self.dft = functools.cache(_dft_table)

    def get_attr(self, target: Target, args: tuple, kwargs: dict[str, Argument]) -> object:
        return self.split.get(str(target)) or super().get_attr(target, args, kwargs)

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        kind = getattr(target, "overloadpacket", target)
        dtype = kwargs.get("dtype")
        wants_complex = dtype is not None and dtype.is_complex
        if kind is aten._assert_tensor_metadata:
            return None
        if not (wants_complex or kind in _MAKERS or tree_any(lambda a: isinstance(a, _IQ), args)):
            return target(*args, **kwargs)
        if kind is aten._fft_c2c:
            return self._fft(*args)
        if kind in _ARITHMETIC and not kwargs:
            return _ARITHMETIC[kind](*args)
        if wants_complex:
            kwargs = {**kwargs, "dtype": dtype.to_real()}
        if kind in (aten.scalar_tensor, aten.full, aten.full_like):
            like, fill = _part(args[:-1], "re"), args[-1]
            return _IQ(target(*like, fill.real, **kwargs), target(*like, fill.imag, **kwargs))
        if kind not in _LINEAR:
            raise ValueError(f"the export has no real form of the complex operator {target}")
        return _IQ(*(target(*_part(args, name), **kwargs) for name in ("re", "im")))

    def _fft(self, z: _IQ, dims: list[int], normalisation: int, forward: bool) -> _IQ:
        [dim] = dims
        if dim % z.re.ndim != z.re.ndim - 1:
            # Only here: ONNX Runtime up to 1.26 fuses a transpose that moves nothing as a real one.
            z = self._fft(z.each(lambda t: t.transpose(dim, -1)), [-1], normalisation, forward)
            return z.each(lambda t: t.transpose(dim, -1))
        n = z.re.shape[-1]
        sign = -1 if forward else 1
        scale = n ** (-normalisation / 2)
        inner = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0) if n > _DIRECT_DFT else 1
        outer = n // inner
        if inner > 1:  # Cooley and Tukey: sample a * outer + b goes to bin c + inner * d.
            z = z.each(lambda t: t.unflatten(-1, (inner, outer)).mT)
            z = _product(torch.matmul, z, self.dft(inner, inner, sign / inner, 1))
            z = _product(torch.mul, z, self.dft(outer, inner, sign / n, 1)).each(lambda t: t.mT)
        z = _product(torch.matmul, z, self.dft(outer, outer, sign / outer, scale))
        return z.each(lambda t: t.mT.flatten(-2)) if inner > 1 else z


def _dft_table(rows: int, columns: int, turn: float, scale: float) -> _IQ:
    table = scale * np.exp(2j * np.pi * turn * np.outer(np.arange(rows), np.arange(columns)))
    return _IQ(*(torch.from_numpy(part.astype(np.float32)) for part in (table.real, table.imag)))


def _part(args: tuple, name: str) -> tuple:
    """Return the arguments of a linear operator for one part. Masks and indices serve both."""

    def pick(arg: object) -> object:
        numeric = isinstance(arg, _IQ) or (isinstance(arg, Tensor) and arg.is_floating_point())
        return getattr(_IQ.of(arg), name) if numeric else arg

    return tree_map(pick, args)


def _product(times: Callable[[Any, Any], Tensor], a: Any, b: Any) -> _IQ:
    if not isinstance(b, _IQ | complex):
        return a.each(lambda part: times(part, b))
    b = _IQ.of(b)
    if not isinstance(a, _IQ):
        return b.each(lambda part: times(a, part))
    return _IQ(times(a.re, b.re) - times(a.im, b.im), times(a.re, b.im) + times(a.im, b.re))


def _quotient(a: Any, b: _IQ | Tensor | float) -> _IQ:
    if not isinstance(b, _IQ):
        return a.each(lambda part: part / b)
    return _quotient(_product(torch.mul, a, _IQ(b.re, -b.im)), b.re * b.re + b.im * b.im)


def _partwise(combine: Callable[[Tensor, Tensor], Tensor], a: object, b: object) -> _IQ:
    y, z = _IQ.of(a), _IQ.of(b)
    return _IQ(combine(y.re, z.re), combine(y.im, z.im))


_MAKERS = {aten.view_as_complex, aten.complex}
_ARITHMETIC: dict[object, Callable[..., object]] = {
    aten.view_as_complex: lambda pairs: _IQ(*pairs.unbind(-1)),
    aten.view_as_real: lambda z: torch.stack([z.re, z.im], -1),
    aten.complex: lambda re, im: _IQ(*torch.broadcast_tensors(re, im)),
    aten._conj: lambda z: _IQ(z.re, -z.im),
    aten.abs: lambda z: (z.re * z.re + z.im * z.im).sqrt(),
    aten.add: functools.partial(_partwise, operator.add),
    aten.sub: functools.partial(_partwise, operator.sub),
    aten.mul: functools.partial(_product, torch.mul),
    aten.div: _quotient,
    aten.sym_size: lambda z, dim: z.re.shape[dim],
}
_LINEAR = {
    *(aten._to_copy, aten.alias, aten.clone, aten.detach, aten.neg, aten.sum, aten.mean),
    *(aten.cat, aten.constant_pad_nd, aten.expand, aten.permute, aten.view, aten.where),
    *(aten.select, aten.select_scatter, aten.slice, aten.slice_scatter),
    *(aten.squeeze, aten.unsqueeze),
}
