"""Which subcarriers carry data, which pilots, which a design's own values, and which nothing."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, SettingTypeError, concerning
from torch_afdm.numerics.devices import cast, to_device
from .afdm import AFDM
from .spectral import phasor, power


class Frame:
    """The use of each subcarrier. One without data, a pilot or a reservation is empty.

    Args:
        data: Whether each carries data, bool ``[n]``.
        pilots: The known symbols on the others, complex ``[n]``; zeros by default.
        reserved: Those without either that a design may fill, bool ``[n]``; none by default.

    Example:
        >>> frame = Frame([False, True, True, False], [2, 0, 0, 0])
        >>> frame.fill(torch.tensor([1j, 1 - 1j])).tolist()
        [(2+0j), 1j, (1-1j), 0j]
    """

    def __init__(
        self,
        data: Tensor | Sequence[bool],
        pilots: Tensor | Sequence[complex] | None = None,
        reserved: Tensor | Sequence[bool] | None = None,
    ) -> None:
        self.data = torch.as_tensor(data).cpu().clone()
        if self.data.dtype != torch.bool or self.data.ndim != 1:
            raise SettingTypeError(
                f"`data` must be bool [n], but is {self.data.dtype} {list(self.data.shape)}"
            )
        self.n = len(self.data)
        given = torch.zeros(self.n) if pilots is None else pilots
        self.pilots = torch.as_tensor(given, dtype=torch.complex128).cpu().clone()
        check.finite("pilots", self.pilots)
        if self.pilots.shape != self.data.shape or self.pilots[self.data].any():
            raise SettingError(
                f"`pilots` must have {self.n} entries, and be zero wherever data is sent"
            )
        if not self.data.any():
            raise ValueError("the frame leaves no subcarrier for data")
        self.reserved = reserved_marks(() if reserved is None else reserved, self.n)
        if (self.reserved & self.used).any():
            raise SettingError("`reserved` subcarriers can carry neither data nor a pilot")
        self._places = self.data.nonzero().squeeze(-1)

    @classmethod
    def of(
        cls,
        n: int,
        pilots: Sequence[int] = (),
        empty: Sequence[int] = (),
        reserved: Sequence[int] = (),
    ) -> Self:
        """Return a frame with each use at its places, from 0. The pilots have unit power."""
        n = check.integer("n", n, 2)
        with concerning("pilots"):
            piloted = _marks("each pilot", pilots, n)
        unused, spare = _without_data(empty, reserved, n)
        _check_apart(piloted, unused, "a pilot and empty")
        _check_apart(piloted, spare, "a pilot and reserved")
        # Equal pilots would add up to a peak.
        values = phasor(math.pi * (piloted.cumsum(0) - 1).double().square() / max(len(pilots), 1))
        return cls(~(piloted | unused | spare), values * piloted, spare)

    @classmethod
    def embedded_pilot(
        cls,
        afdm: AFDM,
        max_delay: int,
        max_doppler: float,
        *,
        empty: Sequence[int] = (),
        reserved: Sequence[int] = (),
    ) -> Self:
        """Return one pilot between the empty ones that its echoes need.

        After Bemani et al., arXiv:2204.12798. The pilot takes the energy of those guards. It lies
        on the first subcarrier that is not ``empty``, and whose guards meet no reserved one.

        Args:
            afdm: The modulator. A delay of one sample moves an echo by ``2 n c1`` subcarriers.
            max_delay: The channel's largest, in samples.
            max_doppler: Its largest shift, in subcarrier spacings.
            empty: The places of more subcarriers that carry nothing, from 0.
            reserved: And of those that a design may fill.
        """
        n, step = afdm.n, abs(2 * afdm.n * afdm.c1)
        least = 2 * check.number("max_doppler", max_doppler, 0) + 1
        check.integer("max_delay", max_delay, 0)
        guard = _guard(max_delay, step)
        whole = least_step(max_doppler)
        narrowest = 2 * _guard(max_delay, whole) + 1
        rate = f"{whole}/(2n)"
        if step < least - 1e-9:
            more = f", and n then at least {narrowest + 1}" if narrowest >= n else ""
            raise SettingError(
                f"c1 = {afdm.c1:.6g} is too small to keep paths with a Doppler of {max_doppler:g} "
                f"apart: it must be at least {rate} = {whole / (2 * n)!r}{more}",
                about=["c1"],
            )
        if 2 * guard + 1 >= n:
            other_way = ""
            if narrowest < n:
                other_way = f"c1 = {rate} = {whole / (2 * n)!r}, or "
            elif narrowest < 2 * guard + 1:
                other_way = f"c1 = {rate} and n = {narrowest + 1}, or "
            raise ValueError(
                f"the frame leaves no subcarrier for data: the pilot and its guards take "
                f"{2 * guard + 1} of n={n}. They fit with {other_way}"
                f"n = {2 * guard + 2} or more at c1 = {step:g}/(2n)"
            )
        unused, spare = _without_data(empty, reserved, n)
        m = torch.arange(n, device="cpu")
        near = (m <= guard) | (m >= n - guard)
        places = (k for k in range(n) if not (unused[k] or (near.roll(k) & spare).any()))
        if (place := next(places, None)) is None:
            raise SettingError(
                f"the pilot and its guards need {2 * guard + 1} adjacent subcarriers, about one "
                "that is not empty, but the `reserved` ones leave no such gap"
            )
        pilots = (m == place).double() * math.sqrt(2 * guard + 1)
        return cls(~(near.roll(place) | unused | spare), pilots, spare)

    @property
    def count(self) -> int:
        """The number of subcarriers with data."""
        return len(self._places)

    @property
    def is_all_data(self) -> bool:
        """Whether every subcarrier carries data."""
        return self.count == self.n

    @property
    def empty(self) -> Tensor:
        """Whether each subcarrier carries nothing, bool ``[n]``."""
        return ~(self.used | self.reserved)

    @property
    def used(self) -> Tensor:
        """Whether each subcarrier carries data or a pilot, bool ``[n]``."""
        return self.data | (self.pilots != 0)

    @property
    def energy(self) -> float:
        """That of a block whose data has unit power, without any reserved values."""
        return self.count + float(power(self.pilots).sum())

    def without_reserved(self) -> "Frame":
        """Return the frame with data on its reserved subcarriers."""
        return Frame(self.data | self.reserved, self.pilots)

    def fill(self, symbols: Tensor) -> Tensor:
        """Return whole blocks ``[..., n]`` for the data symbols ``[..., count]``."""
        check.blocks("symbols", symbols)
        if symbols.shape[-1] != self.count:
            raise ValueError(
                f"symbols has {symbols.shape[-1]} entries on its last axis, but the frame has "
                f"{self.count} subcarriers for data"
            )
        if self.is_all_data:
            return symbols.clone()
        blocks = cast(self.pilots, symbols).expand(*symbols.shape[:-1], -1)
        return blocks.index_copy(-1, to_device(self._places, symbols), symbols)

    def extract(self, blocks: Tensor) -> Tensor:
        """Return the entries of ``[..., n]`` that belong to data, ``[..., count]``."""
        if self.count == self.n == blocks.shape[-1]:
            return blocks.clone()
        return blocks.index_select(-1, to_device(self._places, blocks))

    def bounds(self, theta_safe: float | Tensor) -> Tensor:
        """Return a problem's ``theta_safe`` ``[..., n]`` that lets only the data be rotated."""
        return torch.as_tensor(theta_safe, dtype=torch.float64).cpu() * self.data

    def __repr__(self) -> str:
        pilots = int(self.pilots.count_nonzero())
        reserved = f", reserved={int(self.reserved.sum())}" if self.reserved.any() else ""
        return f"Frame(data={self.count}, pilots={pilots}, empty={int(self.empty.sum())}{reserved})"


