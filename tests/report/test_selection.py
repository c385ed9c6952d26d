import pytest
import xarray as xr

from sweep import InputError
from sweep.report.selection import parse_selection, select

AXES = {
    "matrix_type": ["type1", "type1(m=8, unit=min_r)", 'file("a), b.npy")', "file(Bob's.npy)"],
    "n": [4, 8, 16],
    "sigma": [0.1, 0.2, 0.3, 0.333333333333, 0.5],
    "strategy": ["none", "lllp", "lllp(delta=0.75)", "lsp", "absent:order(a=1, b=2)", "My_Own"],
}


def chosen(*options):
    selection = parse_selection(options)
    return select(xr.Dataset(coords=AXES), selection)[next(iter(selection))].values.tolist()


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("sigma=0.30000000000000004", [0.3]),
        ("sigma=0.333333", [0.333333333333]),
        ("sigma = 0.5, .1, 0.50", [0.1, 0.5]),
        ("sigma=[0.1,0.2]", [0.1, 0.2]),
        ("sigma=0.2:0.333333", [0.2, 0.3, 0.333333333333]),
        ("sigma=0.1..0.2", [0.1, 0.2]),
        ("sigma=:0.1,0.4:", [0.1, 0.5]),
        ("n=5:", [8, 16]),
        ("strategy=V-BLAST,LLL-P(delta=1)", ["lsp", "lllp"]),
        ("strategy=lllp(delta=.75),My_Own", ["lllp(delta=0.75)", "My_Own"]),
        ("strategy=absent:order(b=2, a=1)", ["absent:order(a=1, b=2)"]),
        ("matrix_type=Type 1(unit=min_r,m=8),type1", ["type1(m=8, unit=min_r)", "type1"]),
        ('matrix_type=file("a), b.npy"),file(Bob\'s.npy)', AXES["matrix_type"][2:]),
    ],
)
def test_values_lists_and_ranges(option, expected):
    assert chosen(option) == expected


def test_a_repeated_key_adds_values():
    assert chosen("n=16", "n=4") == [4, 16]


def test_python_values():
    picked = select(xr.Dataset(coords=AXES), {"n": 8, "sigma": slice(0.2, 0.3)})
    assert (picked.n.values.tolist(), picked.sigma.values.tolist()) == ([8], [0.2, 0.3])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("sigma=0.4", "no sigma = 0.4 here: choose from 0.1, 0.2, 0.3, 0.333333, 0.5"),
        ("n=20:30", "choose from 4, 8, 16"),
        ("strategy=gsp", "choose from none, lllp, "),
        ("strategy=lsp(", "choose from none, lllp, "),
        ("sigm=0.1", "did you mean 'sigma'"),
        ("sigma", "write KEY=VALUE"),
        ("sigma=,", "sigma is empty"),
        ("sigma=low", "must be a number"),
        ("sigma=nan", "finite"),
        ("sigma=0.1:0.1:0.5", "no step"),
    ],
)
def test_bad_choices_say_what_there_is(option, message):
    with pytest.raises(InputError, match=message):
        chosen(option)
