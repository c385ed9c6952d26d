"""Quoted fields that hold line breaks or the marks of comments."""

import csv

import numpy as np
import pytest

from sweep.errors import InputError
from sweep.matrix_files import read_matrices

H = np.array([[0.5 + 1.5j, 2.5 - 1j], [-1.5j, 0.25], [3.5 + 0.5j, -0.75 + 2j]])


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize(
    "label", ["north\nmast", "north\r\n\r\nmast", 'the "old"\n1,2,3,4\nmast', "mast\n#2", "mast #2"]
)
def test_a_label_of_several_lines_is_one_field(tmp_path, delimiter, row, label):
    labels = ["left", "middle", "right"]
    labels[row] = label
    with (tmp_path / "H.csv").open("w", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["site", "h1\nre", "h1\nim", "h2_re", "h2_im"])
        writer.writerows([name, *z.view(float).tolist()] for name, z in zip(labels, H, strict=True))
    np.testing.assert_array_equal(read_matrices(tmp_path / "H.csv"), [H])


@pytest.mark.parametrize("title", ['A 19" rack', '"Unclosed title', '# "a remark'])
def test_a_stray_quote_swallows_no_row(tmp_path, title):
    (tmp_path / "A.csv").write_text(f'{title}\n0.5,1.5\n"2.5",3.5\n# the "end"\n')
    assert read_matrices(tmp_path / "A.csv").tolist() == [[[0.5, 1.5], [2.5, 3.5]]]


def test_errors_count_the_lines_as_an_editor_does(tmp_path):
    (tmp_path / "A.csv").write_text('"north\nmast",0.5,1.5\nsouth,2.5,nan\n')
    with pytest.raises(InputError, match="line 3, column 3"):
        read_matrices(tmp_path / "A.csv")
