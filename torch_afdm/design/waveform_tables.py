"""A modulator and its pulse, as the tables that the kernels read. Importing it loads Numba."""

import scipy.sparse
import torch

from torch_afdm.kernels.layout import Waveform
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.bases import Basis
from torch_afdm.waveform.pulses import pulse_gains, roll_off_of

# Finding a modulator's matrix takes n squared samples. With more entries, torch is faster.
_MOST_SYMBOLS, _MOST_ENTRIES = 4096, 2**18
_COLUMNS = 256  # that are found at once
_ROUNDING = 1e-6  # Smaller entries are zeros.


def waveform_of(modulator: Modulator, oversampling: int) -> Waveform | str:
    """Return the tables, or in words why there are none."""
    n, roll_off = modulator.n, roll_off_of(modulator)
    basis = Basis.of(modulator, torch.empty(0, dtype=torch.complex128, device="cpu"))
    matrix = None
    if basis.other is not None and (matrix := _sparse_matrix(modulator)) is None:
        return f"the matrix of {type(modulator).__name__} is too large at n={n}"
    return Waveform(
        pre_chirp=basis.chirp.numpy(),
        post_chirp=basis.last_chirp.numpy(),
        matrix=matrix,
        pulse=pulse_gains(n, oversampling, roll_off, "cpu").numpy(),
        shaped=bool(roll_off) and oversampling > 1,
    )


@torch.no_grad()
def _sparse_matrix(modulator: Modulator) -> scipy.sparse.csr_array | None:
    """Return the matrix ``[n, n]`` from symbols to samples, unless it is too large."""
    if modulator.n > _MOST_SYMBOLS:
        return None
    places, parts = torch.arange(modulator.n, device="cpu"), []
    for some in places.split(_COLUMNS):
        columns = modulator((some.unsqueeze(-1) == places).to(torch.complex64))
        parts.append(scipy.sparse.csr_array((columns * (columns.abs() > _ROUNDING)).numpy()))
        if sum(part.nnz for part in parts) > _MOST_ENTRIES:
            return None
    return scipy.sparse.csr_array(scipy.sparse.vstack(parts).T)
