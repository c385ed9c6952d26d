"""Labels that could pass for entries, above all in matrices of whole numbers."""

import io

import numpy as np
import pandas as pd
import pytest

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import read_matrices, read_observations
from tests.matrix_files.dialects import header, interleaved, labelled, table

WHOLE = np.array([[2, -1, 1], [-1, 2, 1], [1, 1, -2], [-1, -1, 1]])
A = WHOLE + np.arange(12).reshape(4, 3) / 16 + 0.03125
Z = A + 1j * A[::-1]


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "saved.txt").write_text(text, encoding="utf-8")
        return tmp_path / "saved.txt"

    return saved


def savetxt(values, **options):
    np.savetxt(file := io.StringIO(), values, **options)
    return file.getvalue()


def entries(values, form):
    return "".join(form.format(i + 1, j + 1, z) + "\n" for (i, j), z in np.ndenumerate(values))


def numbered(values):
    return np.c_[np.arange(len(values)), values]


LABELLED = {
    "ids": lambda H: "sensor_id," + header(H, "h{}") + labelled(H, lambda k: 7 * k % 11),
    "times": lambda H: "t," + header(H, "h{}") + labelled(H, lambda k: k / 10),
    "savetxt": lambda H: savetxt(numbered(H), header="index " + header(H, "h{}", " ").strip()),
    "a corner over numbered names": lambda H: "H," + header(H, "{}") + labelled(H, "Rx{}".format),
    "angles over numbered names": lambda H: "angle,-30,0,30\n" + labelled(H, "Rx{}".format),
    "some antennas": lambda H: labelled(H, lambda k: f"Rx {2 * k}", " "),
    "pandas twice": lambda H: pd.read_csv(io.StringIO(pd.DataFrame(H).to_csv())).to_csv(),
    "pandas reset": lambda H: pd.DataFrame(H).reset_index().to_csv(),
    "pandas stack": lambda H: pd.DataFrame(H).stack().to_csv(),
    "pandas levels": lambda H: pd.DataFrame(H).stack().reset_index().to_csv(index=False),
    "a constant in a long table": lambda H: "snr,rx,tx,h\n" + entries(H, "10,{},{},{}"),
    "Maple": lambda H: f"Matrix(4, 3, {H.tolist()})",
    "a count of rows": lambda H: "4\n" + table(H, " "),
}


@pytest.mark.parametrize("name", LABELLED)
def test_labels_are_set_aside(saved, name):
    for values in WHOLE, A:
        np.testing.assert_array_equal(read_matrices(saved(LABELLED[name](values))), [values])
    y = read_observations(saved(LABELLED[name](A)), length=3)
    np.testing.assert_array_equal(y, A)


def test_an_index_that_is_named_unlike_the_columns_is_a_label_only_beside_decimals(saved):
    for write in (
        lambda H: "k,h1,h2,h3\n" + labelled(H, str),
        lambda H: "h1,h2,h3,k\n" + table(np.c_[H, np.arange(len(H))]),
    ):
        np.testing.assert_array_equal(read_matrices(saved(write(A))), [A])
        with pytest.raises(InputError, match=r"'k' .* named unlike the others"):
            read_matrices(saved(write(WHOLE)))


@pytest.mark.parametrize(
    "line",
    ["H = 1.0e+03 *", "1.0e+03*,,", "10^3 *", "103 \u00d7", "Common scale factor is 1000"],
)
def test_a_common_factor_is_applied(saved, line):
    np.testing.assert_array_equal(read_matrices(saved(f"{line}\n{table(A, ' ')}")), [1000 * A])


@pytest.mark.parametrize(
    "names",
    [
        "hr{0},hi{0}",
        "txre{0},txim{0}",
        "h{0}.re,h{0}.im",
        "h{0}_r,h{0}_j",
        "In-phase {0},Quadrature {0}",
        "r\u00e9el{0},imaginaire{0}",
        "Realteil {0},Imagin\u00e4rteil {0}",
        "\u5b9e\u90e8{0},\u865a\u90e8{0}",
        "\u211c(h{0}),\u2111(h{0})",
    ],
)
def test_names_of_parts(saved, names):
    text = header(Z, names) + table(interleaved(Z))
    np.testing.assert_array_equal(read_matrices(saved(text)), [Z])


