"""Delimited text and Octave's text format."""

import numpy as np
import pandas as pd
import pytest

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import read_matrices

A = np.array([[1.5, -2], [0.25, 4], [-0.001, 6]])
CLEAN = "1.5,-2\n0.25,4\n-0.001,6\n"
DELIMITERS = [",", ";", "\t", " "]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "saved.csv"
        path.write_bytes(text.encode(encoding))
        stack = read_matrices(path, **options)
        return stack[0] if len(stack) == 1 else stack

    return read


def assert_same(actual, expected):
    expected = np.asarray(expected) + 0.0
    np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", "\n,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", " # gain, in dB\n"),
        CLEAN.replace("\n", "\n% 1,2\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "\u00a0"),
        CLEAN.replace(",", " ").replace("\n", ";\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace(",", "\uff0c").replace(".", "\uff0e").replace("1", "\uff11"),
        *(CLEAN.replace(",", delimiter).replace(".", ",") for delimiter in ";\t "),
        "sep=;\n1,5;-2\n0,25;4\n-0,001;6\n",
        "sep=:\n1.5:-2\n0.25:4\n-0.001:6\n",
        '"1.5","-2"\n"0.25", "4"\n"-0.001","6"\n',
        '"1,5",-2\n"0,25",4\n"-0,001",6\n',
        '"1.5" "-2"\n"0.25"  "4"\n"-0.001" "6"\n',
        "   1.5000000e+00  -2.0000000e+00\n   2.5e-01   4.\n  -1.0D-03   +6d0\n",
        ",,\n,a,b\n,1.5,-2\n,0.25,4\n,-0.001,6\n",
        "rx1,1.5,-2\nrx2,0.25,4\nrx3,-0.001,6\n",
        "#,a,b\n1,1.5,-2\n2,0.25,4\n3,-0.001,6\n",
        ",Unnamed: 0,a,b\n0,0,1.5,-2\n1,1,0.25,4\n2,2,-0.001,6\n",
        "id,0,1\n0,1.5,-2\n1,0.25,4\n2,-0.001,6\n",
        ",1,2\n1,1.5,-2\n2,0.25,4\n3,-0.001,6\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",0.25,4\n"3",-0.001,6\n',
    ],
)
def test_spellings_of_one_matrix(read, text):
    assert_same(read(text), A)


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize(
    "above",
    [
        "Channel",
        "Channel matrix H, 3 x 2; measured 2024-05-01",
        "3x2 channel matrix\n==========",
        "Gains{0}{0}\n\nTx 1{0}Tx 2",
        '"h, left"{0}"h, right"',
        "x1{0}x2",
        "# 1{0}2",
    ],
)
def test_titles_and_headers(read, above, delimiter):
    assert_same(read(above.format(delimiter) + "\n" + CLEAN.replace(",", delimiter)), A)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252"])
def test_encodings(read, encoding):
    assert_same(read(CLEAN * 9, encoding), np.tile(A, (9, 1)))
    assert_same(read("Kan\u00e4le\n" + CLEAN, encoding), A)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("columns", [None, ["a", "b"]])
@pytest.mark.parametrize("index", [None, [7, 2, 40], ["p", "q", "r"]])
def test_pandas(read, delimiter, columns, index):
    frame = pd.DataFrame(A, columns=columns, index=index)
    assert_same(read(frame.to_csv(sep=delimiter, decimal="," if delimiter == ";" else ".")), A)


def test_pandas_series_and_printed_frame(read):
    assert_same(read(pd.Series(A[:, 0]).to_csv()), A[:, :1])
    assert_same(read(pd.DataFrame(A).to_string()), A)


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("form", ["1{}2i", "1 {} 2i", "(1{}2j)", "1e0{}.2D+1I", "1.{} 2.*i"])
def test_complex_numbers(read, form, delimiter):
    text = f"5{delimiter}6\n{form.format('+')}{delimiter}{form.format('-')}\n3i{delimiter}-4\n"
    assert_same(read(text), [[5, 6], [1 + 2j, 1 - 2j], [3j, -4]])


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("form", ["{:g}{}{:g}i", "{:e} {} {:e}i", "({:g}{}{:g}j)"])
def test_real_and_complex_entries_side_by_side(read, form, delimiter):
    def spell(z):
        return form.format(z.real, "+-"[int(z.imag < 0)], abs(z.imag)) if z.imag else f"{z.real:g}"

    rng = np.random.default_rng(0)
    matrix = rng.integers(-9, 9, (30, 4)) / 4 + 1j * rng.integers(-1, 2, (30, 4))
    assert_same(read("\n".join(delimiter.join(map(spell, row)) for row in matrix)), matrix)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (300, 250)])
