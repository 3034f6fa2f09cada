"""Files as other programs write them: each is read rightly, or refused with the way out."""

import json
import re
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, qpsk
from torch_afdm.io import cells
from torch_afdm.io.captures import read_captures
from torch_afdm.io.symbols import SymbolFile

pytestmark = pytest.mark.slow

N = 6
X = gaussian(4, N).numpy().round(3)
Z, TIMES = X.ravel(), np.arange(X.size) / 1000
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, expected=X, **settings):
    source = SymbolFile(path, N, **settings)
    np.testing.assert_allclose(source.read(), expected, atol=1e-5)
    return str(source)


def save_v73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            inner.attrs["MATLAB_class"] = np.bytes_("struct")
            for field in value.items():
                put(inner, *field)
            return
        array = np.atleast_2d([*value.encode()] if isinstance(value, str) else value).T
        pairs = np.iscomplexobj(array) and np.rec.fromarrays(
            [array.real, array.imag], names="real,imag"
        )
        group[name] = array if pairs is False else pairs
        group[name].attrs["MATLAB_class"] = np.bytes_(
            "char" if isinstance(value, str) else "double"
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            put(file, *variable)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"t": TIMES, "cfg": {"n": 6, "tx": {"symbols": X.T, "note": "sixsix"}}}, "cfg.tx.symbols"),
        ({"bits": np.arange(24) % 2, "e": np.zeros((0, 0)), "h": Z[:3], "x": X}, "x"),
        ({"t": TIMES, "tx": {"dataQ": X.imag, "dataI": X.real}}, "tx.dataI,tx.dataQ"),
        ({"xim": Z.imag, "xre": Z.real, "i": 3, "q": 4}, "xre,xim"),
    ],
)
def test_the_symbols_are_found_among_other_variables(save, variables, name):
    save("x.mat", variables)
    assert f"from {name} in x.mat" in check("x.mat")


def test_variables_by_name():
    scipy.io.savemat("x.mat", {"s": {"a": X.real, "b": X.imag}, "t": TIMES})
    with pytest.raises(ValueError, match=r"I and Q with --variable s\.a,s\.b"):
        check("x.mat")
    check("x.mat", variable="s.a,s.b")
    check("x.mat", X.imag, variable="s.b")


def test_an_axis_never_stands_in_for_symbols_of_another_length():
    for symbols in (X[:, :5], Z[:5]):
        np.savez("x.npz", f=np.linspace(-1, 1, N), y=symbols)
        with pytest.raises(
            ValueError, match=re.escape(f"y in x.npz has shape {list(symbols.shape)}")
        ):
            check("x.npz")
    np.savez("x.npz", f=np.linspace(-1, 1, N), h=Z[:3], y=np.sign(X.real))
    check("x.npz", np.sign(X.real))


def test_objects_and_function_handles_are_passed_over():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + b"\0" * (-len(content) % 8)

    scipy.io.savemat("x.mat", {"x": X})
    scipy.io.savemat("ids.mat", {"ids": np.ones((6, 1), np.uint32)})
    opaque = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, w) for w in (b"T", b"MCOS", b"table")
    )
    with Path("x.mat").open("ab") as file:
        file.write(element(14, opaque + Path("ids.mat").read_bytes()[128:]))
        if (handles := FROM_MATLAB / "some_functions.mat").exists():
            file.write(handles.read_bytes()[128:])
    check("x.mat")


def test_more_axes_and_ascii():
    scipy.io.savemat("x.mat", {"grid": X.T.reshape(N, 2, 2, order="F")})
    assert "along the first axis" in check("x.mat")
    np.savetxt("ascii.mat", np.c_[Z.real, Z.imag], "%16.7e", "")
    check("ascii.mat")
    np.save("x.npy", X.reshape(2, 2, N).swapaxes(1, 2))
    with pytest.raises(ValueError, match="move the blocks' axis"):
        check("x.npy")