def test_parts_that_are_numbered(saved):
    both = {"real": pd.DataFrame(Z.real), "imag": pd.DataFrame(Z.imag)}
    for text in (
        pd.concat(both).to_csv(),
        pd.concat(both, axis=1).to_csv(),
        pd.concat(both, axis=1).to_csv(index=False),
        labelled(interleaved(Z.T).T, lambda k: f"{'Re' if k % 2 else 'Im'} {(k + 1) // 2}", " "),
        f"Hr = {Z.real.tolist()}\nHi = {Z.imag.tolist()}",
    ):
        np.testing.assert_array_equal(read_matrices(saved(text)), [Z], text)


REFUSED = [
    (entries(WHOLE, "{} {} {}"), "places of entries"),
    ("4 3 12\n" + entries(WHOLE, "{} {} {}"), "places of entries"),
    (entries(A, "{:e} {:e} {:e}"), "places of entries"),
    (entries(A, "  ({},{})   {}"), "as a sparse matrix is printed"),
    (savetxt(numbered(A)), "column 1 .* could be entries or the numbers of labels"),
    ("site,h1,h2,h3\n" + labelled(WHOLE, lambda k: 7 * k % 11), "'site' .* named unlike"),
    ("h1,h2,Total\n" + table(A), "'Total' .* named unlike"),
    (labelled(A, lambda k: f"r{k}" if k < 4 else "Sum"), "seems to sum up"),
    (pd.DataFrame(A).add_prefix("h").melt().to_csv(index=False), "each combination"),
    ("r1 theta1 r2 theta2\n" + table(interleaved(Z[:, :2]), " "), "a magnitude and a phase"),
    (f"# I\n{table(Z.real)}# Q\n{table(Z.imag)}", "speaks of imaginary parts"),
    (f"# re im re im re im\n{interleaved(Z)}", "speaks of imaginary parts"),
    (pd.DataFrame(A).to_json(), "orient='values'"),
    (pd.DataFrame(A).to_json(orient="records"), "orient='values'"),
    (pd.DataFrame(A).to_json(orient="split"), "for instance with var=data"),
    (",0.5,1.5,2.5\n" + labelled(A, lambda k: k / 8), "a title or a header, give header_rows=1"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_labels_that_could_be_entries_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_matrices(saved(text))


def test_only_a_long_table_may_have_more_lines_than_a_matrix_has_rows(saved):
    H = np.arange(120 * 110).reshape(120, 110) + 0.5
    text = "row,col,value\n" + entries(H, "{},{},{}")
    np.testing.assert_array_equal(read_matrices(saved(text)), [H])
    text = "date,site,a,b\n" + "2024-05-01,north,0.5,1.5\n" * (limits.ROWS + 1) + "\0"
    with pytest.raises(InputError, match="past the limits"):
        read_matrices(saved(text))
    with pytest.raises(InputError, match="2 entries, but more follow"):
        read_matrices(saved("%%MatrixMarket matrix array real general\n2 1\n" + "1\n" * 200 + "\0"))


@pytest.mark.parametrize(("names", "value"), [("value", "{}.5"), ("real,imag", "{}.5,0.25")])
def test_a_long_table_is_refused_at_its_first_row_past_the_limit(saved, names, value):
    lines = [f"{k // 2},{k % 2},{value.format(k)}\n" for k in range(2 * limits.ROWS + 4)]
    header = f"row,col,{names}\n"
    assert read_matrices(saved(header + "".join(lines[:-4]))).shape == (1, limits.ROWS, 2)
    with pytest.raises(InputError, match=f"by line {2 * limits.ROWS + 2} .* 8193 x 2, past the"):
        read_matrices(saved(header + "".join(lines) + "\0 would be refused as binary"))


def test_a_long_stack_may_have_more_matrices_than_a_matrix_has_rows(saved):
    H = np.arange((limits.ROWS + 1) * 4).reshape(-1, 2, 2) + 0.5
    lines = (f"{k},{i},{H[k, i, 0]},{H[k, i, 1]}\n" for k, i in np.ndindex(H.shape[:2]))
    np.testing.assert_array_equal(read_matrices(saved("snapshot,rx,h1,h2\n" + "".join(lines))), H)


def test_one_number_spelled_differently_makes_them_entries(saved):
    places = np.array([[i, j, z] for (i, j), z in np.ndenumerate(WHOLE)])
    for values in places, places + 0.0, numbered(A):
        text = table(values)
        old, new = ("0", "0.0") if values.dtype.kind == "i" else ("0.0", "0")
        with pytest.raises(InputError, match="index_columns="):
            read_matrices(saved(text))
        np.testing.assert_array_equal(read_matrices(saved(text), index_columns=0), [values])
        np.testing.assert_array_equal(read_matrices(saved(text.replace(old, new, 1))), [values])
