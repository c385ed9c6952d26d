"""Text reads as it was meant, or is refused with the cause. It never reads as something else."""

import random

import numpy as np
import pytest

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import read_matrices, read_observations
from tests.matrix_files.dialects import ANY, COMPLEX, REAL, header, labelled, table

DIALECTS = ANY | REAL | COMPLEX
BODY = "0.5,1.5\n2.5,3.5\n4.5,5.5\n6.5,7.5\n"
MARKET = "%%MatrixMarket matrix coordinate "


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "saved.txt").write_text(text)
        return tmp_path / "saved.txt"

    return saved


def drawn(rng, name, shape):
    """Entries with few digits or with all, none of them whole."""
    real, imaginary = rng.normal(size=(2, *shape))
    if rng.random() < 0.5:
        real, imaginary = real.round(1) + 0.03125, imaginary.round(1) + 0.03125
    is_complex = name in COMPLEX or (name in ANY and rng.random() < 0.5)
    return real + 1j * imaginary if is_complex else real


@pytest.mark.parametrize("name", DIALECTS)
def test_a_random_matrix_reads_back(saved, name):
    rng = np.random.default_rng(0)
    for _ in range(8):
        A = drawn(rng, name, rng.integers(3, 8, 2))
        text = DIALECTS[name](A)
        np.testing.assert_array_equal(read_matrices(saved(text)), [A], text, strict=True)
        y = read_observations(saved(text), length=len(A), layout="columns")
        np.testing.assert_array_equal(y, A.T, text, strict=True)


