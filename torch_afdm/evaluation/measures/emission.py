"""What the blocks of a design put on the air, set against the limits that they are for."""

import torch
from torch import Tensor

from torch_afdm.amplifiers.output import steady_state
from torch_afdm.arguments.warning import warn
from torch_afdm.design.problem import Problem
from torch_afdm.sending.band_powers import BandPowers, band_powers
from torch_afdm.sending.chain import Transmission
from torch_afdm.sending.limits import Drive, Limits
from torch_afdm.waveform.channel_plan import ChannelPlan, aclr_of
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import fft, power


class Emission:
    """The sums over all blocks so far, each alone and as a stream. Without limits, the latter."""

    def __init__(self, problem: Problem, limits: Limits | None, occupancy: float) -> None:
        self.pa, self.limits, self.occupancy = problem.pa, limits, occupancy
        self.n, self.roll_off = problem.n, roll_off_of(problem.afdm)
        self.rate = problem.oversampling if limits else 4
        self.bands: BandPowers | None = None
        self.sums: dict[str, Tensor] = {}

    def add_blocks(self, sent: Transmission) -> None:
        """Measure blocks behind the amplifier, each as if periodic."""
        if self.limits and self.pa is not None:
            bands = band_powers(self.pa, sent, self.rate, self.limits.occupancy)
            self.bands = bands.added_to(self.bands)
            data = power(sent.chain.frame.extract(sent.symbols)).double().mean(-1)
            self._add("power", torch.stack([data, torch.ones_like(data)]).sum(-1))

    def add_stream(self, stream: Tensor) -> None:
        """Measure a looped stream at ``rate``, before the amplifier and behind it."""
        plan = ChannelPlan.of(self.n, self.rate, self.roll_off, self.occupancy).checked()
        self._add("before", plan.powers(fft(stream)))
        if self.limits and self.pa is not None:
            self._add("behind", plan.powers(fft(steady_state(self.pa, stream))))

    def report(self) -> list[str]:
        """Return the figures in sentences, and warn of any limit that is missed."""
        lines, sums = [], self.sums
        if self.limits and self.bands is not None:
            found = Drive.of(self.bands.reduced(torch.sum))
            lines.append(
                f"Behind the amplifier, the blocks have an ACLR of {found.aclr_db:.2f} dB and an "
                f"EVM of {found.evm:.2%}."
            )
            self._check_blocks(found, self.limits)
        if "before" in sums:
            behind = aclr_of(sums["behind"]) if "behind" in sums else None
            lines.append(
                f"The stream has an ACLR of {aclr_of(sums['before']):.2f} dB before the amplifier"
                + ("" if behind is None else f" and {behind:.2f} dB behind it")
                + f", for channels with an occupancy of {self.occupancy:.0%}."
            )
            if self.limits and behind is not None and behind < self.limits.aclr_db:
                cause = ""
                if aclr_of(sums["before"]) < self.limits.aclr_db + 7:
                    cause = ": the blocks' edges leak, and need a longer window in a cyclic prefix"
                warn(
                    f"the stream misses the limit, with an ACLR of {behind:.2f} dB for "
                    f"{self.limits.aclr_db:g}{cause}"
                )
        return lines

    def _check_blocks(self, found: Drive, limits: Limits) -> None:
        misses = (
            f"an ACLR of {found.aclr_db:.2f} dB for {limits.aclr_db:g}",
            f"an EVM of {found.evm:.2%} for {limits.evm:.1%}",
        )
        margins = limits.margins(found)
        if missed := [text for text, margin in zip(misses, margins, strict=True) if margin < 0]:
            total, count = self.sums["power"].tolist()
            cause = f"theirs is {total / count:.3g}"
            if abs(total / count - 1) < 0.02:
                cause = "a file's own blocks scatter about that mean, the more if they are few"
            warn(
                f"the blocks miss the limits, with {' and '.join(missed)}. The design meets them "
                f"in the mean of random symbols of unit power, and {cause}"
            )

    def _add(self, name: str, values: Tensor) -> None:
        self.sums[name] = self.sums.get(name, 0) + values.cpu()
