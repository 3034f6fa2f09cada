"""Estimating a time-varying channel from a frame's pilots, and then from the whole block."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.channels.propagation import faded, power_gain
from torch_afdm.numerics.devices import cast, chunk_size, to_device
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.alphabets import point_probabilities
from torch_afdm.waveform.constellation import exact_points
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.pilots import is_peaky, layouts, symbol_grid
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import phasor, power, rotate
from .dissection import inverse_cholesky
from .roles import Receiver
from .sender import Sender
from .spread import Spread

# Of a tap's power, what its basis may leave out.
_LEFT_OUT = 1e-5
# The rotations and the distortion count as wholly unknown once the symbols' variance is 1 / this.
_ERROR_GROWTH = 10.0
# The error of the pilots' own estimate lingers in full if 1 / this of the symbols are wrong.
_LINGERING = 3.0
# Of the channel's power, what pilots leave unknown: at most between guards, and without a warning.
_GUARDED, _UNRESOLVED = 0.02, 0.1
_LAYOUT_NOISE = 10**-1.5  # the N0 at which layouts of pilots are compared
_CACHED_ENTRIES = 2**17  # samples times unknowns
_BRICK_WALL = (
    " At a `roll_off` of 0, a fractional delay is longer than any taps, since the sinc pulse of a "
    "band-limited signal decays so slowly: give the modulator a roll-off, such as 0.11"
)


class PilotEstimator(Part):
    """LMMSE estimation of each tap, in the leading eigenvectors of its Jakes covariance.

    Tap l is ``h_l[k] = sum_q B[k, q] c[l, q]``, with coefficients c of unit variance: the basis
    expansion of Tang et al., IEEE Trans. Signal Process. 55(5), 2007. The demodulated block is
    ``y = P c + e``, where P holds the known samples, delayed and multiplied by each column of B.
    With the diagonal covariance D of e, ``c = (P^H D^-1 P + I)^-1 P^H D^-1 y``.

    At first only the pilots are known, and the data is part of e. Then the link's receiver detects
    it, and the whole block serves as a pilot. Uncertain decisions follow the noise, and bias that
    second estimate. So the two are averaged by their errors, and at a low SNR the pilots' remains.
    The error that is left adds to the noise behind the LLRs. For pilots without guards, so does
    whatever the final decisions cannot explain. The estimator searches for no peaks, and takes any
    number of paths. It warns of pilots that cannot tell them apart.

    Args:
        max_delay: The channel's largest, in samples, with any bulk delay of its pulse.
        max_doppler: Its largest shift, in subcarrier spacings.
        refinements: How often to detect, and to estimate again.
    """

    def __init__(self, max_delay: int, max_doppler: float, refinements: int = 2) -> None:
        super().__init__()
        self.max_delay = check.integer("max_delay", max_delay, 0)
        self.max_doppler = check.number("max_doppler", max_doppler, 0, 100)
        self.refinements = check.integer("refinements", refinements, 0, 100)

    def forward(
        self, received: Tensor, noise_var: Tensor, sender: Sender, receiver: Receiver
    ) -> tuple[Tensor, Tensor]:
        """Return the taps ``[blocks, n, max_delay + 1]`` and N0, as any :class:`Estimator`."""
        _check_pilots(sender.frame)
        basis = self._basis(received)
        taps, noise, misfits = self._estimate(received, noise_var, sender, receiver, basis)
        readable = self.refinements and check.holds_values(misfits)
        if readable and (level := float(misfits.detach().median())) > 2:
            tails = "" if roll_off_of(sender.modulator) else _BRICK_WALL
            warn(
                f"the estimated channel leaves {level:.0f} times the expected noise: is the true "
                f"one longer than `max_delay`={self.max_delay}, or faster than "
                f"`max_doppler`={self.max_doppler:g}?{tails}"
            )
        return taps, noise

    @torch.no_grad()
    def frame_for(self, modulator: Modulator, frame: Frame) -> Frame:
        """Return the frame with the pilots that suit a modulator, for a fair comparison.

        It has as much data and as much pilot energy as ``frame``. The pilots lie in evenly spread
        clusters, with or without guards. Of some dozens of such layouts that make no peak, this is
        the one whose first estimate has the least expected error at an SNR of 15 dB.

        Example:
            >>> import torch_afdm as ta
            >>> frame = ta.Frame.embedded_pilot(ta.AFDM(256), max_delay=2, max_doppler=0.12)
            >>> frame, PilotEstimator(2, 0.12).frame_for(ta.SingleCarrier(256), frame)
            (Frame(data=227, pilots=1, empty=28), Frame(data=227, pilots=29, empty=0))
        """
        _check_pilots(check_frame(frame, modulator.n))
        basis = self._basis(frame.pilots)
        leakage = self._leakage(modulator, basis)

        def rank(layout: Frame) -> tuple[bool, float]:
            sent = modulator(layout.pilots.unsqueeze(0))
            disturbance = _LAYOUT_NOISE + leakage((layout.data | layout.reserved).double()[None])
            variances = self._fit(sent, sent, disturbance, modulator, basis)[1]
            # Rounding must not decide between equal ones.
            return is_peaky(modulator, layout), float(f"{self._error(variances, basis).item():.4g}")

        return min(layouts(modulator, frame), key=rank)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "max_delay", "max_doppler", "refinements")

    def extra_repr(self) -> str:
        return as_arguments(PilotEstimator.settings(self))

    def _basis(self, like: Tensor) -> Tensor:
        """Return B for blocks like these, scaled so that all taps together have unit power."""
        basis = cast(_jakes_basis(like.shape[-1], self.max_doppler), like)
        return basis / math.sqrt(self.max_delay + 1)

    def _estimate(
        self, received: Tensor, noise_var: Tensor, sender: Sender, receiver: Receiver, basis: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        frame, modulator = sender.frame, sender.modulator
        (gain, spread), additions = sender.averages(received)
        strength = power(gain).flatten()  # one value, or one for each block
        observed = modulator.demodulate(received)
        noise = noise_var.unsqueeze(-1)
        sent = gain * modulator(cast(frame.pilots, received).unsqueeze(0))
        data = cast(frame.data, noise)
        reserved = additions.reserved_power * cast(frame.reserved, noise)
        unknown = data + reserved + spread.variance
        leakage = self._leakage(modulator, basis)

        def fit(
            sent: Tensor, unknown: Tensor, noise: Tensor = noise, blocks: slice = slice(None)
        ) -> tuple[Tensor, Tensor, Tensor]:
            """Return the taps, the power of their error, and the misfit."""
            disturbance = noise + strength[blocks, None] * leakage(unknown)
            coefficients, variances, misfit = self._fit(
                sent[blocks], observed[blocks], disturbance, modulator, basis
            )
            error = self._error(variances, basis)
            return basis @ coefficients.unflatten(-1, (self.max_delay + 1, -1)).mT, error, misfit

        _, noiseless, _ = fit(sent, data, noise.new_full((1, 1), 1e-6), slice(1))
        unresolved = _unresolved(noiseless)
        # The pilots are the same in each block. If N0 is too, one inverse serves them all.
        alike = check.holds_values(noise) and not noise.requires_grad and (noise == noise[0]).all()
        first, first_error, misfit = fit(sent, unknown, noise[:1] if alike else noise)
        taps = first
        total = noise_var + strength * first_error * misfit.clamp(min=1)
        for _ in range(self.refinements):
            guess = _guess(receiver(received, taps, total, sender), sender, gain, spread, reserved)
            refined, error, misfit = fit(guess.soft, guess.unknown)
            weight = _weight(refined, first_error - error, guess.variance * noise_var / total)
            taps = first + weight[:, None, None] * (refined - first)
            error = first_error + weight * (error - first_error)
            total = noise_var + strength * error * misfit.clamp(min=1)
        if not self.refinements or unresolved < _GUARDED:
            return taps, total, misfit
        # Without guards the first estimate can be far off. It then confirms the wrong symbols that
        # it gives, and the covariance understates its error. That shows in what the decisions
        # leave unexplained, and in how unsure they are.
        guess = _guess(receiver(received, taps, total, sender), sender, gain, spread, reserved)
        residual = power(received - faded(modulator, guess.hard, taps)).mean(-1)
        usual = total + strength * power_gain(taps) * guess.scatter.squeeze(-1)
        excess = (residual - usual * (1 + 2 / math.sqrt(frame.n))).clamp(min=0)
        lingering = strength * first_error * _LINGERING * guess.error_rate
        return taps, total + weight * (excess + lingering), misfit

    def _fit(
        self,
        sent: Tensor,
        observed: Tensor,
        disturbance: Tensor,
        modulator: Modulator,
        basis: Tensor,
    ) -> tuple[Tensor, ...]:
        """Solve for a few blocks at a time, or at once if one matrix serves them all."""
        size = chunk_size(observed.device, basis.numel() * (self.max_delay + 1), _CACHED_ENTRIES)
        size = len(observed) if len(sent) == len(disturbance) == 1 else size
        parts = []
        for first in range(0, len(observed), size):
            some = slice(first, first + size)
            s, y, d = (v[some] if len(v) > 1 else v for v in (sent, observed, disturbance))
            parts.append(_solve(self._responses(s, modulator, basis), y, d))
        return tuple(torch.cat(field) for field in zip(*parts, strict=True))

    def _error(self, variances: Tensor, basis: Tensor) -> Tensor:
        """Return the power of the taps' error, given the variances of the unknowns."""
        return variances @ power(basis).mean(0).repeat(self.max_delay + 1)

    def _leakage(self, modulator: Modulator, basis: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from the power ``[..., n]`` of unknown symbols to that of their echoes."""
        grid, n = symbol_grid(modulator), modulator.n
        unit = cast(torch.arange(n, device="cpu") == grid[0, 0], basis).unsqueeze(0)
        places = to_device(grid.flatten(), basis)

        def spectrum(powers: Tensor) -> Tensor:
            return torch.fft.fft2(powers.index_select(-1, places).unflatten(-1, grid.shape))

        profile = spectrum(power(self._responses(modulator(unit), modulator, basis))[0].sum(0))

        def leaked(unknown: Tensor) -> Tensor:
            inside = torch.fft.ifft2(spectrum(unknown) * profile).real.flatten(-2).clamp(min=0)
            # What reaches a subcarrier beside the grid is not modelled, so it gets little weight.
            return (unknown + 1).index_copy(-1, places, inside)

        return leaked

    def _responses(self, sent: Tensor, modulator: Modulator, basis: Tensor) -> Tensor:
        """Return what each unknown would make of blocks, demodulated: ``[blocks, unknowns, n]``."""
        n = sent.shape[-1]
        delayed = modulator.add_prefix(sent, self.max_delay).unfold(-1, n, 1).flip(-2)
        return modulator.demodulate(delayed.unsqueeze(-2) * basis.T).flatten(1, 2)


def _check_pilots(frame: Frame) -> None:
    if not frame.pilots.any():
        raise ValueError("the estimator needs a frame with a pilot, as in Frame.embedded_pilot")


class _Guess(NamedTuple):
    """What the LLRs of some blocks say that was sent."""

    hard: Tensor  # [blocks, n]: the samples of the likeliest symbols
    soft: Tensor  # the same for their means
    unknown: Tensor  # [blocks, n]: the variance about those means
    scatter: Tensor  # [blocks, 1]: its share from rotations and distortion that may be others
    variance: Tensor  # [blocks]: the mean variance of the data symbols
    error_rate: Tensor  # [blocks]: the expected share of wrong symbols


def _guess(llr: Tensor, sender: Sender, gain: Tensor, spread: Spread, reserved: Tensor) -> _Guess:
    """``reserved`` is the power of the reserved values on each subcarrier."""
    frame, constellation = sender.frame, sender.constellation
    probabilities = point_probabilities(llr, constellation.bits_per_symbol)
    points = cast(exact_points(constellation), gain)
    highest, labels = probabilities.max(-1)
    soft, hard = frame.fill(probabilities.to(points) @ points), frame.fill(points[labels])
    variance = (probabilities @ power(points) - power(frame.extract(soft))).clamp(min=0)
    sent = sender.send(hard)
    # A wrong symbol changes the others' rotations and the distortion too.
    share = (_ERROR_GROWTH * variance.mean(-1, keepdim=True)).clamp(max=2)
    scatter = share * spread.total
    unknown = (frame.fill(variance.to(points)) - cast(frame.pilots, points)).real + scatter
    change = sender.modulate(rotate(soft - hard, sender.unknown_rotations(sent)))
    return _Guess(
        hard=sent.samples,
        soft=sent.samples + gain * change,
        unknown=unknown + share * reserved,
        scatter=scatter,
        variance=variance.mean(-1),
        error_rate=1 - highest.mean(-1),
    )


def _weight(refined: Tensor, improvement: Tensor, variance: Tensor) -> Tensor:
    """Return the Wiener weight ``[blocks]`` of the refined taps beside those from the pilots.

    Soft decisions of variance v have the power 1 - v, but they hold the noise that they were made
    from, and correlate with the samples as if it were 1. So the fit overstates the taps by the
    share ``v / (1 - v)``, which its covariance does not show.

    Args:
        refined: The taps, ``[blocks, n, taps]``.
        improvement: By how much the covariance says that they lower the error's power.
        variance: v, as far as it comes from noise.
    """
    excess = variance / (1 - variance).clamp(min=1e-3)
    bias = excess.square() * power_gain(refined)
    improvement = improvement.clamp(min=0)
    return improvement / (improvement + bias + 1e-12)


def _unresolved(error: Tensor) -> float:
    """Return the pilots' error without noise, over the channel's power. Warn if it is large."""
    if not check.holds_values(error):
        return 1.0
    if (share := float(error.detach())) > _UNRESOLVED:
        warn(
            f"these pilots cannot tell the paths apart from each other and from the data: without "
            f"any noise they leave {share:.0%} of the channel's power unknown, so the error rate "
            "will have a floor. Use an embedded pilot, or more pilots"
        )
    return share


def _solve(
    responses: Tensor, observed: Tensor, disturbance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the LMMSE estimate of unknowns of unit variance, its variances, and its misfit."""
    weights = disturbance.double().rsqrt()
    terms = responses.to(torch.complex128) * weights.unsqueeze(-2).to(torch.complex128)
    identity = torch.eye(terms.shape[-2], dtype=terms.dtype, device=terms.device)
    # At a very high SNR, rounding would swallow the identity.
    whitener = inverse_cholesky((terms @ terms.mH).conj() * (1 + 1e-13 * identity) + identity)
    wanted = (observed * weights).unsqueeze(-2)
    # Rows times one matrix, where the blocks share it, are a single product.
    wanted = wanted.movedim(0, 1) if len(terms) == 1 else wanted
    estimate = (wanted.conj() @ terms.mT @ whitener.mH @ whitener).conj()
    misfit = power(wanted - estimate @ terms).mean(-1).flatten()
    variances = power(whitener).sum(-2)
    return (
        estimate.flatten(0, 1).to(observed),
        variances.to(observed.real),
        misfit.to(observed.real),
    )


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
