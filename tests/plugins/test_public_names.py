"""A plug-in that calls this package keeps its digest, wherever the package keeps its functions.

`format3_plugins.zip` never changes. It has a store of version 1.2.0, its workflow file, and the
module of plug-ins that call `sweep.order` and `sweep.detect`.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.released_fingerprint import ReleasedFingerprint

# The digest that version 1.2.0 takes of a list with this one function or class
RELEASED = {
    "InputError": "f42f19c65db0a51b9492840e1cdf1d91",
    "SweepError": "2d4bd7d6c8c864cc3a41521e7b4b372a",
    "Workflow": "a7e54b7cfbf6d2950981f30741133c98",
    "bound": "7d1bf63e0bc47c0720b1f7963bf15b68",
    "detect": "ad6380c79ef078fb20d59125fd887a3e",
    "error_probability": "cf6c7232b30fafdbff74e96b80925a60",
    "lllp_guarantee": "b22ae2c91875139dc7742aa89d8cff3c",
    "open_results": "18d0b3f4d170163cd4b1bbdc51b25e5e",
    "order": "e3434ccf15b5e4e7f3df22989cf80217",
    "plot": "c8b8bf6054e5e925ad1d7ebb5a8c792d",
    "ratio_bounds": "e69d80c7399571abad48d3f7e60e5f86",
    "run": "5b0140e6db80a7bc137fa67bf0ced238",
    "sample_matrix": "18a0c0aeb0efcd0168e06faa90a267f8",
    "snr_at": "1489db732ae5e2957555361bc8312b92",
    "success_probability": "fb807420af02a4e70e4d61934bf32d7c",
    "thresholds": "f4b39e338b21db6c856c068bb5ebbda9",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_public_name_has_its_released_digest_in_any_module(monkeypatch, name):
    thing = getattr(sweep, name)
    monkeypatch.setattr(thing, "__module__", "sweep.elsewhere")
    assert Fingerprint([thing]).digest == RELEASED[name]


def test_the_digest_of_format_1_does_not_follow_a_move_either(monkeypatch):
    monkeypatch.setattr(sweep.order, "__module__", "sweep.elsewhere")
    assert ReleasedFingerprint([sweep.order]).digest == "b1ac1b64bdf4e96a370248c6046c5cef"


def test_a_released_store_with_such_plug_ins_grows(run, tasks, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format3_plugins.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    old = sweep.open_results("calling.zarr", per_matrix=True).symbol_errors.values
    file = Path("calling.toml")
    file.write_text(file.read_text().replace("matrices = 3", "matrices = 5"))
    assert (run(file, "calling.zarr").matrices_done == 5).all()
    assert min(task.job.matrices.start for task in tasks) == 3
    run(file, "fresh.zarr")
    fresh = sweep.open_results("fresh.zarr", per_matrix=True).symbol_errors.values
    np.testing.assert_array_equal(fresh[..., :3], old)
