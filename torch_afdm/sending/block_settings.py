"""Transmitters whose problem has settings for each block, and so takes only whole batches."""

import functools
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import declared, modules_of
from .adapter import Adapter


@dataclass(frozen=True)
class BlockSettings:
    """Such settings. A block's *slot* is the flat index of its own among them."""

    shape: torch.Size
    table: Tensor  # [slots, values], on the CPU

    @classmethod
    def of(cls, transmitter: object) -> Self | None:
        """Return those of all problems in a transmitter, or None if all blocks are sent alike."""
        tables: list[Tensor] = []
        for module in modules_of(transmitter):
            for block_settings in declared(module, "problem.engine.block_settings"):
                tables += [table.cpu().double() for table in block_settings()]
        if not tables:
            return None
        shape = torch.broadcast_shapes(*(table.shape[:-1] for table in tables))
        return cls(
            shape, torch.cat([table.expand(*shape, -1) for table in tables], -1).flatten(0, -2)
        )

    def slots(self, batch: torch.Size) -> Tensor:
        """Return the slot of each block in a batch, int64 ``[*batch, 1]``."""
        slots = torch.arange(len(self.table), device="cpu")
        if batch.numel() == len(slots):  # A wrapper may reshape the batch.
            return slots.view(*batch, 1)
        check.fits("the problem's batch", self.shape, "the batch", batch)
        return slots.view(*self.shape, 1).expand(*batch, 1)

    @functools.cached_property
    def groups(self) -> Tensor:
        """For each slot the number of its group, within which all settings are equal."""
        return self.table.unique(dim=0, return_inverse=True)[1]

    def send(
        self,
        transmitter: Adapter,
        x: Tensor,
        slots: Tensor,
        free: Tensor | None,
        theta: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """Do as :meth:`Adapter.send` for any blocks ``[..., n]``, given their slots ``[..., 1]``.

        The blocks are laid into as many whole batches as they need. The gaps get copies of one.
        """
        n, count = x.shape[-1], len(self.table)
        slots = slots.cpu().expand(*x.shape[:-1], 1).flatten()
        places = _earlier_equals(slots) * count + slots
        sources = places.new_zeros(count * (1 + int(places.max()) // count))
        sources[places] = torch.arange(len(places), device="cpu")

        def laid_out(blocks: Tensor) -> Tensor:
            rows = blocks.expand(x.shape).reshape(-1, n)
            return rows.index_select(0, to_device(sources, x)).view(-1, *self.shape, n)

        def picked(blocks: Tensor) -> Tensor:
            return blocks.reshape(-1, n).index_select(0, to_device(places, x)).view(x.shape)

        s, theta = _send_each(
            transmitter, laid_out(x), free, None if theta is None else laid_out(theta)
        )
        return picked(s), None if theta is None else picked(theta)


def _send_each(
    transmitter: Adapter, batches: Tensor, free: Tensor | None, theta: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Send whole batches. A user's wrapper gets them one by one, since it may reshape them."""
    if transmitter.returns_theta:
        return transmitter.send(batches, free, theta)
    given = [None] * len(batches) if theta is None else theta.unbind()
    sent = [transmitter.send(x, free, own) for x, own in zip(batches.unbind(), given, strict=True)]
    found = [own for _, own in sent if own is not None]
    return torch.stack([s for s, _ in sent]), torch.stack(found) if found else None


def _earlier_equals(values: Tensor) -> Tensor:
    """Return for each of the integers ``[count]`` how many before it have its value."""
    ordered, order = values.sort(stable=True)
    counts = torch.arange(len(values), device="cpu") - torch.searchsorted(ordered, ordered)
    return torch.empty_like(counts).index_copy(0, order, counts)
