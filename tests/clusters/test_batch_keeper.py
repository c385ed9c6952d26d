from sweep.engine.clusters.batch_keeper import Keeper
from sweep.engine.clusters.batch_systems import SYSTEMS


def test_a_dead_jobs_log_is_told_from_names_that_hold_its_digits(tmp_path):
    keeper = Keeper(SYSTEMS["slurm"], 1, str, list, tmp_path)
    keeper._stillborn.append("3")
    (tmp_path / "keys-w3c").mkdir()
    (tmp_path / "slurm-31.out").write_text("another job's")
    assert "there are none" in keeper._last_words()
    (tmp_path / "slurm-3.out").write_text("its own")
    assert keeper._last_words().endswith("slurm-3.out ends:\n    its own")
