"""What a researcher would write without this library: for the default problem, and to decode."""

import math
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from tests.reference import algorithm_1
from torch_afdm.link.code import Codec

N, MU = 64, 20.0
BOUNDS = np.r_[0, np.full(N - 1, math.pi / 8)]
PRE, POST = (np.exp(2j * np.pi * c * np.arange(N) ** 2) for c in (2**0.5, 5 / (2 * N)))


def numpy_objective(x: NDArray) -> Callable[[NDArray], tuple[float, NDArray]]:
    """Return the objective and the gradient of a unit-power block, in four FFTs."""
    symbols = PRE * x

    def evaluate(theta: NDArray, scales: NDArray) -> tuple[NDArray, NDArray]:
        z = symbols * np.exp(1j * theta)
        s = POST * np.fft.ifft(z, norm="ortho")
        levels, spectrum = MU * np.abs(s) ** 2, np.fft.fft(s, norm="ortho")
        weights, ripple = np.exp(levels - levels.max()), np.abs(spectrum) ** 2 - 1
        terms = np.array([(levels.max() + math.log(weights.sum())) / MU, ripple @ ripple])
        pull = 2 * scales[0] / weights.sum() * weights * s
        pull += 4 * scales[1] * np.fft.ifft(ripple * spectrum, norm="ortho")
        return terms, (z.conj() * np.fft.fft(POST.conj() * pull, norm="ortho")).imag

    scales = 0.5 / evaluate(np.zeros(N), np.zeros(2))[0]

    def objective(theta: NDArray) -> tuple[float, NDArray]:
        terms, gradient = evaluate(theta, scales)
        return scales @ terms, gradient

    return objective


def numpy_solver(x: Tensor) -> Tensor:
    """Run Algorithm 1 block by block."""
    paths = (algorithm_1(numpy_objective(block), BOUNDS, np.zeros(N)) for block in x.numpy())
    return torch.from_numpy(np.stack([path[-1][0] for path in paths]))


def lbfgsb(x: Tensor) -> Tensor:
    """Run 20 iterations of SciPy's L-BFGS-B block by block, with the analytic gradient."""
    settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 20}}
    bounds = scipy.optimize.Bounds(-BOUNDS, BOUNDS)
    results = (
        scipy.optimize.minimize(numpy_objective(block), np.zeros(N), bounds=bounds, **settings)
        for block in x.numpy()
    )
    return torch.from_numpy(np.stack([result.x for result in results]))


def sionna_decoder(codec: Codec) -> Callable[[Tensor], Tensor]:
    """Return the decoder that other devices take, with chunks that fit the cache."""
    return patch("torch_afdm.link.code.kernels_for", lambda _: None)(codec.decode)


def pypi_decoder(codec: Codec) -> Callable[[Tensor], list]:
    """Return the belief propagation of the package ``ldpc``, which also stops early."""
    from ldpc import BpDecoder

    settings = {"max_iter": 20, "bp_method": "product_sum", "input_vector_type": "received_vector"}
    checks = scipy.sparse.csr_matrix(codec.checks, dtype=np.uint8)
    decoder = BpDecoder(checks, error_rate=0.1, **settings)

    def decode_one(llr: NDArray) -> NDArray:
        decoder.update_channel_probs(1 / (1 + np.exp(np.abs(llr).clip(max=20))))
        return decoder.decode((llr > 0).astype(np.uint8))[: codec.message_bits]

    def decode(llr: Tensor) -> list:
        nodes = np.zeros((len(llr), checks.shape[1]))
        nodes[:, codec.places] = llr.numpy()
        return [decode_one(row) for row in nodes]

    return decode
