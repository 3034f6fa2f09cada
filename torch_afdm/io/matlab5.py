"""A program that prints the arrays of a .mat file of version 4 to 7 as one .npz file.

SciPy's reader can crash on a damaged file, so it runs in this process of its own. The arguments
are the path, the limit on an array's values, "numbers" or "all", and any variables to keep to.
"all" adds text and truth values, and an empty text for each object that cannot be read.
"""

import io
import math
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import NDArray

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:  # It became public in SciPy 1.15.
    from scipy.io.matlab._mio5 import varmats_from_mat

_SKIPPED = ("sparse", "function", "object", "opaque")


def variables(
    path: Path, limit: int, everything: bool, wanted: list[str]
) -> Iterator[tuple[str, object]]:
    """Yield the variables one by one, so that one which SciPy cannot list spoils no other."""
    skipped = _SKIPPED if everything else (*_SKIPPED, "char", "logical")
    with path.open("rb") as file:
        whole = scipy.io.matlab.matfile_version(file)[0] == 0
        streams = [file] if whole else [part for _, part in varmats_from_mat(file)]
        for index, stream in enumerate(streams):
            try:
                listing = scipy.io.whosmat(stream)
            except TypeError:  # Strings, tables and other objects have no shape.
                yield f"object {index}", np.array([], str)
                continue
            for name, shape, kind in listing:
                if kind in skipped or name.startswith("__") or (wanted and name not in wanted):
                    continue
                if math.prod(shape) > limit:
                    sys.exit(f"{name} in {path} is past the limit of {limit:,} values")
                yield name, scipy.io.loadmat(stream, variable_names=[name])[name]


def leaves(name: str, value: object, kinds: str) -> Iterator[tuple[str, NDArray]]:
    """Yield the arrays of some kinds in structs and cells, named as MATLAB would reach them."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in kinds:
        yield name, value
    elif value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(value.ravel("F"), 1):
            if not value.dtype.names:
                yield from leaves(f"{name}{{{index}}}", item, kinds)
            element = f"{name}({index})" if value.size > 1 else name
            for field in value.dtype.names or ():
                yield from leaves(f"{element}.{field}", item[field], kinds)


if __name__ == "__main__":
    packed, everything = io.BytesIO(), sys.argv[3] == "all"
    with zipfile.ZipFile(packed, "w") as archive:
        for variable in variables(Path(sys.argv[1]), int(sys.argv[2]), everything, sys.argv[4:]):
            for leaf, array in leaves(*variable, "iufcU" if everything else "iufc"):
                with archive.open(f"{leaf}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
    sys.stdout.buffer.write(packed.getbuffer())