@pytest.mark.parametrize("unit", [1e-12, 1e12 + 3e11j])
def test_numpy_text_keeps_every_bit(tmp_path, shape, unit):
    matrix = np.random.default_rng(0).standard_normal(shape) * unit
    np.savetxt(tmp_path / "saved.mat", matrix, header="name: H")
    assert_same(read_matrices(tmp_path / "saved.mat")[0], matrix)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1,5\n2,6\n3,7\n", [[1, 5], [2, 6], [3, 7]]),
        ("0.0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("a,b\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("sep=,\n0,125\n1,5\n", [[0, 125], [1, 5]]),
        ("sep=;\n0,125\n1,5\n", [[0.125], [1.5]]),
        ("1,234;2\n", [[1.234, 2]]),
    ],
)
def test_plain_data_and_the_remedies_for_ambiguity(read, text, expected):
    assert_same(read(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n" + CLEAN, r"line 1 \(0, 1\) could be entries or .*header_rows=1"),
        ("Title\n0,1\n" + CLEAN, "line 2 .* could be entries"),
        ("0\n1.5\n2.5\n", "line 1 .* could be entries"),
        ("k,a\n1,5\n2,5\n3,5\n", r"column 1 .* could be entries.*index_columns=1"),
        ("0,5\n1,5\n2,5\n", r"column 1 .* could be entries.*index_columns=1"),
        ("i,j\n1,2\n", "could be a header or imaginary"),
        ("0,125\n1,5\n", "line 1: '0,125' could be two numbers.*shape="),
        ("1,234\t2\n", "decimals or thousands"),
        ("1,5;2\n1.234;2\n", "line 1 has a comma.*line 2 has a point"),
        ("1 -2i\n3 -4i\n", "line 1: '-2i' could be"),
        ("1,2\n\n3,4\n5\n", "line 4 .* has 1 field, not 2"),
        ("1,2\n3,4,5\n6,7\n", "line 2 .* has 3 fields, not 2"),
        (",1,5\n" * 150 + "7,1,5\n", "line 151 .* further left"),
        ("1,2,3\n4,,6\n", "line 2, column 2: the value is missing"),
        (",2.5,3\n4,5,6\n", "line 1, column 1: the value is missing"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2: the value is missing"),
        ('1.5\n""\n2.5\n', "line 2"),
        ("a,b,c\n1.5,2,\n3,4,\n", "line 2 .* has 2 fields, not 3"),
        ("1,2\n3,nan\n", "line 2, column 2: 'nan' is not a finite"),
        ("1,2\n1e999,4\n", "line 2, column 1"),
        ("1,2\n#N/A,4\n", "line 2, column 1"),
        ("1,2\n1_0,4\n", "line 2, column 1"),
        ("1;2\n3;4 %\n", "line 2, column 2"),
        (CLEAN + "Total,8\n", "line 4, column 1"),
        (",0,1\n0,1.5\n1,2.5\n", "line 2 .* has 2 fields, not 3"),
        ('""\n', "line 1"),
        ("", "no numbers"),
        ("# nothing\n\n", "no numbers"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=rf"saved\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("typo", ["l.5", "1.S", "1..5", "1.5x", "1e", "?", "NA", "NaN", "#REF!"])
def test_a_first_row_with_a_typo_is_no_header(read, delimiter, width, typo):
    for column in range(width):
        rows = [["2.5"] * width for _ in range(3)]
        rows[0][column] = typo
        with pytest.raises(InputError, match=f"line 1, column {column + 1}"):
            read("\n".join(map(delimiter.join, rows)))


@pytest.mark.parametrize("first", ["x,2,3", "1,two,3", "1 2,3", "1;2;3", "1,x,2,3", "1x2,3"])
def test_a_first_row_with_a_stray_word_or_delimiter_is_no_header(read, first):
    with pytest.raises(InputError, match="line 1"):
        read(f"{first}\n4,5,6\n7,8,9\n")


def test_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MATRIX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="takes more than the limit"):
        read("1 2\n" * 100)


def block(name, kind, body, **fields):
    lines = [f"# {key}: {value}\n" for key, value in {"name": name, "type": kind, **fields}.items()]
    return "".join(lines) + body + "\n\n\n"


OCTAVE = "# Created by Octave 9.2.0\n" + "".join(
    [
        block("note", "string", "hello", elements=1, length=5),
        block("s", "scalar struct", " 1 1\n# length: 1", ndims=2),
        block("field", "scalar", "3"),
        block("A", "matrix", " 1.5 -2\n 0.25 4\n -0.001 6", rows=3, columns=2),
        block("Z", "complex matrix", " (1,2)\n (3,-4)", rows=2, columns=1),
        block("D", "diagonal matrix", "2\n3", rows=3, columns=2),
        block("S", "sparse complex matrix", "2 1 (0,5)", nnz=1, rows=2, columns=2),
        block("T", "int32 matrix", " 2 1 3\n 1\n 2\n 3\n 4\n 5\n 6", ndims=3),
        block("C", "cell", "", rows=1, columns=2),
        block("<cell-element>", "scalar", "7"),
        block("<cell-element>", "float matrix", " 8\n 9", rows=2, columns=1),
    ]
)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"var": "A"}, A),
        ({"var": "s.field"}, [[3]]),
        ({"var": "Z"}, [[1 + 2j], [3 - 4j]]),
        ({"var": "D"}, [[2, 0], [0, 3], [0, 0]]),
        ({"var": "S"}, [[0, 0], [5j, 0]]),
        ({"var": "T", "axis": 2}, [[[1], [2]], [[3], [4]], [[5], [6]]]),
        ({"var": "C", "cell": 1}, [[8], [9]]),
    ],
)
def test_octave(read, options, expected):
    assert_same(read(OCTAVE, **options), expected)


def test_octave_lists_only_its_numeric_variables(read):
    with pytest.raises(InputError, match=r"holds A \(3x2\), Z .* T \(2x1x3\), C \(cell array\);"):
        read(OCTAVE)


@pytest.mark.parametrize("end", [" -0.001 6", "# name: <cell-element>"])
def test_octave_cut_short(read, end):
    with pytest.raises(InputError, match="cut short"):
        read(OCTAVE[: OCTAVE.index(end)], var="A")
