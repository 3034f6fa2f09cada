"""Files as instruments and radios write them: with settings, with headers, or with nothing."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf

from tests.blocks import gaussian, qpsk
from torch_afdm.io.captures import read_samples
from torch_afdm.io.symbols import SymbolFile

Z = (gaussian(32) / 4).numpy().round(3)
PARTS = np.stack([Z.real, Z.imag], -1)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **settings):
    return SymbolFile(path, 8, **settings).read().numpy().ravel()


@pytest.mark.parametrize(
    ("settings", "row"),
    [
        ("Zoom,TRUE\nCentre,3500000000\nXDelta,2.5E-07\nXUnit,Sec\nMode,Phase\nY", "{i},{q}"),
        ("Rate,56000000\nCount,32\nGain,1", "{i},{q}"),
        ("Gain,0.5,0.5\nUnit,V", "{i},{q}"),
        ("Begin;\nType;float32\nClock[Hz];1,5E+007\nEnd;\nA_Q;A_I", "{q};{i}"),
        ("Model,Mine\nSample Interval,1e-09\nVertical Scale,0.1,0.1\n\nTIME,I,Q", "{k}e-9,{i},{q}"),
        ('"Record Length",32,"Points"\n"Trigger Time",0.25,s\nX,I,Q\n', "{k},{i},{q}"),
        ("[Settings]\nIF Bandwidth\t1.5e6\n[Data]", "{i}\t{q}"),
        ("Rate,1.5e6\nname,I,Q", "row {k},{i},{q}"),
    ],
)
def test_settings_above_the_samples_are_passed_over(settings, row):
    body = "\n".join(row.format(k=k, i=i, q=q) for k, (i, q) in enumerate(PARTS))
    Path("x.csv").write_text(f"{settings}\n{body.replace('.', ',') if ';' in row else body}\n")
    np.testing.assert_allclose(read("x.csv"), Z, atol=1e-6)
    np.testing.assert_allclose(read_samples("x.csv"), Z)


def test_a_fault_below_a_header_is_no_setting():
    Path("x.csv").write_text("Rate,5\nI,Q\noops,0.5\n" + "0.5,-0.5\n" * 8)
    with pytest.raises(ValueError, match="line 3, cell 1: 'oops' is not a number"):
        read("x.csv")


def meta(datatype="cf32_le", captures=(), **fields):
    fields = {
        f"core:{k}": v for k, v in ({"datatype": datatype, "version": "1.2.0"} | fields).items()
    }
    segments = [{"core:sample_start": k, "core:header_bytes": size} for k, size in captures]
    return json.dumps({"global": fields, "captures": segments, "annotations": []}).encode()


@pytest.mark.parametrize(
    "kind", ["cf32_be", "cf64_le", "ci32_le", "ci16_be", "cu16_le", "ci8", "cu8"]
)
def test_each_datatype_reads_as_in_the_sigmf_package(kind):
    bits = int(kind.partition("_")[0][2:])
    values = PARTS if kind[1] == "f" else (PARTS + (kind[1] == "u")) * 2 ** (bits - 1)
    values.astype(f"{'>' if kind.endswith('be') else '<'}{kind[1]}{bits // 8}").tofile(
        "x.sigmf-data"
    )
    Path("x.sigmf-meta").write_bytes(meta(kind))
    np.testing.assert_allclose(read("x.sigmf-meta"), Z, atol=0.012)
    if not kind.startswith("cf"):  # It gives other floats as they are stored.
        theirs = sigmf.sigmffile.fromfile("x.sigmf-meta").read_samples()
        np.testing.assert_allclose(read("x.sigmf-meta"), theirs, atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1000])
def test_headers_and_trailers_are_no_samples(offset):
    first, second, third = (part.astype("<c8").tobytes() for part in np.split(Z, [5, 20]))
    Path("x.dat").write_bytes(b"abc" + first + second + b"1234567" + third + b"end")
    captures = (offset, 3), (offset + 5, 0), (offset + 20, 7)
    fields = {"dataset": "x.dat", "trailing_bytes": 3, "offset": offset}
    Path("x.sigmf-meta").write_bytes(meta(captures=captures, **fields))
    np.testing.assert_allclose(read("x.sigmf-meta"), Z, atol=1e-6)
    for change, cause in (
        ({"trailing_bytes": 2}, "no whole number of samples"),
        ({"dataset": "../x.dat"}, "same folder"),
        ({"sha512": "0" * 128}, "hash"),
        ({"datatype": "cf16_le"}, "does not define"),
    ):
        Path("x.sigmf-meta").write_bytes(meta(captures=captures, **fields | change))
        with pytest.raises(ValueError, match=f"x.sigmf-meta .*{cause}"):
            read("x.sigmf-meta")


def test_an_archive_of_several_recordings_asks_which():
    with tarfile.open("x.sigmf", "w") as archive:
        for name, values in (("pa_in", Z), ("pa_out", 2 * Z)):
            for end, content in (("meta", meta()), ("data", values.astype("<c8").tobytes())):
                member = tarfile.TarInfo(f"{name}/{name}.sigmf-{end}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    with pytest.raises(ValueError, match=r"pa_in \[32\], pa_out \[32\].*--variable"):
        read("x.sigmf")
    np.testing.assert_allclose(read("x.sigmf", variable="pa_in"), Z, atol=1e-6)
    np.testing.assert_allclose(read_samples("x.sigmf", "output"), 2 * Z, atol=1e-6)


@pytest.mark.parametrize(("name", "kind"), [("x.cs16", "<i2"), ("x.cs8", "i1")])
@pytest.mark.parametrize("values", [PARTS, np.sign(PARTS) / 2], ids=["noise", "half scale"])
def test_raw_integers_are_scaled_as_in_sigmf(name, kind, values):
    (values * -np.iinfo(kind).min).round().astype(kind).tofile(name)
    for found in (read(name), read_samples(name)):
        np.testing.assert_allclose(found, values @ [1, 1j], atol=0.006)


@pytest.mark.parametrize(
    "values", [Z, qpsk(32).numpy(), np.sign(Z.real) + 0j], ids=["noise", "qpsk", "bpsk"]
)
@pytest.mark.parametrize(
    ("name", "kind", "cause"),
    [
        ("x.cf32", ">c8", "big-endian single"),
        ("x.cf32", "<c16", "name it .cf64"),
        ("x.cf64", ">c16", "big-endian double"),
        ("x.cf64", "<c8", "name it .cf32"),
    ],
)
def test_another_byte_order_or_width_is_named(name, kind, cause, values):
    values.astype(kind).tofile(name)
    with pytest.raises((ValueError, UserWarning), match=f"{name} .*{cause}"):
        read(name)
    values.astype("<c8" if name == "x.cf32" else "<c16").tofile(name)
    np.testing.assert_allclose(read(name), values, atol=1e-6)


def test_values_that_would_overflow_are_refused():
    np.save("x.npy", 1e30 * Z)
    with pytest.raises(ValueError, match="too large for a symbol, in block 0"):
        read("x.npy")
