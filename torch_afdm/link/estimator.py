"""Estimating a time-varying channel from a frame's pilots, and then from the whole block."""

import functools
import math
import warnings

import torch
from torch import Tensor, nn

from torch_afdm.checks import check_integer, check_number, holds_values
from torch_afdm.link.receivers.messages import Receiver
from torch_afdm.link.sender import Sender
from torch_afdm.waveform.alphabets import point_probabilities
from torch_afdm.waveform.spectral import fft, ifft, phasor, power

# Of a tap's power, what its basis may leave out.
_LEFT_OUT = 1e-5
# The rotations and the distortion count as wholly unknown once the symbols' variance is 1 / this.
_UPSET = 10.0
# Samples times unknowns that are worked on at once.
_CHUNK = 2**21


class PilotEstimator(nn.Module):
    """LMMSE estimation of each tap, in the leading eigenvectors of its Jakes covariance.

    It searches for no peaks, and takes any number of paths. At first the data counts as
    interference. Then the link's receiver detects it, and the whole block serves as a pilot. The
    error that is left adds to the noise behind the LLRs.

    Args:
        max_delay: The channel's largest, in samples, with any bulk delay of its pulse.
        max_doppler: Its largest shift, in subcarrier spacings.
        refinements: How often to detect, and to estimate again.
    """

    def __init__(self, max_delay: int, max_doppler: float, refinements: int = 2) -> None:
        super().__init__()
        self.max_delay = check_integer("max_delay", max_delay, 0)
        self.max_doppler = check_number("max_doppler", max_doppler, 0, 100)
        self.refinements = check_integer("refinements", refinements, 0, 100)

    def forward(
        self, received: Tensor, noise_var: Tensor, sender: Sender, receiver: Receiver
    ) -> tuple[Tensor, Tensor]:
        """Return the taps ``[blocks, n, max_delay + 1]``, and N0 with their error, ``[blocks]``.

        The arguments are those of a receiver, and the receiver itself.
        """
        if not sender.frame.pilots.any():
            raise ValueError(
                "the estimator needs a frame with a pilot, such as Frame.embedded_pilot"
            )
        basis = _jakes_basis(received.shape[-1], self.max_doppler).to(received)
        basis = basis / math.sqrt(self.max_delay + 1)
        size = max(1, _CHUNK // (basis.numel() * (self.max_delay + 1)))
        parts = [
            self._estimate(received[rows], noise_var[rows], sender.select(rows), receiver, basis)
            for rows in (slice(k, k + size) for k in range(0, len(received), size))
        ]
        taps, noise, misfits = (torch.cat(field) for field in zip(*parts, strict=True))
        if holds_values(misfits) and self.refinements and (level := float(misfits.median())) > 2:
            warnings.warn(
                f"the estimated channel leaves {level:.0f} times the expected noise: is the true "
                f"one longer than max_delay={self.max_delay}, or faster than "
                f"max_doppler={self.max_doppler:g}?",
                stacklevel=1,
            )
        return taps, noise

    def extra_repr(self) -> str:
        names = ("max_delay", "max_doppler", "refinements")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _estimate(
        self, received: Tensor, noise_var: Tensor, sender: Sender, receiver: Receiver, basis: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        frame, modulator, constellation = sender.frame, sender.modulator, sender.constellation
        gain, spread = sender.habits(received)
        # Where a subcarrier's energy goes, on average, says where unknown data interferes.
        unit = modulator(torch.eye(1, frame.n).to(received))
        profile = power(self._responses(unit, sender, basis)).sum(-1)
        heard, noise = modulator.demodulate(received), noise_var.unsqueeze(-1)
        sent = gain * modulator(frame.pilots.to(received).unsqueeze(0))
        unknown = frame.data.to(profile) + spread.variance
        for refinement in range(self.refinements + 1):
            leaked = ifft(fft(unknown.to(received)) * fft(profile.to(received))).real * frame.n**0.5
            disturbance = noise + power(gain) * leaked.clamp(min=0)
            responses = self._responses(sent, sender, basis)
            coefficients, covariance, misfit = _solve(responses, heard, disturbance)
            taps = basis @ coefficients.unflatten(-1, (self.max_delay + 1, -1)).mT
            error = covariance.diagonal(0, -2, -1).real @ power(basis).mean(0).repeat(
                self.max_delay + 1
            )
            total = noise_var + power(gain) * error * misfit.clamp(min=1)
            if refinement == self.refinements:
                break
            chances = point_probabilities(
                receiver(received, taps, total, sender), constellation.bits_per_symbol
            )
            points = constellation._exact_points().to(received)
            soft, hard = chances.to(points) @ points, points[chances.argmax(-1)]
            variance = (chances @ power(points) - power(soft)).clamp(min=0)
            sent, theta = sender.replay(frame.fill(hard))
            correction = frame.fill(soft) - frame.fill(hard)
            sent = sent + gain * sender.modulate(
                correction if theta is None else correction * phasor(theta)
            )
            # A wrong symbol changes the others' rotations and the distortion too.
            scatter = spread.variance + spread.angles.square().mean()
            unknown = (frame.fill(variance.to(received)) - frame.pilots.to(received)).real
            unknown = unknown + scatter * (_UPSET * variance.mean(-1, keepdim=True)).clamp(max=2)
        return taps, total, misfit

    def _responses(self, sent: Tensor, sender: Sender, basis: Tensor) -> Tensor:
        """Return what each unknown would make of blocks, demodulated: ``[blocks, n, unknowns]``."""
        n = sent.shape[-1]
        delayed = sender.modulator.add_prefix(sent, self.max_delay).unfold(-1, n, 1).flip(-2)
        return sender.modulator.demodulate(delayed.unsqueeze(-2) * basis.T).flatten(1, 2).mT


def _solve(responses: Tensor, heard: Tensor, disturbance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the LMMSE estimate of unknowns of unit variance, its covariance, and its misfit."""
    weights = disturbance.double().rsqrt()
    terms, wanted = responses * weights.unsqueeze(-1), (heard * weights).unsqueeze(-1)
    covariance = torch.linalg.inv(terms.mH @ terms + torch.eye(terms.shape[-1]).to(terms))
    estimate = covariance @ (terms.mH @ wanted)
    misfit = power(wanted - terms @ estimate).mean((-2, -1))
    return estimate.squeeze(-1).to(heard), covariance.to(heard), misfit.to(heard.real)


@functools.lru_cache(16)
@torch.inference_mode(False)
def _jakes_basis(n: int, max_doppler: float) -> Tensor:
    """Return columns ``[n, rank]`` whose outer products add up to a unit tap's covariance."""
    count = 16 + 8 * math.ceil(max_doppler)
    angles = math.pi * (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    times = torch.arange(n, dtype=torch.float64, device="cpu") / n
    rays = phasor(2 * math.pi * max_doppler * times.outer(angles.cos())) / math.sqrt(count)
    vectors, values, _ = torch.linalg.svd(rays, full_matrices=False)
    return (vectors * values)[:, values.square() > _LEFT_OUT * n]