WHOLE = (1000 * X).round()
PARTS = np.stack([WHOLE.real, WHOLE.imag], -1)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize(
    ("array", "flag"),
    [
        (PARTS, None),
        (PARTS.reshape(-1, 2).T, None),
        (PARTS.swapaxes(1, 2), "planes"),
        (np.moveaxis(PARTS, 2, 0), "planes"),
        (PARTS.swapaxes(1, 2).reshape(4, -1), "planes"),
        (PARTS.ravel(), "interleaved"),
        (PARTS.reshape(4, -1), "interleaved"),
        (PARTS.reshape(4, -1).T, "interleaved"),
    ],
)
def test_i_and_q_in_a_real_array(array, flag, dtype, cli):
    np.save("x.npy", array.astype(dtype))
    line = "design x.npy --n 6 -o y.npz --method conventional"
    if flag:
        assert re.search(f"I and Q: give .*--iq {flag}", cli(line, 2).err)
    assert "I and Q" in cli(f"{line} --iq {flag}" if flag else line).out
    symbols = np.load("y.npz")["signal"] @ reference.modulation_matrix(N).conj()
    np.testing.assert_allclose(symbols, WHOLE, atol=1e-2)


def test_real_symbols_that_could_be_i_and_q_are_read_with_a_warning(recwarn):
    np.save("x.npy", np.sign(Z.real))
    check("x.npy", np.sign(X.real), iq="none")
    assert not recwarn
    with pytest.warns(UserWarning, match="--iq interleaved"):
        check("x.npy", np.sign(X.real))
    np.save("x.npy", qpsk(24).numpy().view("f4"))
    with pytest.raises(ValueError, match="--iq interleaved"):
        check("x.npy")


def test_raw_files_and_recordings():
    Z.astype("<c8").tofile("x.cf32")
    check("x.cf32")
    PARTS.astype("<i2").tofile("x.cs16")
    check("x.cs16", WHOLE / 2**15)
    for datatype, raw, expected in (
        ("cf32_le", Z.astype("<c8"), X),
        ("ci16_le", PARTS.astype("<i2"), WHOLE / 2**15),
    ):
        raw.tofile(f"{datatype}.sigmf-data")
        recording = sigmf.SigMFFile(
            data_file=f"{datatype}.sigmf-data", global_info={"core:datatype": datatype}
        )
        recording.add_capture(0)
        Path(f"{datatype}.sigmf-meta").write_text(recording.dumps())
        recording.archive(f"{datatype}.sigmf")
        for ending in ("", "-meta", "-data"):
            check(f"{datatype}.sigmf{ending}", expected)
    Path("x.cf32").write_bytes(Path("x.cf32").read_bytes()[:-3])
    with pytest.raises(ValueError, match="no whole number of I and Q pairs"):
        check("x.cf32")


def lines(header, template, values=Z):
    fields = (
        {"k": k, "m": k % N - 3, "z": z, "i": z.real, "q": z.imag, "r": abs(z), "rad": np.angle(z)}
        | {"deg": np.angle(z, deg=True), "db": 20 * np.log10(abs(z)), "t": k / 50 + 0.5}
        for k, z in enumerate(values.tolist())
    )
    return "".join(
        f"{line}\n" for line in [header, *(template.format(**f) for f in fields)] if line
    )


@pytest.mark.parametrize("piece", [2**21, 400])
@pytest.mark.parametrize(
    "content",
    [
        lines("Phase (°),Magnitude", "{deg},{r}"),
        lines("abs,angle_rad", "{r},{rad}"),
        lines("amp;phase", "{r};{deg}"),
        lines("k,mag_dB,phase", "{k},{db},{rad}"),
        lines("Q_tx,I_tx", "{q},{i}"),
        lines("symImag,symReal", "{q},{i}"),
        lines("xq,xi", "{q},{i}"),
        lines("i,im,re", "{k},{q},{i}"),
        lines("Quadrature [V]\tIn-Phase [V]", "{q}\t{i}"),
        lines("# time imag real", "{t} {q} {i}"),
        lines("time,I,Q,remarks", '2026-01-05 10:00:{k:02},{i},{q},"fine, so far"'),
        lines("subcarrier,symbol,note", "{m},{z},"),
        lines("subcarrier,snr,symbol", "{m},12.5,{z}"),
        lines("t,x,y", "{t},{i},{q}"),
        lines("", "{t},{i},{q}"),
        lines("", "{z},looks good"),
        lines(",0", "{k},{z}"),
        lines("0", "{z}"),
        lines("0,1", "{i},{q}"),
        lines(",0,1", "{k},{i},{q}"),
        lines(",Unnamed: 0,real,imag", "{k},{k},{i},{q}"),
        lines("", "({i}, {q})"),
        lines("", "{i} + {q}im").replace("+ -", "- "),
        "block,s1,s2,s3,s4,s5,s6\n"
        + "".join(f"{k + 7},{','.join(map(str, b))}\n" for k, b in enumerate(X)),
        ",".join(f"Q{m},I{m}" for m in range(N))
        + "\n"
        + "".join(",".join(f"{z.imag},{z.real}" for z in b) + "\n" for b in X),
        "".join(" ".join(f"({z.real},{z.imag})" for z in block) + "\n" for block in X),
    ],
    ids=lambda content: content[:25],
)
def test_a_header_is_read_for_its_meaning(content, piece, monkeypatch):
    monkeypatch.setattr(cells, "_PIECE", piece)
    Path("x.csv").write_text(content, encoding="utf-8")
    check("x.csv")


