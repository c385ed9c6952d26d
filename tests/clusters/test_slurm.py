"""`--cluster` on a real SLURM."""

import os
import re
import resource
import signal
import stat
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from sweep.workflow.files import shipped
from tests.clusters.hosts import HEAD, require
from tests.clusters.slurm import COMMANDS, Slurm
from tests.support import assert_same_bits, wait_until, write_workflow

# Knocks at a port three ways, and prints which of them got an answer from Dask.
KNOCK = """
import asyncio, ssl, sys
from pathlib import Path
from distributed.core import rpc

async def answers(address, seconds, **options):
    try:
        async with rpc(address, timeout=seconds, connection_args=options) as peer:
            return bool(await peer.identity())
    except OSError:
        return False

async def knock(place, keys):
    bare, certified = (ssl.create_default_context(cafile=keys / "ca_file.pem") for _ in range(2))
    bare.check_hostname = certified.check_hostname = False
    bare.verify_flags = certified.verify_flags = ssl.VERIFY_DEFAULT
    certified.load_cert_chain(keys / "cert.pem", keys / "key.pem")
    with_one = await answers(f"tls://{place}", 60, ssl_context=certified)
    without = answers(f"tls://{place}", 1, ssl_context=bare), answers(f"tcp://{place}", 1)
    return with_one, *await asyncio.gather(*without)

async def main(keys, *places):
    print(*set(await asyncio.gather(*(knock(place, Path(keys)) for place in places))))

asyncio.run(main(*sys.argv[1:]))
"""

# The command `sweep`, with no minutes of patience for barred jobs.
IMPATIENT = """
from sweep.cli import main
from sweep import tuning

tuning.JOB_BARRED_SECONDS, tuning.BATCH_POLL_SECONDS = 0, (0.2, 0.2)
main()
"""


@pytest.fixture
def slurm(tmp_path):
    require(*COMMANDS)
    with Slurm(tmp_path) as slurm:
        slurm.boot()
        yield slurm


def cluster(held, **keys):
    """The option for a cluster file with these keys."""
    return "--cluster", write_workflow(held.home / "cluster.toml", {"system": "slurm"} | keys)


def keys_on_disk(held):
    return list(held.home.glob("sweep-logs/*/keys-*"))


def test_jobs_wait_run_behind_tls_and_are_replaced_when_cancelled(slurm, held, undisturbed):
    setup = "export OPENBLAS_NUM_THREADS=2"
    strict = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}  # blames tasks for the cancel
    driver = held.start(slurm, *cluster(held, jobs=2, queue="closed", setup=setup), **strict)
    driver.says("0 workers, 2 jobs waiting in the queue (PartitionDown)")
    assert f"Scheduler: tls://{HEAD}:" in driver.output
    first, second = slurm.jobs()
    slurm.do("scontrol", "update", f"JobId={first}", "Partition=open")
    driver.says("1 worker, 1 job waiting in the queue")
    driver.until(lambda: held.waiting("job") == [first])
    assert held.waiting("blas") == [1]

    (keys,) = keys_on_disk(held)
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()} == {0o600}
    assert {stat.S_IMODE(path.stat().st_mode) for path in (keys, keys.parent)} == {0o700}
    exposed = slurm.exposed_ports()
    assert len(exposed) == 3  # the scheduler, a nanny and its worker
    assert slurm.do(sys.executable, "-c", KNOCK, keys, *exposed) == "(True, False, False)\n"

    slurm.do("scancel", first, second)  # one that runs, and one that waits
    driver.until(lambda: len(set(slurm.jobs()) - {first, second}) == 2)
    third = slurm.jobs()[0]
    slurm.do("scontrol", "update", f"JobId={third}", "Partition=open")
    driver.until(lambda: third in held.waiting("job"))
    held.open()
    driver.ends(0)
    assert not slurm.jobs()
    assert not keys_on_disk(held)
    assert_same_bits(held.store, undisturbed)


def test_workers_retire_before_the_wall_time_and_are_replaced(slurm, held, undisturbed):
    # Only the first job's life is short: on a busy machine, such jobs might never finish a task.
    launch = f'launch() {{ {sys.executable} "$@" $(cat longer); echo --lifetime 1h > longer; }}'
    keys = {"walltime": "10 minutes", "margin": "596 seconds", "setup": launch, "python": "launch"}
    driver = held.start(slurm, *cluster(held, **keys))
    (first,) = driver.until(slurm.jobs)
    assert slurm.do("squeue", "-ho", "%l").split() == ["10:00"]
    assert slurm.outcome(first) == "COMPLETED"
    (log,) = held.home.glob(f"sweep-logs/*/slurm-{first}.out")
    assert "worker-lifetime-reached" in log.read_text()
    driver.until(lambda: set(held.waiting("job")) - {first})
    held.open()
    driver.ends(0)
    assert not slurm.jobs()
    assert_same_bits(held.store, undisturbed)


