"""Designers made of other designers."""

from torch import Tensor, nn

from torch_afdm.parts.base import Part
from torch_afdm.parts.roles import side_information_bits
from .calling import call_designer
from .problem import Problem, check_problem, spare_pilots


class WarmStart(Part):
    """Start one designer from the result of another.

    Args:
        first: A designer.
        second: One that is called as ``second(x, theta0)``, as the solver and the unrolled
            predictor can be.

    Example:
        >>> import torch_afdm as ta
        >>> problem = ta.Problem(ta.AFDM())
        >>> polished = WarmStart(ta.load_predictor(problem), ta.NMLSSPG(problem, max_iter=5))
        >>> polished(ta.Constellation("qpsk").sample(3, 64)).shape
        torch.Size([3, 64])
    """

    def __init__(self, first: nn.Module, second: nn.Module) -> None:
        super().__init__()
        self.first, self.second = first, second

    @property
    def problem(self) -> Problem:
        """The problem of the second designer, which has the last word."""
        return self.second.problem  # type: ignore[return-value]

    @property
    def side_information_bits(self) -> int:
        """What the second designer tells the receiver per block."""
        return side_information_bits(self.second)

    def forward(self, x: Tensor) -> Tensor:
        """Return rotations in radians, or offsets, ``[..., n]``, for symbols ``[..., n]``."""
        return call_designer(self.second, x, call_designer(self.first, x))


class Bounded(Part):
    """Hold any designer to a problem's bounds, so that it competes on equal terms.

    One that tells the receiver its rotations is held only to the bounds of zero.
    """

    def __init__(self, network: nn.Module, problem: Problem) -> None:
        super().__init__()
        self.network = network
        self.problem = check_problem(problem)

    @property
    def side_information_bits(self) -> int:
        """What the network tells the receiver per block."""
        return side_information_bits(self.network)

    def forward(self, x: Tensor, theta0: Tensor | None = None) -> Tensor:
        """Return the network's perturbation, projected. ``theta0`` is passed on if given."""
        theta = call_designer(self.network, *([x] if theta0 is None else [x, theta0]))
        if self.side_information_bits:
            return spare_pilots(self.problem, theta)
        return self.problem.project(theta, x)


def unwrapped(designer: nn.Module) -> nn.Module:
    """Return the network inside a :class:`Bounded`, or any other designer as it is."""
    return designer.network if isinstance(designer, Bounded) else designer
