import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from tests.blocks import gaussian
from torch_afdm.io import arrays, cells, symbols
from torch_afdm.io.captures import read_samples
from torch_afdm.io.symbols import SymbolFile

N = 8
X = gaussian(3, N).numpy().round(4)
ROWS = "".join(",".join(f"{z.real:.4f}{z.imag:+.4f}i" for z in block) + "\n" for block in X)
PAIRS = "".join(f"{z.real:.4f},{z.imag:.4f}\n" for z in X.flat)
SWAPPED = "".join(f"{z.imag:.4f},{z.real:.4f}\n" for z in X.flat)


def check(path, **settings):
    np.testing.assert_allclose(SymbolFile(path, N, **settings).read(), X, atol=1e-6)


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.zeros((N, 1), np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "x.npz": lambda path, **variables: np.savez_compressed(path, **variables),
    "v5.mat": lambda path, **variables: scipy.io.savemat(path, variables),
    "v7.MAT": lambda path, **variables: scipy.io.savemat(
        path, variables, False, do_compression=True
    ),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize(
    "array",
    [
        X,
        X.T,
        X.ravel(),
        X.reshape(-1, 1),
        X.reshape(1, -1),
        X.reshape(3, 1, N),
        np.asfortranarray(X),
        X.astype(">c16"),
        X.view(float).reshape(-1, 2),
    ],
)
def test_npy_layouts_across_chunks(array, tmp_path, monkeypatch):
    monkeypatch.setattr(symbols, "_CHUNK", 2 * N)
    np.save(tmp_path / "x.npy", array)
    check(tmp_path / "x.npy")


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_the_suitable_or_the_named_variable(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, snr=np.ones((1, 3)), X=X.T)
    check(path)
    WRITERS[name](path, X=X, Y=-X)
    check(path, variable="X")
    with pytest.raises(ValueError, match=r"several variables .*X \[3, 8\], Y \[3, 8\].*--variable"):
        check(path)
    with pytest.raises(ValueError, match="no numeric variable 'Z'"):
        check(path, variable="Z")


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_a_square_matrix_needs_its_layout(name, tmp_path):
    square = gaussian(N, N).numpy()
    WRITERS[name](tmp_path / name, X=square)
    with pytest.raises(ValueError, match="--layout rows or --layout columns"):
        SymbolFile(tmp_path / name, N)
    np.testing.assert_allclose(
        SymbolFile(tmp_path / name, N, "columns").read(), square.T, atol=1e-6
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("content", [ROWS, "I,Q\n" + PAIRS], ids=["rows", "pairs"])
@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.replace(",", ";").replace(".", ","),
        lambda t: t.replace(",", "\t").replace("\n", "\r\n"),
        lambda t: "Données, 20.12.2026, run 5\n\n" + t.replace("\n", "\n,\n"),
        lambda t: t.swapcase().replace(",", " , "),
        lambda t: "sep=,\n# 1, 2\n" + t.replace("\n", ",\n"),
        lambda t: (
            '"' + t.replace(".", ",").replace("i,", 'i","').replace("\n", '"\n"')[:-1]
            if "i" in t
            else t.replace(",", " ")
        ),
    ],
)
def test_csv_as_people_save_it(encoding, content, change, tmp_path):
    (tmp_path / "x.csv").write_bytes(change(content).encode(encoding))
    check(tmp_path / "x.csv")


@pytest.mark.parametrize(
    "content",
    [
        PAIRS,
        "Q,I\n" + SWAPPED,
        "QPSK, 64\nI,Q\n" + PAIRS,
        "# imag,real\n" + SWAPPED,
        "t,Re,Im,note\n" + "".join(f"{k}.5,{row},ok\n" for k, row in enumerate(PAIRS.split())),
        ",0,1,2,3,4,5,6,7\n"
        + "".join(f"{k},{','.join(map(str, block))}\n" for k, block in enumerate(X)),
        ROWS.replace(",", "\n").replace(".", ","),
        ROWS.replace("+", " + ").replace("i", "j").replace("-", "\u2212"),
    ],
)
def test_other_csv_layouts(content, tmp_path):
    (tmp_path / "x.csv").write_text(content, encoding="utf-8")
    check(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        (ROWS[:-30], "line 3: there are 7 cells, but line 1 has 8"),
        (ROWS.replace("i", "x", 1), "line 1, cell 1: .* is not a number"),
        ("I,Q\nnan,1\n" + PAIRS, "line 2, cell 1: 'nan' is not finite"),
        ("#N/A,0.7071\n" + PAIRS, "line 1, cell 1: '#N/A' is not a number"),
        ("a,long,wide,title\nI,Q\n" + PAIRS.replace(".", ","), "decimal commas need semicolons"),
        ("0,7071\n-0,7071\n" * 8, "may be one number or two"),
        (PAIRS + "1,1\n", r"shape \[25, 2\], which does not hold blocks of n=8"),
        ("1,-1\n" * 8, "--layout columns or --layout stream"),
        ("(0.7),0.7\n" + PAIRS, r"line 1, cell 1: '\(0.7\)' is not a number"),
        ("I\n" + "0.7\n" * 8, "needs both I and Q"),
        ("0,1,3,2,0,0,1,2\n", "like bits or indices"),
    ],
)
def test_faulty_csv_is_named(content, message, tmp_path):
    (tmp_path / "x.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        check(tmp_path / "x.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x.npy", *WRITERS])
def test_truncated_files_are_refused(name, tmp_path):
    path = tmp_path / name
    np.save(path, X) if name == "x.npy" else WRITERS[name](path, X=X)
    whole = path.read_bytes()
    for length in (0, 50, len(whole) - 40):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{name} is truncated, corrupt"):
            check(path)


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"X": X})
    damaged = bytearray((tmp_path / "x.mat").read_bytes())
    damaged[176] = 0  # The type of the real parts.
    (tmp_path / "x.mat").write_bytes(damaged)
    with pytest.raises(ValueError, match="truncated, corrupt"):
        check(tmp_path / "x.mat")


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "x.npy", np.array([Trap()] * N))
    np.savez(tmp_path / "x.npz", X=np.array([Trap()] * N))
    for name in ("x.npy", "x.npz"):
        with pytest.raises(ValueError, match="numeric"):
            check(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_sizes_are_refused_before_reading(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (arrays.MAX_VALUES, N)}
    )
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    monkeypatch.setattr(cells, "MAX_TEXT_BYTES", 100)
    (tmp_path / "x.csv").write_text(ROWS)
    for name in ("x.npz", "x.csv"):
        with pytest.raises(ValueError, match="past the limit"):
            check(tmp_path / name)


def test_captures(tmp_path):
    (tmp_path / "x.csv").write_text(PAIRS)
    np.testing.assert_allclose(read_samples(tmp_path / "x.csv"), X.ravel())
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(ValueError, match="one complex vector"):
        read_samples(tmp_path / "x.npy")