# Labels that are just 1, 2 could as well be entries: the axis of that length, and the option.
DOUBTFUL = {
    "numbered columns": (1, "header_rows"),
    "numbered rows": (0, "index_columns"),
    "both numbered": (0, "index_columns"),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_a_narrow_matrix_reads_back_if_need_be_with_the_option_that_is_named(saved, name):
    rng, (axis, option) = np.random.default_rng(1), DOUBTFUL.get(name, (0, None))
    for shape in [(4, 2), (3, 2), (7, 2), (2, 3), (2, 5), (4, 4)]:
        A, options = drawn(rng, name, shape), {}
        path = saved(DIALECTS[name](A))
        if option and shape[axis] == 2:
            with pytest.raises(InputError, match=f"give {option}=1"):
                read_matrices(path)
            options = {option: 1}
        np.testing.assert_array_equal(read_matrices(path, **options), [A], strict=True)


def test_whole_numbers_that_happen_to_count_are_entries(saved):
    rng = np.random.default_rng(2)
    for _ in range(100):
        A = rng.integers(1, 9, rng.integers(3, 6, 2)) * rng.choice([-1, 1])
        edge = A[0] if rng.random() < 0.5 else A[:, 0]
        edge[:] = np.arange(len(edge)) + 1
        said = []
        stack = read_matrices(saved(table(A, rng.choice([*",; \t"]))), tell=said.append)
        np.testing.assert_array_equal(stack, [A])
        assert "although it counts" in said[0]


def test_damaged_text_is_read_or_refused_by_name(saved):
    rng, pick, outcomes = np.random.default_rng(3), random.Random(3), set()
    for name, write in [*DIALECTS.items()] * 20:
        text = write(drawn(rng, name, (3, 3)))
        at = pick.randrange(len(text))
        stray = pick.choice(["", *',;\t \n"[]{}()#%+-.ei0=*/'])
        text = text[:at] + stray + text[at + pick.choice([0, 1, 1, 30, 9999]) :]
        try:
            outcomes.add(bool(np.isfinite(read_matrices(saved(text))).all()))
        except InputError as error:
            # Only SciPy's complaints may reach a user as those of a library.
            outcomes.add("refused" if not error.__cause__ or "Market" in name else (text, error))
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3,1;\n1,4;\n2,5;\n", [[3, 1], [1, 4], [2, 5]]),
        ("101\n011\n110\n", [[1, 0, 1], [0, 1, 1], [1, 1, 0]]),
        ("++\n+-\n", [[1, 1], [1, -1]]),
        ("10\n11\n", [[10], [11]]),
        ("1,1\n1,-i\n1+i,i\n", [[1, 1], [1, -1j], [1 + 1j, 1j]]),
        ("1 -j\n1 - j 2\n", [[1, -1j], [1 - 1j, 2]]),
        ("1.5f0 + 2.0f-1im\t1+j2\n", [[1.5 + 0.2j, 1 + 2j]]),
        ("H =\n\n   1.0e-03 *\n\n   0.5  2.0\n  4.0  0\n\n>>\n", [[5e-4, 2e-3], [4e-3, 0]]),
        ("# 1.0e+02 *\n0.5 2\n", [[50, 200]]),
        ("{{1/2, 1.5`20*^-1}, {2 I, 1 - I}}", [[0.5, 0.15], [2j, 1 - 1j]]),
        ("[1, 2, ...\n 3; 4, 5, 6]", [[1, 2, 3], [4, 5, 6]]),
        ("tensor([[1., 2.],\n  [3., 4.]], dtype=torch.float64)", [[1, 2], [3, 4]]),
        ("double H[2][2] = {{1, 2}, {3, 4}};", [[1, 2], [3, 4]]),
        (f"[[{10**40} 0 ]\n[7 1 ]\n]\n", [[1e40, 0], [7, 1]]),
        ("shape: [2, 2]\nh[0],h[1]\n1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("2\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("2 2\n0.5 1.5\n2.5 3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("2 2\n1 0\n0 1\n", [[2, 2], [1, 0], [0, 1]]),
        ("1,0.5\n2,0.25\n", [[1, 0.5], [2, 0.25]]),
        ("1,0,0\n0.5,0.8,0\n0.2,0.3,0.9\n", [[1, 0, 0], [0.5, 0.8, 0], [0.2, 0.3, 0.9]]),
        ("const,x\n1,0.5\n1,0.2\n1,0.7\n", [[1, 0.5], [1, 0.2], [1, 0.7]]),
        ("Antenna gains\n5 1\n7 2\n6 4\n", [[5, 1], [7, 2], [6, 4]]),
        ("a,b,remark\n5,1,good\n7,2,bad\n", [[5, 1], [7, 2]]),
        ("near,5,1\n# moved\nfar,7,2\n", [[5, 1], [7, 2]]),
        ("i,j,value\n0.0,0.0,5\n0.0,1.0,1\n1.0,0.0,7\n1.0,1.0,2\n", [[5, 1], [7, 2]]),
        ('```json\n{"H": [[5, 1], [7, 2]]}\n```', [[5, 1], [7, 2]]),
        ("Gains [2x2]\nnear,0,1\nfar,7,2\n", [[0, 1], [7, 2]]),
        ("2\n1\n7\n[\n[1 3]\n[0 7]\n]\n", [[1, 3], [0, 7]]),
        ("H =\n  [1 3\n   0 7]\n", [[1, 3], [0, 7]]),
        ("a,b,id\n5,1,30\n7,2,10\n", [[5, 1], [7, 2]]),
        ("Base station,0.5,1.5\nPhone,2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("# [Re -Im; Im Re]\n1.5 -2\n2 1.5\n", [[1.5, -2], [2, 1.5]]),
        (MARKET + "pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        (MARKET + "complex hermitian\n2 2 1\n2 1 1.0D+01 2\n", [[0, 10 - 2j], [10 + 2j, 0]]),
        ("\ufeff%%MatrixMarket matrix array real skew-symmetric\r\n2 2\r\n3", [[0, -3], [3, 0]]),
    ],
)
def test_text_with_one_meaning(saved, text, expected):
    np.testing.assert_array_equal(read_matrices(saved(text)), [expected])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n" + BODY, "line 1 .* could be entries or the numbers of labels"),
        ("10,0.5\n20,1.5\n40,2.5\n", "column 1 .* could be entries or the numbers of labels"),
        ("0,0,0.5\n0,1,1.5\n1,0,2.5\n1,1,3.5\n", "places of entries.*row,col,value"),
        ("row,col,value\n0,0,1\n0,1,2\n1,0,3\n", "each combination of 'row' and 'col'"),
        ("row,col,value\n0,0,1\n0,1,2\n1,0,3\n1,0,4\n", "exactly once"),
        ("snapshot,h\n0,0.5\n0,1.5\n1,2.5\n1,3.5\n", "each combination of 'snapshot'"),
        ("rx,tx,part,value\n0,0,re,1\n0,0,im,2\n0,1,re,3\n0,1,im,4\n", "imaginary|neither"),
        ("5 3\n0.5 1.5 2.5\n3.5 4.5 5.5\n", "nor the size of the table below it, which is 2x3"),
        ("mag,phase\n" + BODY, "a magnitude and a phase"),
        ("re,im,noise\n0.5,1.5,2.5\n", "'noise' is neither a real nor an imaginary part"),
        ("# real and imaginary parts, interleaved\n" + BODY, "speaks of imaginary parts"),
        (f"real\n{BODY}imag\n1.5,2.5\n", "line 6 .* begins another table"),
        (f"First channel\n{BODY}Second channel\n{BODY}", "line 6 .* is text between rows"),
        ("Columns 3 through 4\n" + BODY, "does not continue the columns"),
        ("0,52;\n0,27;\n", "could be two numbers or one"),
        ("1.5 ... 2.5\n3.5 ... 4.5\n", "left out in printing"),
        ("[[1 2]\n ...\n [3 4]]", "left out in printing"),
        ("[[1 2]\n[3 4]\n", "still open"),
        ("[[1 2]\n[3 4]]\nH =\n", "nothing follows 'H ='"),
        ("[[1 2]\n[3]]", "row 2 has 1 entries"),
        ("[[NaN, 2]]", "'NaN' is not a finite number"),
        ("a,b\nabout 0.5,1.5\n2.5,3.5\n", "correct it$"),
        pytest.param(f"[[{10**400} 0][1 1]]", "too many digits for float64", id="huge"),
        ("[[1,,2]]", "the value is missing"),
        ("[1 -2i; 3 4]", "could be an entry or the imaginary part"),
        ("H = [1 2; 3 4]';", "not evaluated"),
        ("H = [1 2; 3 4] / sqrt(2)", "not evaluated"),
        ("H = 0.5 * [1 2\n3 4\n5 6\n]", "not evaluated"),
        ("H = -[1 2; 3 4]", "not evaluated"),
        ("H = [1 2; 3 4];\nH = H / 2;", "not evaluated"),
        (
            "[[[1, 2], [3, 4]], [[5, 6], [7, 8]]]",
            "imaginary parts, give parts=pairs",
        ),
        ('{"H": [[1, 2]', "not valid"),
        (MARKET + "real general\n2 2 2\n1 1 5\n", "2 entries, but 1 follow"),
        (MARKET + "real general\n2 2 1\n1 1 1,5\n", "line 3 .* plain numbers"),
        (MARKET + "real symmetric\n2 2 2\n1 2 5\n2 1 5\n", "listed twice"),
        (MARKET + "real general\n9999999 2 0\n", "past the limits"),
    ],
)
def test_text_with_two_meanings_or_none(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_matrices(saved(text))


def test_stacks_in_text(saved):
    H = np.arange(24).reshape(2, 4, 3) + 0.5
    pages = "".join(f"H(:,:,{k + 1}) =\n\n{table(H[k], '  ')}\n" for k in range(2))
    long = "".join(f"{j},{k},{i},{z}\n" for (k, i, j), z in np.ndenumerate(H))
    wide = "".join(labelled(H[k], lambda i, k=k: f"{k},{i}") for k in range(2))
    for text in pages, "tx,snapshot,rx,h\n" + long, "trial,rx," + header(H[0], "h{}") + wide:
        np.testing.assert_array_equal(read_matrices(saved(text)), H)
    np.testing.assert_array_equal(read_matrices(saved(str(H)), axis=0), H)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,1.5\n2,-2.25\n3,3.5\n", [1.5, -2.25, 3.5]),
        ("1.0e+00 1.5\n2.0e+00 -2.25\n3.0e+00 3.5\n", [1.5, -2.25, 3.5]),
        ("1,2,3\n1.5,-2.25,3.5\n", [1.5, -2.25, 3.5]),
        ("rx,re,im\n1,1,2\n2,3,4\n3,5,6\n", [1 + 2j, 3 + 4j, 5 + 6j]),
        ("[1.5 -2.25\n 3.5]", [1.5, -2.25, 3.5]),
        ("y = [1.5; -2.25; 3.5];", [1.5, -2.25, 3.5]),
        ("3\n1.5\n-2.25\n3.5\n", [1.5, -2.25, 3.5]),
    ],
)
def test_one_observation(saved, text, expected):
    np.testing.assert_array_equal(read_observations(saved(text), length=3), [expected])


