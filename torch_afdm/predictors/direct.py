"""A predictor without iterations or gradients."""

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.design.problem import Problem, check_problem
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.waveform.bases import Basis
from torch_afdm.waveform.metrics import normalised
from torch_afdm.waveform.spectral import fft, ifft, power


class DirectPredictor(Part):
    """One feed-forward pass from symbols to a perturbation. It is far weaker than unrolling.

    Small networks shape the block sample by sample and bin by bin. Demodulation takes the shaped
    copies back to the subcarriers, where a third network chooses each change.

    Args:
        problem: Gives the modulator, the bounds and ``papr_weight``.
        width: Hidden units of each network.
        channels: Shaped copies in each of the two domains.
    """

    def __init__(self, problem: Problem, width: int = 32, channels: int = 3) -> None:
        super().__init__()
        self.problem = check_problem(problem)
        self.width = check.integer("width", width, 1, 4096)
        self.channels = check.integer("channels", channels, 1, 256)
        self.in_time = _network(2, width, channels)
        self.in_frequency = _network(2, width, channels)
        self.per_subcarrier = _network(4 * channels + 1, width, problem.engine.region.components)

    def forward(self, x: Tensor) -> Tensor:
        """Return rotations in radians or offsets, within the bounds, for symbols ``[..., n]``."""
        problem = self.problem
        problem.engine.check(x)
        check.finite("symbols", x)
        basis = Basis.of(problem.afdm, x)
        symbols = normalised(basis.chirp * x)[0]
        weight = torch.as_tensor(problem.papr_weight).to(x.real).unsqueeze(-1).expand(x.shape)

        def run(network: nn.Module, *features: Tensor) -> Tensor:
            inputs = torch.stack([*features, weight], -1).to(next(network.parameters()).dtype)
            return network(inputs).to(weight.dtype).mT

        signal = basis.modulate(symbols)
        spectrum = fft(signal)
        peaks = signal.unsqueeze(-2) * run(self.in_time, power(signal))
        ripples = ifft(spectrum.unsqueeze(-2) * run(self.in_frequency, power(spectrum)))
        echoes = symbols.conj().unsqueeze(-2) * basis.demodulate(torch.cat([peaks, ripples], -2))
        choice = run(self.per_subcarrier, *echoes.real.unbind(-2), *echoes.imag.unbind(-2))
        return problem.engine.region.from_shares(x, choice.tanh().nan_to_num(0.0))

    def settings(self) -> dict[str, object]:
        return settings_of(self, "width", "channels")

    def architecture(self) -> dict[str, object]:
        """Return the arguments that a checkpoint needs to build it again."""
        return DirectPredictor.settings(self)


def _network(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))
