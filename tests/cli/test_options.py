"""No command drops an option in silence."""

import pytest
from typer.core import TyperOption
from typer.main import get_command

from sweep.cli import app

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"status", "verify", "workflows"}))
def test_every_option_of_one_value_warns_of_two(capsys, name):
    parameters = COMMANDS[name].params
    options = [one for one in parameters if isinstance(one, TyperOption)]
    needed = ["x" for one in parameters if one not in options]
    needed += [word for one in options if one.required for word in (one.opts[0], "1")]
    single_valued = [one for one in options if not (one.multiple or one.is_flag)]
    assert single_valued
    for option in single_valued:
        words = [*needed, f"{option.opts[0]}=1", option.opts[-1], "2"]
        assert str(COMMANDS[name].make_context(name, words).params[option.name]) == "2"
        warning = f"{option.opts[0]} takes one value, but was given '1' and '2'. Only '2' is used"
        assert warning in capsys.readouterr().err


def test_the_same_value_a_flag_and_a_list_may_be_repeated(cli, tmp_path):
    (tmp_path / "A.csv").write_text("2,0\n1,3\n")
    options = "--M 1 --p 0.5 --sigma 1 --sigma 1 --json --json --strategy none --strategy lsp"
    said = cli("analyze", "A.csv", *options.split())
    assert '"none"' in said.out
    assert '"lsp"' in said.out


def test_one_label_cannot_get_two_names(cli):
    said = cli("show", "s.zarr", "--name", "lsp=A", "--name", "lsp=B", code=2)
    assert "--name gives lsp both 'A' and 'B'" in said.err


def test_an_unknown_option_gets_only_a_hint_that_can_be_trusted(cli):
    assert "--constellation" in cli("analyze", "A.csv", "--modulation", "qpsk", code=2).err
    assert "--output" in cli("plot", "s.zarr", "--out", "f.png", code=2).err
    assert "--sigma" in cli("analyze", "A.csv", "--simga", "1", code=2).err
    assert "--transpose" not in cli("analyze", "A.csv", "--no-transpose", code=2).err
