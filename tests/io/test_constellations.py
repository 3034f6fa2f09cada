"""A constellation's file: its labels in every form, and points as standards print them."""

import json
import math
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy.stats import norm
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

import torch_afdm as ta
from tests.blocks import seeded
from torch_afdm.io.constellations import read_constellation
from torch_afdm.training.data import DesignData

pytestmark = pytest.mark.slow

MERGED = ta.Constellation([1 + 1j, 1 + 1j, 1 - 1j, 2 - 1j, -1 + 1j, -2 + 1j, -1 - 1j, -1 - 1j])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shuffled(name):
    """Return a constellation's labels in some order, the points in that order, and the bits."""
    known = ta.Constellation(name).double()
    labels = np.roll(np.random.default_rng(1).permutation(len(known.points)), 1)
    labels = labels[::-1].copy() if labels[0] == 0 and len(labels) == 2 else labels
    bits = labels[:, None] >> np.arange(known.bits_per_symbol)[::-1] & 1
    return labels, 3 * known.points.numpy()[labels], bits


def check(path, name):
    torch.testing.assert_close(read_constellation(path).points, ta.Constellation(name).points)


def joined(bits, between=""):
    return between.join(map(str, bits))


# A header, and each row for its index, label, bits and point.
TABLES = {
    "numbers": ("label,I,Q", lambda k, m, b, z: f"{m},{z.real},{z.imag}"),
    "from one": ("I,Q,symbol", lambda k, m, b, z: f"{z.real},{z.imag},{m + 1}"),
    "beside an index": (",Q,I,gray", lambda k, m, b, z: f"{k},{z.imag},{z.real},{m}.0"),
    "a padded index": ("k,word,I,Q", lambda k, m, b, z: f"{k:02},{m},{z.real},{z.imag}"),
    "pandas": (",0,1,2", lambda k, m, b, z: f"{k},{z.real},{z.imag},{m}"),
    "no header": ("", lambda k, m, b, z: f"{m} {z.real} {z.imag}"),
    "complex": ("point,dec", lambda k, m, b, z: f"{z.real}{z.imag:+}i,{m}"),
    "digits": ("bits,re,im", lambda k, m, b, z: f"{joined(b)},{z.real},{z.imag}"),
    "lost zeros": ("word,I,Q", lambda k, m, b, z: f"{int(joined(b))},{z.real},{z.imag}"),
    "quoted": ("word,I,Q", lambda k, m, b, z: f"'{joined(b)}',{z.real},{z.imag}"),
    "0b": ("word,I,Q", lambda k, m, b, z: f"0b{joined(b)},{z.real},{z.imag}"),
    "0x": ("", lambda k, m, b, z: f"{z.real},{z.imag},0x{m:X}"),
    "bare hex": ("I,Q,hex", lambda k, m, b, z: f"{z.real},{z.imag},{m:x}"),
    "spaced": ("word,I,Q", lambda k, m, b, z: f"{joined(b, ' ')},{z.real},{z.imag}"),
    "a list": ("I,Q,word", lambda k, m, b, z: f'{z.real},{z.imag},"{b.tolist()}"'),
    "both": ("n,word,I,Q", lambda k, m, b, z: f"{m},{joined(b[::-1])},{z.real},{z.imag}"),
    "decimal commas": (
        "My points\n\nword;I;Q",
        lambda k, m, b, z: f"{joined(b, ' ')};{z.real};{z.imag}".replace(".", ","),
    ),
    "polar": ("label\tmag\tdeg", lambda k, m, b, z: f"{m}\t{abs(z)}\t{np.angle(z, deg=True)}"),
    "bit columns": ("{},I,Q", lambda k, m, b, z: f"{joined(b, ',')},{z.real},{z.imag}"),
    "beside a ring": (
        "ring,I,Q,{}",
        lambda k, m, b, z: f"{k % 2},{z.real},{z.imag},{joined(b, ',')}",
    ),
    "bare bits": ("", lambda k, m, b, z: f"{z.real} {z.imag} {joined(b, ' ')}"),
}


