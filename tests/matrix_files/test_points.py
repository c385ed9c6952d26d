"""Constellation files, as people publish and save them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from sweep.errors import InputError
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import file_constellation

# In the order of the file. The rows carry the words 00, 01, 11 and 10.
AROUND = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
BY_WORD = AROUND[[0, 1, 3, 2]]
BITS = ["00", "01", "11", "10"]
FIELDS = {
    "re": AROUND.real,
    "im": AROUND.imag,
    "z": [f"{z.real}{z.imag:+}i" for z in AROUND],
    "bits": BITS,
    "dropped": [0, 1, 11, 10],
    "high": [0, 0, 1, 1],
    "low": [0, 1, 1, 0],
    "symbol": [0, 1, 3, 2],
    "from1": [1, 2, 4, 3],
    "row": [0, 1, 2, 3],
    "id": [10, 20, 30, 50],
    "name": ["north", "west", "south", "east"],
    "deg": [45, 135, -135, -45],
    "rad": np.angle(AROUND) % (2 * np.pi),
    "pi": [0.25, 0.75, 1.25, 1.75],
    "level": [-3, -1, 1, 3],
}


def table(header, row):
    """Return a header, and `row` filled in for each of the four points."""
    rows = [row.format(**{name: column[k] for name, column in FIELDS.items()}) for k in range(4)]
    return "\n".join([header, *rows, ""]).lstrip("\n")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(arguments):
    return file_constellation(parse_label("constellation", f"file({arguments})"), Path())


def load_text(text, options=""):
    Path("points.csv").write_text(text, encoding="utf-8")
    return load(f"points.csv, {options}")


def assert_points(loaded, expected):
    expected = np.array(expected) / np.sqrt(np.mean(np.abs(expected) ** 2))
    np.testing.assert_allclose(loaded.alphabet.points, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("bits,I,Q", "{bits},{re},{im}"),
        ("Q;BITS;I", "{im};{dropped};{re}"),
        ("x\ty\tLabel", "{re}\t{im}\t0b{bits}"),
        ("Bit pattern,Real part,Imaginary part", '="{bits}",{re},{im}'),
        ("Gray code,In-phase,Quadrature", "'{high} {low}',{re},{im}"),
        ("b1,b0,re,im", "{high},{low},{re},{im}"),
        ("b1b0,re,im", "{bits},{re},{im}"),
        ("symbol,real,imag", "{symbol},{re},{im}"),
        ("Index,real,imag", "{from1},{re},{im}"),
        ("label,re,im", "0x{symbol},{re},{im}"),
        ("index,bits,re,im", "{row},{bits},{re},{im}"),
        ("index,label,re,im", "{row},{symbol},{re},{im}"),
        ("symbol,label,re,im", "{row},{bits},{re},{im}"),
        (",bits,re,im", "{row},{dropped},{re},{im}"),
        (",re,im", "{bits},{re},{im}"),
        ("Codewort,re,im", "{dropped},{re},{im}"),
        ("bits,symbol", "{bits},{z}"),
        ("point,label", "{z},{symbol}"),
        ("QPSK, Gray coded\n# by the standard\nbits I Q", "{bits} {re} {im}"),
        ("4\nbits,I,Q", "{bits},{re},{im}"),
        ("# label re im", "{symbol}.000e+00 {re} {im}"),
        (",,bits,I,Q", ",,{bits},{re},{im}"),
        ("| bits | I | Q |\n|---|---|---|", "| {bits} | {re} | {im} |"),
        ("bits,amplitude,phase (\u00b0)", "{bits},1,{deg}"),
        ("bits,phase", "{bits},{deg}"),
        ("", "{bits},{re},{im}"),
        ("", "{re} {im} {dropped}"),
        ("", "{row},{bits},{re},{im}"),
        ("", "{bits},{z}"),
    ],
)
def test_each_point_gets_its_word(header, row):
    loaded = load_text(table(header, row))
    assert_points(loaded, BY_WORD)
    assert "took the words from" in loaded.summary
    assert not loaded.cautions


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{re},{im}"),
        ("", "{z}"),
        ("", "({re},{im})"),
        ("anything", "{z}"),
        ("Im,Re", "{im},{re}"),
        ("y,x", "{im},{re}"),
        ("QPSK constellation", "{re} {im}"),
        ("# my points", "{re} {im}"),
        ("Real part  Imag part", "{re} {im}"),
        ("id,re,im", "{id},{re},{im}"),
        ("label,re,im", "{name},{re},{im}"),
        ('"re" "im"', '"{row}" {re} {im}'),
        (",0,1", "{row},{re},{im}"),
        ("0,1", "{re},{im}"),
        ("   0    1", "{row} {re} {im}"),
        ("0,1,2", "{id},{re},{im}"),
        ("     [,1] [,2]", "[{id},] {re} {im}"),
        ("points =\n  Columns 1 through 2", "{re} {im}"),
        ("Report,,", "{re},{im}"),
        ("4 2", "{re} {im}"),
        ("", "{row},{re},{im}"),
        ("r,theta", "2,{rad}"),
        ("# r theta", "2 {deg}"),
        ("Phase [rad],Magnitude", "{rad},1"),
        ("radius angle (deg)", "1 {deg}"),
        ("amplitude,phase\nV,degrees", "1,{deg}"),
        ("\u03c1,\u03c6/\u03c0", "1,{pi}"),
        ("amplitude,phase", "1,{pi}"),
        ("I,Q,magnitude,phase", "{re},{im},0.7,{deg}"),
    ],
)
def test_points_without_words_keep_their_order(header, row):
    assert_points(load_text(table(header, row)), AROUND)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (table("bits,level", "{bits},{level}"), "", [-3, -1, 3, 1]),
        (table("bits,amplitude", "{dropped},{level}"), "", [-3, -1, 3, 1]),
        (table("", "{bits},{level}"), "", [-3, -1, 3, 1]),
        (table("", "{row},{level}.0"), "", [-3, -1, 1, 3]),
        (table("", "{symbol},{level}"), "labels=1", [-3, -1, 3, 1]),
        (table("", "{symbol},{level}"), "parts=pairs", [-3j, 1 - 1j, 3 + 1j, 2 + 3j]),
        (table("a,b", "{re},{im}"), "parts=pairs", AROUND),
        (table("bits,I,Q", "{bits},{re},{im}"), "index_columns=1", BY_WORD),
        (table("bits,I,Q", "{bits},{re},{im}"), "labels=none", AROUND),
        (table("id,I,Q", "{symbol},{re},{im}"), "labels=ID", BY_WORD),
        (table("0,1", "{re},{im}"), "header_rows=0", [1j, *AROUND]),
        ("0,1\n0.8,-0.5\n-0.8,-0.5\n", "", [1j, 0.8 - 0.5j, -0.8 - 0.5j]),
        ("0,1\n1.0,0.0\n0.0,-1.0\n-1.0,0.0\n", "", [1j, 1, -1j, -1]),
        ("3\n1.0\n-1.0\n-3.0\n", "", [3, 1, -1, -3]),
        ("j\n-1\n-j\n1\n", "", [1j, -1, -1j, 1]),
        ("-1,0.5\n0,-1.0\n1,0.5\n", "", [-1 + 0.5j, -1j, 1 + 0.5j]),
        ("index,level\n3,1\n1,2\n2,-3\n", "", [1, 2, -3]),
        (table(",0", "{row},{level}"), "", [-3, -1, 1, 3]),
        ("s0_re,1\ns0_im,2\ns1_re,-1\ns1_im,-2\n", "", [1 + 2j, -1 - 2j]),
        ("-3, -1, 1, 3\n", "", [-3, -1, 1, 3]),
        ("re;im\n1,5;0\n-1,5;0\n", "", [1, -1]),
        ("bits,00,01,11,10\nI,1,-1,-1,1\nQ,1,1,-1,-1\n", "", BY_WORD),
        ("real\n1\n-1\nimaginary\n2\n-2\n", "", [1 + 2j, -1 - 2j]),
        ("x =\n\n   1.0e-03 *\n\n    0.5000\n   -0.5000\n", "", [1, -1]),
        ("[[1, 2], [-1, -2]]", "", [1 + 2j, -1 - 2j]),
    ],
)
def test_other_layouts(text, options, expected):
    assert_points(load_text(text, options), expected)


@pytest.mark.parametrize("count", [16, 256, 4096])
@pytest.mark.parametrize("spelling", ["{:b}", "{:d}", "{:X}"])
def test_large_tables_in_any_base(count, spelling):
    rng = np.random.default_rng(count)
    points, words = rng.normal(size=(count, 2)), rng.permutation(count)
    columns = {"label": map(spelling.format, words), "I": points[:, 0], "Q": points[:, 1]}
    pd.DataFrame(columns).to_csv("points.csv")
    assert_points(load("points.csv"), (points @ [1, 1j])[np.argsort(words)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("a,b", "{re},{im}"), "means by 'a', 'b'; name the points' columns re,im"),
        (table("I,Q,probability", "{re},{im},0.25"), "means by 'probability'"),
        (table("gain_db,phase", "0,{deg}"), "means by 'gain_db'"),
        (table("r,phase", "1,{row}"), "'phase' holds angles, whose unit is not clear.*phase_deg"),
        (table("r,phase_deg", "{level},{deg}"), "negative magnitude"),
        (table("magnitude and phase in degrees", "1 {deg}"), "line 1 .* speaks of angles"),
        (table("", "{symbol},{level}"), "give labels=1 for words, or parts=pairs"),
        (table(",re,im", "{symbol},{re},{im}"), "out of order; give labels=1 .* labels=none"),
        (table("symbol,label,z", "{row},{symbol},{z}"), "different words.* labels=label"),
        (table("index,re,im", "{id},{re},{im}"), "lacks the number 1.* labels=none"),
        (table("bits,re,im", "0{bits},{re},{im}"), "3 bits, which need 8 points, but there are 4"),
        (table("bits,re,im", "{name},{re},{im}"), "gives point 1 the word 'north'"),
        (table("", "{re},{im},0.25"), "is 4x3; list one point a line"),
        (table("bits,I,Q", "{bits},{re},"), "the column 'Q' has no values"),
        (table("bits,level", "{bits},"), "the column 'level' has no values"),
        ("0,1\n1,1\n1,-1\n-1,1\n-1,-1\n", "line 1 .* could be a point, or a header"),
        (table("bits", "{bits}"), "no column holds the points"),
        ("bits,level\n00,-3\n01,-1\n01,1\n10,3\n", "points 2 and 3 the same word, 01"),
        ("bits,level\n00,-3\n01,-1\n10,4\n", "need 4 points, but there are 3"),
        ("bits,level\n00,-3\n01,-1\n,1\n10,3\n", "gives point 3 the word ''"),
        ("bits,level\n11,-3\n01,-1\n00,1\n10,-3\n", "points 1 and 4 .* are the same"),
        ("re,im\n1,1\n-1\n1,-1\n", "line 3, the column 'im': the value is missing"),
        ("re,im\n1,1\n-1,O.5\n1,-1\n", "line 3, the column 'im': 'O.5' is not a finite"),
        ("re,im\n1,1\n-1,1,2\n1,-1\n", "line 3"),
        ("re,im\n1,1\n-1,1\nouter ring\n2,2\n-2,2\n", "line 4 .* is text between points"),
        ("r,theta\n1,0.5\n", "unit is not clear"),
        ("0,707\n-0,707\n", "two numbers or one with a decimal comma.* shape=8x2$"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        load_text(text)


def test_a_point_at_zero_is_not_to_be_left_out():
    with pytest.raises(InputError, match=r"point 1 .* is 0, .* is not supported$") as refusal:
        load_text("0\n1\n2\n3\n")
    assert "leave" not in str(refusal.value)


BIT_ROWS = np.array([[int(bit) for bit in word] for word in BITS])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "words", [[0, 1, 3, 2], [1.0, 2.0, 4.0, 3.0], [0, 1, 11, 10], BITS, BIT_ROWS, BIT_ROWS.T > 0]
)
def test_labels_names_a_variable(suffix, words):
    np.savez("qpsk.npz", points=AROUND, gray=words)
    savemat("qpsk.mat", {"points": AROUND, "gray": words})
    assert_points(load(f"qpsk.{suffix}, labels=gray"), BY_WORD)
    forgotten = load(f"qpsk.{suffix}, var=points")
    assert_points(forgotten, AROUND)
    assert ["labels=gray" in caution for caution in forgotten.cautions] == [True]
    assert not load(f"qpsk.{suffix}, var=points, labels=none").cautions


def test_labels_in_structs_cells_and_other_formats():
    savemat("struct.mat", {"qpsk": {"points": AROUND, "bits": np.array(BITS, dtype=object)}})
    assert_points(load("struct.mat, labels=qpsk.bits"), BY_WORD)
    np.savez("parts.npz", I=AROUND.real, Q=AROUND.imag, bits=BITS)
    assert_points(load("parts.npz, labels=bits"), BY_WORD)
    pairs = np.column_stack([AROUND.real, AROUND.imag])
    Path("qpsk.json").write_text(json.dumps({"points": pairs.tolist(), "bits": BITS}))
    assert_points(load("qpsk.json, labels=bits"), BY_WORD)

    strings = "".join(f"# length: 2\n{word}\n" for word in BITS)
    Path("octave.txt").write_text(
        "# name: levels\n# type: matrix\n# rows: 1\n# columns: 4\n -3 -1 1 3\n\n"
        f"# name: bits\n# type: string\n# elements: 4\n{strings}"
    )
    assert_points(load("octave.txt, labels=bits"), [-3, -1, 3, 1])

    with h5py.File("hdf5.mat", "w", userblock_size=512) as file:
        file.create_dataset("points", data=pairs.T).attrs["MATLAB_class"] = "double"
        codes = (BIT_ROWS.T + ord("0")).astype(np.uint16)
        file.create_dataset("bits", data=codes).attrs["MATLAB_class"] = "char"
    with Path("hdf5.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_points(load("hdf5.mat, labels=bits"), BY_WORD)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("qpsk.npz, labels=shrot", "unknown variable 'shrot'"),
        ("qpsk.npz, var=points, labels=short", "one word for each of the 4 points"),
        ("qpsk.npz, var=points, labels=halves", "gives point 2 the word '0.5'"),
        ("qpsk.npy, labels=bits", "no variable for labels=bits"),
        ("qpsk.csv, labels=bits", "unknown column 'bits'"),
    ],
)
def test_bad_labels(arguments, cause):
    np.savez("qpsk.npz", points=AROUND, short=[0, 1], halves=[0, 0.5, 1, 1.5])
    np.save("qpsk.npy", AROUND)
    Path("qpsk.csv").write_text(table("re,im", "{re},{im}"))
    with pytest.raises(InputError, match=cause):
        load(arguments)