def reserved_marks(reserved: Tensor | Sequence[int], n: int) -> Tensor:
    """Return reserved subcarriers as bool ``[n]`` on the CPU, given that or their places."""
    try:
        values: list = [v.item() if isinstance(v, Tensor | np.generic) else v for v in reserved]
    except (TypeError, RuntimeError):
        raise SettingTypeError(
            f"`reserved` must be bool [n], or list places, but is {reserved!r}"
        ) from None
    if not (values and all(isinstance(value, bool) for value in values)):
        with concerning("reserved"):
            return _marks("each reserved subcarrier", values, n)
    if len(values) != n:
        raise SettingError(f"`reserved` marks {len(values)} subcarriers, but there are n={n}")
    return torch.tensor(values, device="cpu")


def _without_data(empty: Sequence[int], reserved: Sequence[int], n: int) -> tuple[Tensor, Tensor]:
    """Return the marks of both."""
    with concerning("empty"):
        unused = _marks("each empty subcarrier", empty, n)
    spare = reserved_marks(reserved, n)
    _check_apart(unused, spare, "empty and reserved")
    return unused, spare


def _marks(name: str, places: Sequence[int], n: int) -> Tensor:
    """Tell of each subcarrier whether it is one of the places."""
    subcarriers = torch.arange(n, device="cpu")
    checked = [check.integer(name, place, 0, n - 1) for place in places]
    return torch.isin(subcarriers, subcarriers.new_tensor(checked))


def _check_apart(first: Tensor, second: Tensor, uses: str) -> None:
    if (first & second).any():
        raise ValueError(f"subcarrier {int((first & second).nonzero()[0])} is both {uses}")


def least_step(max_doppler: float) -> int:
    """Return the least whole ``2 n c1`` that keeps the echoes of an embedded pilot apart."""
    return math.ceil(2 * max_doppler + 1 - 1e-9)


def _guard(max_delay: int, step: float) -> int:
    """Return the empty subcarriers on each side of a pilot whose echoes lie a step apart."""
    return math.ceil((max_delay + 1) * step - 1 - 1e-9)


def whole_blocks(frame: Frame, x: Tensor, name: str = "symbols", start: int = 0) -> Tensor:
    """Return blocks ``[blocks, n]`` for the data alone, or for blocks that agree with a frame.

    ``start`` is the number of the first block, for the error.
    """
    if x.shape[-1] == frame.count:
        return x if frame.is_all_data else frame.fill(x)
    pilots = frame.pilots.to(x)
    # A file may hold the pilots to three decimals.
    wrong = ((x - pilots).abs() > 1e-3 * (1 + pilots.abs())) & ~frame.data.to(x.device)
    if wrong.any():
        block, place = wrong.nonzero()[0].tolist()
        wanted = f"the pilot {complex(pilots[place]):.4g}" if pilots[place] else "nothing"
        raise ValueError(
            f"{name} contradicts the frame: block {start + block} has "
            f"{complex(x[block, place]):.4g} on subcarrier {place}, where the frame has {wanted}. "
            f"Give the data alone, {frame.count} symbols for each block, or whole blocks that agree"
        )
    return frame.fill(frame.extract(x))


def check_frame(frame: Frame | None, n: int) -> Frame:
    """Return a frame for n subcarriers; None is one that has data on all."""
    if frame is None:
        return Frame(torch.ones(n, dtype=torch.bool, device="cpu"))
    if not isinstance(frame, Frame) or frame.n != n:
        raise SettingError(f"`frame` must be a Frame of n={n} subcarriers, but is {frame!r}")
    return frame