@pytest.mark.parametrize("name", ["qpsk", "8psk", "16qam", "256qam"])
@pytest.mark.parametrize("form", TABLES)
def test_labels_in_a_table(form, name):
    (header, row), (labels, points, bits) = TABLES[form], shuffled(name)
    header = header.format(",".join(f"y{k}" for k in range(bits.shape[1])))
    rows = (row(k, *fields) for k, fields in enumerate(zip(labels, bits, points, strict=True)))
    Path("p.csv").write_text("\n".join([header, *rows]) + "\n")
    check("p.csv", name)


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0), (0, 2, 1)])
def test_numbered_bit_columns_may_stand_in_any_order(order):
    _, points, bits = shuffled("8psk")
    table = np.c_[bits[:, [2 - k for k in order]], points.real, points.imag]
    np.savetxt("p.csv", table, header=" ".join(f"b{k}" for k in order) + " I Q")
    check("p.csv", "8psk")


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            kind = {"U": "char", "b": "logical"}.get(values.dtype.kind, "double")
            if kind == "char":
                values = np.array([[ord(c) for c in text] for text in values], np.uint16)
            values = np.atleast_2d(values.astype(np.uint8) if kind == "logical" else values).T
            parts = values.real, values.imag
            file[name] = (
                np.rec.fromarrays(parts, names="real,imag") if values.imag.any() else values
            )
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)


def texts(bits):
    return np.array([joined(row) for row in bits])


ARRAYS = {
    "numbers": lambda m, z, b: {"c": z, "map": m, "k": np.arange(len(m))},
    "a matrix of bits": lambda m, z, b: {"c": z, "B": b.astype(float)},
    "bits by column": lambda m, z, b: {"c": np.c_[z.real, z.imag], "B": b.T == 1},
    "bits in a row": lambda m, z, b: {"x_re": z.real, "x_im": z.imag, "bits": b.ravel()},
    "characters": lambda m, z, b: {"c": z, "words": texts(b)},
    "one text": lambda m, z, b: {"c": z, "hex": np.array(["".join(f"{k:X}" for k in m)])},
    "one matrix": lambda m, z, b: {"table": np.c_[b, z.real, z.imag]},
    "one complex matrix": lambda m, z, b: {"table": np.c_[m, z].T},
}
WRITERS = {
    "p.npz": lambda path, variables: np.savez(path, **variables),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_v73,
}


@pytest.mark.parametrize(("path", "name"), [("p.npz", "qpsk"), *((p, "16qam") for p in WRITERS)])
@pytest.mark.parametrize("form", ARRAYS)
def test_labels_among_arrays(form, path, name):
    WRITERS[path](path, ARRAYS[form](*shuffled(name)))
    check(path, name)


def test_cells_structs_rows_and_a_plain_array():
    labels, points, bits = shuffled("8psk")
    scipy.io.savemat("cells.mat", {"c": points, "words": texts(bits).astype(object)})
    other = {"c": points[::-1], "labels": labels[::-1]}
    scipy.io.savemat("structs.mat", {"a": {"c": points, "labels": labels}, "b": other})
    np.savetxt("rows.csv", [labels, points.real, points.imag], delimiter=",")
    np.save("p.npy", np.c_[points.real, points.imag, labels])
    for source in ("cells.mat", "structs.mat:a.c", "structs.mat:b.c", "rows.csv", "p.npy"):
        check(source, "8psk")


@pytest.mark.parametrize("header", ["", "I,Q\n", "x,y\n"])
@pytest.mark.filterwarnings("ignore:the points' mean")
def test_points_that_look_like_labels_stay_in_their_places(header):
    for points in ([2, 1j, 3 - 1j, 1], [1j, 1 + 1j, 0, 1]):
        Path("p.csv").write_text(header + "".join(f"{z.real:g},{z.imag:g}\n" for z in points))
        torch.testing.assert_close(
            read_constellation("p.csv").points, ta.Constellation(points).points
        )