def test_ctrl_c_during_submission_leaves_no_job(slurm, held):
    driver = held.start(slurm, *cluster(held, jobs=500, queue="closed"))
    driver.until(lambda: len(slurm.jobs()) > 3)
    for process in (*driver.itself.children(), driver.itself):  # as a terminal does
        with suppress(ProcessLookupError):
            if os.getpgid(process.pid) == driver.popen.pid:
                os.kill(process.pid, signal.SIGINT)
    assert "To resume" in driver.ends(130)
    assert not slurm.jobs()
    assert not (held.home / "sweep-logs").exists()


def test_a_run_goes_on_after_kill_9_and_after_the_drivers_time_limit(slurm, held, undisturbed):
    driver = held.start(slurm, *cluster(held, cores=2, host="127.0.0.1", tls=False))
    driver.until(lambda: len(held.waiting()) == 2)
    assert "Scheduler: tcp://127.0.0.1:" in driver.output
    assert not slurm.exposed_ports()
    driver.kill()
    slurm.wait_until_idle()

    path = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
    script = shipped("cluster", ".sbatch")["driver"]
    submit = "env", path, f"GATE={held.gate}", "sbatch", "--parsable", script, held.workflow
    job = slurm.do(*submit, *cluster(held), folder=held.home).strip()
    wait_until(lambda: len(held.waiting()) == 3)
    slurm.do("scancel", "--batch", "--signal=TERM", job)  # what --signal=B:TERM sends
    slurm.outcome(job)
    assert not slurm.jobs()
    assert not keys_on_disk(held)
    assert "To resume" in (held.home / f"sweep-driver-{job}.out").read_text()

    held.open()
    held.start(slurm).ends(0)
    assert_same_bits(held.store, undisturbed)


def test_jobs_that_keep_dying_end_the_run_and_their_log_is_shown(slurm, held):
    said = held.start(slurm, *cluster(held, python="/no such/$(python)")).ends(1)
    assert "3 jobs in a row ended before any of their workers connected" in said
    assert "/no such/$(python): No such file or directory" in said
    assert len(list(Path(re.search("Their logs are in (.*), and", said)[1]).iterdir())) == 3
    assert not slurm.jobs()


def test_held_jobs_are_named_and_a_hang_up_cancels_them(slurm, held):
    options = cluster(held, jobs=2, cores=8, directives=["--hold"])
    driver = held.start(slurm, *options, limits="ulimit -Sn 64")
    driver.says("is on hold (JobHeldUser). `scontrol release`")
    driver.says("2 jobs on hold")
    assert driver.itself.rlimit(resource.RLIMIT_NOFILE)[0] > 64 + 3 * 16
    driver.itself.send_signal(signal.SIGHUP)
    assert "To resume" in driver.ends(130)
    assert not slurm.jobs()


def test_jobs_that_can_never_start_end_the_run(slurm, held):
    said = held.start(slurm, *cluster(held, queue="brief")).ends(1)
    assert re.search("3 jobs in a row could not start.* SLURM says: PartitionTimeLimit", said)
    assert not slurm.jobs()


def test_a_job_that_is_barred_for_a_while_is_kept_and_runs(slurm, held, undisturbed):
    driver = held.start(slurm, *cluster(held, queue="empty"))
    driver.says("1 job waiting in the queue (PartitionConfig)")
    (job,) = slurm.jobs("all")
    slurm.do("scontrol", "update", "PartitionName=empty", "Nodes=head")
    driver.until(lambda: held.waiting("job") == [job])
    held.open()
    assert "cannot start" not in driver.ends(0)
    assert_same_bits(held.store, undisturbed)


@pytest.mark.parametrize(
    ("queue", "why"),
    [("empty", "PartitionConfig"), ("private", "AccountNotAllowed|Job's.account.not")],
)
def test_jobs_that_stay_barred_end_the_run(slurm, held, queue, why):
    command = sys.executable, "-c", IMPATIENT, "run", held.workflow, *cluster(held, queue=queue)
    said = slurm.start(*command, folder=held.home, **held.env).ends(1)
    assert re.search(f"3 jobs in a row could not start.* SLURM says: ({why})", said)
    assert not slurm.jobs()


def test_too_few_open_files_are_found_before_any_job_is_submitted(slurm, held):
    said = held.start(slurm, *cluster(held, jobs=50, cores=8), limits="ulimit -n 1024").ends(2)
    assert re.search("400 workers .* about 2,064 open files, .* allows it 1,024", said)
    assert not slurm.jobs("all")


def test_a_rejected_job_is_bad_input(slurm, held):
    said = held.start(slurm, *cluster(held, queue="nowhere")).ends(2)
    assert "SLURM refused the job" in said
    assert "invalid partition specified: nowhere" in said
    assert not held.store.exists()
    assert not (held.home / "sweep-logs").exists()
