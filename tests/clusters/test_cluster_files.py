"""Cluster files, and the job scripts that they give."""

import json
import re
import shlex
import socket
import subprocess
import sys

import pytest

from sweep import InputError
from sweep.engine.clusters import Demand
from sweep.engine.clusters.batch.pool import batch_pool, job_script, read_cluster
from sweep.errors import install_command
from sweep.workflow.files import shipped

SYSTEMS = ["lsf", "pbs", "sge", "slurm"]
HEADERS = {
    "slurm": "#SBATCH: -p q, -A 17, --cpus-per-task=8, --mem=8G, -t 01:00:00",
    "pbs": "#PBS: -q q, -A 17, -l select=1:ncpus=8:mem=8192MB, -l walltime=01:00:00, -j oe",
    "sge": "#$: -q q, -P 17, -pe smp 8, -l h_rt=01:00:00, -S /bin/bash, -cwd, -j y",
    "lsf": '#BSUB: -q q, -P "17", -n 8, -R "span[hosts=1]", -W 01:00, -o lsf-%J.out',
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr("dask.config.PATH", str(tmp_path))  # where dask-jobqueue leaves a file

    def read(text, system="slurm"):
        path = tmp_path / "mine.toml"
        path.write_text(f'system = "{system}"\n' * bool(system) + text)
        return read_cluster(path)

    return read


def script(batch):
    return job_script(batch, "tls://head:1", "job1")


def test_a_file_is_shipped_for_each_system(read):
    assert [read_cluster(name).system for name in shipped("cluster")] == SYSTEMS


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_shipped_file_gives_the_systems_directives(read, system):
    batch = read(shipped("cluster")[system].read_text() + 'queue = "q"\naccount = 17', None)
    mark, directives = HEADERS[system].split(": ")
    lines = script(batch).splitlines()
    header = lines[: next(i for i, line in enumerate(lines) if line.startswith("cd "))]
    assert {f"{mark} {directive}" for directive in directives.split(", ")} <= set(header)
    assert batch.threads == 32
    assert "--nthreads 1 --memory-limit 1.00GiB --nworkers 8 --nanny" in lines[-1]
    words = shlex.split(lines[-1])
    life, stagger = (
        float(words[words.index(k) + 1][:-1]) for k in ("--lifetime", "--lifetime-stagger")
    )
    assert life + stagger == 3600 - 300


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_examples_in_a_shipped_file_are_valid(read, system):
    text = re.sub(r"^# (?=\w+ = )", "", shipped("cluster")[system].read_text(), flags=re.MULTILINE)
    assert "--interface ib0" in script(read(text, None))


@pytest.mark.parametrize("system", SYSTEMS)
def test_text_stays_text_when_bash_runs_the_script(read, system, tmp_path, monkeypatch):
    odd = "a b'\"; touch x $(touch y) `touch z` %s *"
    (folder := tmp_path / odd).mkdir()
    monkeypatch.chdir(folder)
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$PWD" "$MINE" "$OPENBLAS_NUM_THREADS" "$@"\n')
    python.chmod(0o755)
    text = f"""
        python = {json.dumps(str(python))}
        setup = ["export MINE=$((1 + 2))", "export OPENBLAS_NUM_THREADS=8"]
        [options]
        local-directory = {json.dumps(odd)}
        worker_extra_args = ["--resources", {json.dumps(odd)}]
    """
    job = script(read(text, system))
    done = subprocess.run("bash", input=job, text=True, capture_output=True, cwd=tmp_path)
    words = done.stdout.splitlines()
    assert words[:6] == [str(folder), "3", "1", "-m", "distributed.cli.dask_worker", "tls://head:1"]
    assert words.count(odd) == 2
    assert list(folder.iterdir()) == [python]


def test_values_are_read_as_people_write_them(read):
    batch = read('jobs = "3"\ncores = 2.0\ntls = "false"\nmemory = "4G"', "SLURM")
    assert (batch.threads, batch.tls, batch.memory) == (6, False, 4 * 10**9)
    assert "#SBATCH --qos=a\n" in script(read('directives = "#SBATCH --qos=a"'))
    assert "--cpus-per-task=4\n" in script(read('[options]\njob_cpu = "4"'))
    for time in ('"1-02:30:00"', '"26:30:00"', '"26.5 hours"', '"1590m"'):
        assert "#SBATCH -t 26:30:00\n" in script(read(f"walltime = {time}"))
    assert "#BSUB -W 01:31\n" in script(read("walltime = 01:30:20", "lsf"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("core = 4", "unknown key 'core': did you mean 'cores'?"),
        ('partition = "a"', "did you mean 'queue'?"),
        ("jobs = 0", "jobs must be from 1 to 10,000"),
        ('cores = "many"', "cores must be a number"),
        ("memory = 8", "memory must be a size with its unit"),
        ('cores = 8\nmemory = "1 GB"', "at least 500 MB for each core"),
        ("walltime = 30", "walltime must be a time such as"),
        ('walltime = "1:30"', "walltime must be a time such as"),
        ('walltime = "30 s"', "at least a minute"),
        ('margin = "2 hours"', "margin must be shorter than walltime"),
        ('queue = "a; touch b"', "queue must be a name"),
        ('account = "a\\ntouch b"', "account must be one line"),
        ("setup = [1]", "setup must be text"),
        ("options = 1", "options must be a table"),
        ("[options]\njob_cpus = 2", "did you mean 'job_cpu'?"),
        ("[options]\njobs = 2", "jobs is set by the keys above [options]"),
        ('[options]\njob_name = "a\\ntouch b"', "options.job_name must be one line"),
        ('[options]\nworker_extra_args = "-a"', "must be a list"),
        ('[options]\njob_cpu = "two"', "dask-jobqueue cannot use [options]"),
    ],
)
def test_a_bad_file_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=rf"mine\.toml: .*{re.escape(message)}"):
        read(text)


def test_the_system_must_be_known_and_sge_needs_a_parallel_environment(read):
    for system, message in ((None, "add system"), ("slrum", "mean 'slurm'"), ("sge", "-pe smp 2")):
        with pytest.raises(InputError, match=message):
            read("cores = 2", system)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match=re.escape(install_command("dask-jobqueue"))):
        read("")


def test_a_machine_without_the_batch_system_is_told_so(read, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    pool = batch_pool(read('host = "127.0.0.1"'), Demand(1, False))
    with pytest.raises(InputError, match="there is no `sbatch` here"), pool:
        pass


@pytest.mark.parametrize("text", ['interface = "ib99"', 'host = "0.0.0.0"', 'host = "127.0.0.1"'])
def test_a_place_where_the_scheduler_cannot_listen_is_refused(read, text):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        pool = batch_pool(read(f"{text}\nport = {taken.getsockname()[1]}"), Demand(1, False))
        with pytest.raises(InputError, match="the scheduler cannot listen on"), pool:
            pass