def test_points_on_the_axes_are_no_faulty_bits():
    Path("p.csv").write_text("1,0,0\n0,1,1\n-1,0,3\n0,-1,2\n")
    expected = ta.Constellation([1, 1j, -1j, -1])
    torch.testing.assert_close(read_constellation("p.csv").points, expected.points)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("label,I,Q\n0,1,1\n1,1,-1\n1,-1,-1\n2,-1,1\n", "do not give each of the 4 points"),
        ("b1,b0,I,Q\n0,0,1,1\n0,1,1,-1\n0,1,-1,-1\n1,0,-1,1\n", "labels in b1, b0, but"),
        ("y0,y1,I,Q\n0,0,1,1\n0,1,1,-1\n1,l,-1,-1\n1,0,-1,1\n", "labels in y0, y1, but"),
        ("msb,lsb,I,Q\n0,0,1,1\n0,1,1,-1\n11,1,-1,-1\n1,0,-1,1\n", "labels in msb, lsb, but"),
        ("word,I,Q\n00,1,1\n01,1,-1\n01,-1,-1\n10,-1,1\n", "labels in word, but"),
        ("word,I,Q\n0 0,1,1\n0 1,1,-1\n0 1,-1,-1\n1 0,-1,1\n", "labels in word, but"),
        ("I,Q,word\n1,1,0x0\n1,-1,0x1\n-1,-1\n-1,1,0x2\n", "labels in word, but"),
        ("gray,natural,I,Q\n0,1,1,1\n1,0,1,-1\n3,2,-1,-1\n2,3,-1,1\n", "and others in natural"),
        ("label,I,Q\n0,1,1\n1,1,-1\n3,-1\n2,-1,1\n", "line 4"),
    ],
)
def test_ambiguous_or_faulty_labels_are_refused(text, cause):
    Path("p.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_constellation("p.csv")


def test_labels_that_cannot_be_read_get_a_warning():
    save_v73("p.mat", {"c": shuffled("qpsk")[1], "labels": np.ones(6)})
    with h5py.File("p.mat", "r+") as file:
        file["labels"].attrs["MATLAB_class"] = np.bytes_("string")
    with pytest.warns(UserWarning, match="a MATLAB string or table"):
        read_constellation("p.mat")


def test_gray_labels_give_the_error_rate_of_gray_coding(cli):
    _, points, bits = shuffled("16qam")
    np.savetxt("p.csv", np.c_[bits, points.real, points.imag], header="b3 b2 b1 b0 I Q")
    line = "ber --channel awgn --designers conventional --snr-db 14 --target-errors 10000 --json"
    said = cli(f"{line} --constellation p.csv")
    assert "took the labels in p.csv from b3, b2, b1, b0" in said.err
    gray = 0.75 * norm.sf(math.sqrt(10**1.4 / 5))
    assert json.loads(said.out)["points"][0]["rate"] == pytest.approx(gray, rel=0.04)


def test_points_that_coincide_get_a_warning_without_a_code(cli):
    np.save("p.npy", MERGED.points)
    line = "ber --channel awgn --snr-db 40 --max-blocks 60 --constellation p.npy --json --designers"
    said = cli(f"{line} conventional")
    assert "4 points of p.npy coincide" in said.err
    # Half of the symbols have a twin, which differs in one of three bits.
    assert json.loads(said.out)["points"][0]["rate"] == pytest.approx(1 / 12, rel=0.1)
    said = cli(f"{line} ace predictor@offsets:0.1 --code-rate 1/2")
    assert "warning" not in said.err
    assert [point["events"] for point in json.loads(said.out)["points"]] == [0] * 4


@pytest.mark.parametrize("receiver", [ta.MMSEReceiver(), ta.EPReceiver(), ta.ReplayReceiver()])
def test_no_receiver_claims_to_tell_twins_apart(receiver):
    bits = torch.randint(2, (60, 96), generator=seeded()).float()
    llr = ta.Link(ta.AFDM(32), MERGED, receiver=receiver)(bits, 40.0, seeded(1))
    assert float(entropy(llr, bits)) / math.log(2) == pytest.approx(1 / 6, rel=0.1)


def test_training_draws_each_twins_label():
    data = DesignData(constellations=["8psk"])
    data.constellations["8psk"] = MERGED
    batch = data.batch("training", 0)
    torch.testing.assert_close(MERGED.map(batch.bits()), batch.symbols)
    assert batch.bits().view(-1, 3).float().mean(0) == pytest.approx([0.5] * 3, abs=0.03)


@pytest.mark.parametrize("part", [lambda z: (z.real > 0) & (z.imag > 0), lambda z: z.imag > 0])
def test_a_part_of_a_constellation_gets_a_warning(part):
    points = ta.Constellation("64qam").points
    np.save("p.npy", points[part(points)])
    with pytest.warns(UserWarning, match="mean is far from zero"):
        read_constellation("p.npy")
