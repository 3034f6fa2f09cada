"""A linear receiver with a learned demapper, and its file."""

import functools
import math
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.parts.base import settings_of
from torch_afdm.storage.stored import Format
from torch_afdm.waveform.constellation import Constellation, exact_points
from ..roles import Demapper
from ..sender import Sender
from ..spread import Spread, can_mistake, gap_variance
from .informed import InformedReceiver
from .messages import Belief, ChunkedReceiver, Observation
from .mmse import MMSEReceiver, demap

RECEIVER = Format("receiver", 1, ("informed",))
_WIDTH = 32


class LearnedReceiver(ChunkedReceiver):
    """The MMSE or the informed receiver, with a demapper that has weights.

    The LLRs are those of points that are rotated by one of five learned angles, plus the output of
    a small network, which reads the equalized symbol and its variance.

    Args:
        constellation: The points that it is for. They may be learned with it.
        informed: Take the equalizer of :class:`InformedReceiver`.
        theta_safe: The largest of the angles at first, in radians.
    """

    def __init__(self, constellation: Constellation, informed: bool, theta_safe: float) -> None:
        super().__init__()
        self.constellation, self.informed = constellation, informed
        # A design leaves many rotations at their bounds.
        self.angles = nn.Parameter(theta_safe * torch.linspace(-math.pi / 2, math.pi / 2, 5).sin())
        last = nn.Linear(_WIDTH, constellation.bits_per_symbol, bias=False)
        nn.init.zeros_(last.weight)
        hidden = nn.Linear(3, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
        self.network = nn.Sequential(*hidden, last)

    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return the LLRs; the arguments are those of any :class:`Receiver`."""
        own, sent = (exact_points(one).cpu() for one in (self.constellation, sender.constellation))
        if own.shape != sent.shape or not torch.allclose(own, sent, atol=1e-3):
            raise ValueError(
                f"this receiver was trained for other points than {sender.constellation.name}: "
                "give the constellation of its run"
            )
        if not self.informed:
            return super().forward(received, taps, noise_var, sender)
        with torch.no_grad():
            spread = sender.statistics(received).spread
        return InformedReceiver(demapper=self._demapper(spread))(received, taps, noise_var, sender)

    def detect(self, observation: Observation) -> Tensor:
        return MMSEReceiver(demapper=self._demapper(observation.spread)).detect(observation)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "informed")

    @torch.no_grad()
    def _demapper(self, spread: Spread) -> Demapper:
        """Return it with the noise below which five angles are too few for a sender's rotations."""
        theta = spread.angles
        angles, points = self.angles.to(theta), exact_points(self.constellation).to(theta.device)
        least = can_mistake(theta, angles, points) * gap_variance(theta, angles)
        return functools.partial(self._demap, least=least)

    def _demap(self, symbols: Tensor, noise_var: Tensor, least: Tensor) -> Tensor:
        noise_var = noise_var.maximum(least)
        points = exact_points(self.constellation).to(symbols)
        spread = Spread(self.angles.to(noise_var), noise_var.new_zeros(1))
        # Bounded inputs keep the correction tame at an SNR that training never saw.
        shrunk = symbols / (1 + noise_var)
        level = (noise_var.log() / 2 + 1.5).tanh()
        features = torch.stack([shrunk.real, shrunk.imag, level], -1).to(self.angles)
        correction = self.network(features).flatten(-2).to(noise_var)
        return demap(Belief(symbols, noise_var), points, spread) + correction


def save_receiver(receiver: LearnedReceiver, path: str | Path) -> None:
    """Write its weights, and the points that they are for."""
    points = torch.view_as_real(exact_points(receiver.constellation))
    weights = {name: w for name, w in receiver.state_dict().items() if "constellation" not in name}
    RECEIVER.save(path, weights | {"points": points}, informed=receiver.informed)


def load_receiver(path: str | Path) -> nn.Module:
    """Return the :class:`Receiver` whose demapper ``torch-afdm train`` learned, in eval mode.

    It refuses a link with another constellation than that of its run.

    Args:
        path: The run's ``receiver.safetensors``.
    """
    weights, fields = RECEIVER.load(path)
    try:
        for name, tensor in weights.items():
            check.finite(name, tensor)
        if not isinstance(fields["informed"], bool):
            raise ValueError(f"informed is {fields['informed']!r}")
        constellation = Constellation(torch.view_as_complex(weights.pop("points")))
        with torch.random.fork_rng([]):
            receiver = LearnedReceiver(constellation, fields["informed"], 0.0)
        receiver.load_state_dict(weights)
    except (KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged receiver: {error}") from None
    return receiver.eval()