@pytest.mark.parametrize("separator", [",", "\n", ";"])
def test_a_bare_i_is_a_number(separator):
    Path("x.csv").write_text(separator.join(["i", "-i", "1", "j", "1+i", "-1"]))
    check("x.csv", [[1j, -1j, 1, 1j, 1 + 1j, -1]])


def test_a_first_row_of_0_and_1_is_a_header_only_if_the_rest_is_whole():
    rest = "1,-1\n-1,1\n" * 5 + "1,1\n"
    for content, first in ((f"0,1\n{rest}", 1j), (f"0,1\n-1,-1\n{rest}", -1 - 1j)):
        Path("x.csv").write_text(content)
        assert SymbolFile("x.csv", N).read()[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,4,2,3,3,1\n", "from 1 up, which look like bits or indices"),
        ("1,0\n1,1\n" * 6, "like bits or indices"),
        (lines("phase,other", "{deg},{r}"), "needs both magnitude and phase"),
        (lines("tx_i,tx_q,rx_i,rx_q", "{i},{q},{q},{i}"), r"several variables .*tx_i,tx_q"),
        (lines("I,Q", "{i},{q}", Z[:-1]), "5 symbols are left over"),
        (lines("k,I,Q", "{k},{i},{q}") + "9,1,1,1\n", "line 26: there are more cells"),
        (lines("I,Q", "{i},{q}") + "1,inf\n", "line 26, cell 2: 'inf' is not finite"),
        (lines("k,symbol", "{k},{z}").replace("\n0,", "\n0,n/a"), "line 2, cell 2"),
        (lines("subcarrier,symbol", "{m},"), "no column of symbols"),
        (lines("", "{i},#N/A"), "line 1, cell 2"),
    ],
)
def test_what_is_doubtful_is_refused(content, message, monkeypatch):
    monkeypatch.setattr(cells, "_PIECE", 200)
    Path("x.csv").write_text(content)
    with pytest.raises(ValueError, match=message) as refusal:
        check("x.csv")
    assert "set --n" not in str(refusal.value)


@pytest.mark.parametrize("template", ["{i},{q}", "{k};{i};{q};ok", "{i}{q:+}i", "({i},{q})"])
def test_a_regular_body_is_not_parsed_cell_by_cell(template, monkeypatch):
    many = gaussian(6000).numpy().round(3)
    Path("x.csv").write_text(lines("k;I;Q;note" * (";" in template), template, many))
    calls, parse = [], cells.parse_number
    monkeypatch.setattr("torch_afdm.io.table.parse_number", lambda c: calls.append(c) or parse(c))
    check("x.csv", many.reshape(-1, N))
    assert 0 < len(calls) < 600


def test_captures_in_one_file(cli):
    u = gaussian(400, 1).numpy()
    y = u * (1 - 0.01 * abs(u) ** 2)
    scipy.io.savemat("named.mat", {"paOut": y, "paIn": u, "fs": 1e6, "t": np.arange(400.0)})
    np.savez("other.npz", a=u, b=y)
    np.savetxt(
        "both.csv",
        np.c_[y.view(float), u.view(float)],
        "%.17g",
        ",",
        header="I_out,Q_out,I_in,Q_in",
    )
    for sources in (("named.mat", "named.mat"), ("both.csv", None), ("other.npz:a", "other.npz:b")):
        np.testing.assert_array_equal(np.stack(read_captures(*sources)), np.c_[u, y].T)
    line = "compare --designers conventional --blocks 9 --ibo-db 20 --json --pa-input"
    assert "as in other.npz:a" in cli(f"{line} other.npz --pa-output other.npz", 2).err
    assert json.loads(cli(f"{line} named.mat").out)["designers"][0]["evm_db"] < -40
    column, vector = ta.MemoryPolynomialPA.fit(u, y), ta.MemoryPolynomialPA.fit(u[:, 0], y[:, 0])
    np.testing.assert_array_equal(column.coefficients, vector.coefficients)