def test_one_line_says_what_was_read_and_skipped(saved):
    said, path = [], saved("# May\nUplink\nid,re,im\n1,0.5,1\n2,1.5,2\n")
    read_matrices(path, transpose=True, tell=said.append)
    read_observations(path, length=2, tell=said.append)
    remarks = (
        "skipped line 2 ('Uplink'), line 3 ('id,re,im'), 1 comment (if not a header, give {}); "
        "took column 1 as labels (if not, give {}); joined the columns of real and imaginary parts."
    )
    options = "header_rows=0 or --header-rows 0", "index_columns=0 or --index-columns 0"
    assert said == [
        f"Read {path}: 1 complex 1 x 2 matrix (transposed); " + remarks.format(*options),
        f"Read {path}: 1 complex observation of length 2; "
        + remarks.format("--y-header-rows 0", "--y-index-columns 0"),
    ]
    for text, remark in [("[[3 1]\n[1 4]\n]", "basis vectors"), (f"{BODY}\n{BODY}", "groups of 4")]:
        read_matrices(saved(text), tell=said.append)
        assert remark in said[-1]


@pytest.mark.parametrize(
    ("start", "row"),
    [("", "0.5,1.5\n"), ("[", "[0.5 1.5]\n"), ("[", "0.5 1.5;\n"), ("", "[1 2]\n")],
)
def test_reading_stops_at_the_first_row_past_the_limit(saved, start, row):
    path = saved(start + row * (limits.ROWS + 2) + "\0 would be refused as binary")
    with pytest.raises(InputError, match=f"by line {limits.ROWS + 1} .* past the limits"):
        read_matrices(path)
    with pytest.raises(InputError, match="an observation has 5 entries"):
        read_observations(path, length=5)


def test_observations_may_outnumber_the_rows_of_a_matrix(saved):
    y = np.random.default_rng(0).normal(size=(limits.ROWS + 1, 2))
    for layout in y, y.T:
        np.testing.assert_array_equal(read_observations(saved(table(layout)), length=2), y)


def test_running_out_of_memory_is_not_called_damage(saved, monkeypatch):
    monkeypatch.setattr(np, "concatenate", lambda blocks: np.empty(2**58))
    with pytest.raises(InputError, match="not enough memory"):
        read_matrices(saved(BODY))
