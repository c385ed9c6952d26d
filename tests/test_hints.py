"""An error points to what the user meant, or to nothing."""

import re

import pytest

from sweep import InputError, Workflow
from sweep.errors import likely_names
from sweep.workflow.files import locate
from sweep.workflow.labels import parse_label
from tests.support import users, workflow


def refusal(function, *arguments, **keywords):
    with pytest.raises(InputError) as error:
        function(*arguments, **keywords)
    return str(error.value)


@pytest.mark.parametrize(
    ("word", "in_complex", "in_real"),
    [
        *((word, "tx", "n") for word in ("Nt", "n_tx", "N_T", "users", "antennas", "N", "K")),
        *((word, "rx", "(rows|m)") for word in ("Nr", "n_rx", "chips")),
        ("SNR", "snr_db", "snr_db"),
        ("EbNo", "ebn0_db", "ebn0_db"),
        ("modulation", "constellation", "M"),
        ("channel", "matrix_type", "matrix_type"),
    ],
)
def test_a_word_of_the_field_leads_to_the_key_of_the_model_in_use(word, in_complex, in_real):
    assert re.search(f"did you mean '{in_complex}'", refusal(Workflow, **users(**{word: 4})))
    assert re.search(f"did you mean '{in_real}'", refusal(Workflow, **workflow(**{word: 4})))


def test_a_hint_says_where_the_meaning_or_the_place_differs():
    assert "two for each antenna" in refusal(Workflow, **workflow(Nt=4))
    assert "not a variance" in refusal(Workflow, **workflow(sigma2=4))
    assert "not Es/N0" in refusal(Workflow, **workflow(esn0_db=4))
    assert "did you mean 'tx' in [grid]?" in refusal(Workflow, **users(), Nt=4)
    assert "did you mean 'matrices' at the top" in refusal(Workflow, **users(realizations=4))


def test_the_keys_that_are_offered_are_those_of_the_model():
    offered = set(re.findall(r"\w+", refusal(Workflow, **workflow(banana=1))))
    assert {"n", "M"} <= offered
    assert not {"tx", "constellation", "mean"} & offered


@pytest.mark.parametrize("word", ["fer", "BLER", "wer", "ver", "per"])
def test_the_rates_of_whole_vectors_lead_to_error(word):
    stop = {"se": 0.1, "measure": word}
    assert "did you mean 'error'?" in refusal(Workflow, **workflow(stop=stop))


@pytest.mark.parametrize(
    ("axis", "word", "advice"),
    [
        ("csi", "imperfect", "write error(db=-20)"),
        ("csi", "Estimated", "pilots(length=8)"),
        ("csi", "ideal", "write perfect"),
        ("matrix_type", "uncorrelated", "write rayleigh for independent"),
        ("matrix_type", "rician(K=3)", "did you mean 'k_db'? It is in decibels."),
        ("strategy", "unsorted", "write none"),
    ],
)
def test_a_label_from_the_field_leads_to_ours(axis, word, advice):
    assert advice in refusal(parse_label, axis, word)


@pytest.mark.parametrize(
    ("word", "choice"),
    [
        ("fz", "zf"),
        ("berr", "ber"),
        ("trails", "trials"),
        ("raleigh", "rayleigh"),
        ("constelaton", "constellation"),
        ("Matrix-Type", "matrix_type"),
        ("matrixtyp", "matrix_type"),
    ],
)
def test_a_typo_gets_a_hint(word, choice):
    assert list(likely_names(word, ["other", choice])) == [choice]


@pytest.mark.parametrize(
    ("word", "choice"),
    [
        ("imperfect", "perfect"),
        ("uncorrelated", "correlated"),
        ("reliable", "unreliable"),
        ("r_tx", "r_rx"),
        ("min_r", "max_r"),
        ("type3", "type1"),
        ("mmse-pic", "mmse-sic"),
        ("fer", "ser"),
        ("fer_low", "ser_low"),
        ("ber", "ser"),
        ("esn0_db", "ebn0_db"),
        ("capacity", "csi"),
    ],
)
def test_an_opposite_or_another_name_gets_none(word, choice):
    assert not likely_names(word, [choice])


def test_a_missing_file_is_told_with_a_way_to_get_it_that_works(cli, tmp_path):
    said = cli("run", "quickstart", "--cluster", "slurm.toml", code=2).err
    assert "there is no file slurm.toml." in said
    assert "did you mean" not in said
    name, file = re.search(r"`sweep workflows (\S+) > (\S+)`", said).groups()
    (tmp_path / file).write_text(cli("workflows", name).out)
    assert locate("cluster", "slurm.toml").read_text() == locate("cluster", "slurm").read_text()


def test_a_missing_file_leads_to_its_neighbour_and_never_overwrites_it(tmp_path):
    for name in ("mine", "demo"):
        (tmp_path / f"{name}.toml").touch()
    for typed, meant in (("mine", "mine"), ("mien.toml", "mine"), ("demo.tml", "demo")):
        assert refusal(locate, "workflow", tmp_path / typed).endswith(f"mean '{meant}.toml'?")
    assert "did you mean" not in refusal(locate, "workflow", tmp_path / "absent" / "other.toml")
