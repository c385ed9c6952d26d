"""`--scheduler`, with a scheduler and workers that are processes of their own."""

import json
import shutil
import signal
import socket
import sys
import sysconfig
from pathlib import Path

import pytest
from distributed import Security

import sweep
from sweep.engine.clusters import Demand
from sweep.engine.clusters.remote import scheduler_pool
from tests.clusters.hosts import HEAD, Head, require
from tests.support import assert_same_bits

QUIET = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
# Without `site`, Python finds the libraries but not the checkout that is linked in among them.
NO_PACKAGE = {"flags": ["-S"], "PYTHONPATH": sysconfig.get_path("purelib")}


def start_scheduler(machine, host="127.0.0.1", scheme="tcp", flags=(), **env):
    """A scheduler's process, and its address."""
    file = machine.folder / "scheduler.json"
    file.unlink(missing_ok=True)
    options = "--host", host, "--port", 0, "--protocol", scheme, "--scheduler-file", file, *QUIET
    process = machine.start(
        sys.executable, *flags, "-m", "distributed.cli.dask_scheduler", *options, **env
    )
    process.until(lambda: file.exists() and file.read_text().endswith("\n}"))
    return process, json.loads(file.read_text())["address"]


def start_worker(machine, address, held, flags=(), **env):
    host = getattr(machine, "address", "127.0.0.1")
    options = address, "--host", host, "--nthreads", 1, "--no-nanny", *QUIET
    return machine.start(
        sys.executable, *flags, "-m", "distributed.cli.dask_worker", *options, **held.env, **env
    )


def tls_settings(folder):
    """Dask's own configuration for TLS, as environment variables."""
    security, prefix = Security.temporary(), "DASK_DISTRIBUTED__COMM__TLS__"
    (folder / "cert.pem").write_text(security.tls_ca_file)
    (folder / "key.pem").write_text(security.tls_client_key)
    return {f"{prefix}CA_FILE": str(folder / "cert.pem")} | {
        f"{prefix}{role}__{part.upper()}": str(folder / f"{part}.pem")
        for role in ("SCHEDULER", "WORKER", "CLIENT")
        for part in ("cert", "key")
    }


@pytest.fixture
def head(tmp_path):
    require()
    with Head(tmp_path) as head:
        yield head


def test_hosts_that_see_no_files_join_late_are_cut_off_and_are_killed(head, held, undisturbed):
    tls = tls_settings(head.folder)
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}
    _, address = start_scheduler(head, HEAD, "tls", **NO_PACKAGE, **tls, **impatient)
    hosts = {name: head.add_host(name, hidden=held.home) for name in ("cut", "killed", "late")}
    workers = {name: start_worker(hosts[name], address, held, **tls) for name in ("cut", "killed")}
    driver = held.start(head, "--scheduler", address, **tls)
    driver.until(lambda: sorted(held.waiting()) == ["cut", "killed"])
    assert held.store.exists()
    assert not any(host.do("ls", "-A", held.home) for host in hosts.values())

    head.cut_off("cut")
    workers["killed"].kill()
    start_worker(hosts["late"], address, held, **tls)
    driver.until(lambda: "late" in held.waiting())
    held.open()

    (head.folder / "stranger").mkdir()
    foreign = tls_settings(head.folder / "stranger") | {
        key: value for key, value in tls.items() if key.endswith("CA_FILE")
    }
    stranger = held.start(head, "--scheduler", address, "--store", "other.zarr", **foreign)
    assert "trusts this certificate" in stranger.ends(2)
    driver.ends(0)
    assert_same_bits(held.store, undisturbed)


def test_losing_the_scheduler_saves_what_came_and_a_new_run_goes_on(here, held, undisturbed):
    for number in (signal.SIGKILL, signal.SIGTERM):
        before = len(held.waiting())
        scheduler, address = start_scheduler(here)
        start_worker(here, address, held)
        driver = held.start(here, "--scheduler", address)
        driver.until(lambda: len(held.waiting()) > before and held.done())  # noqa: B023
        scheduler.itself.send_signal(number)
        said = driver.ends(1)
        assert "lost the scheduler" in said
        assert "run this again" in said
    saved = held.done()
    held.open()
    said = held.start(here).ends(0)
    assert f"Computed {held.done() - saved:,} values" in said
    assert_same_bits(held.store, undisturbed)


def test_a_scheduler_that_falls_silent_ends_the_run(head, held):
    far = head.add_host("far")
    _, address = start_scheduler(far, far.address)
    driver = held.start(head, "--scheduler", address)
    driver.says("waiting for workers")
    head.cut_off("far")
    assert "lost the scheduler" in driver.ends(1)


def test_a_frozen_scheduler_gets_a_warning_and_then_ends_the_run(here, held, undisturbed):
    scheduler, address = start_scheduler(here)
    start_worker(here, address, held)
    driver = held.start(
        here, "--scheduler", address, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="6s"
    )
    driver.until(lambda: held.waiting() and held.done())
    scheduler.itself.suspend()
    driver.says("Warning: the scheduler has not answered")
    scheduler.itself.resume()
    driver.says("The scheduler answers again")
    scheduler.itself.suspend()
    latecomer = held.start(here, "--scheduler", address, "--store", "other.zarr")
    assert "frozen" in latecomer.ends(2)
    assert "has not answered for 12 s. What had arrived is saved" in driver.ends(1)
    held.open()
    held.start(here).ends(0)
    assert_same_bits(held.store, undisturbed)


def test_workers_with_another_version_or_none_are_refused(here, held):
    older = here.folder / "older"
    shutil.copytree(Path(sweep.__file__).parent, older / "sweep")
    (older / "sweep" / "_version.py").write_text('__version__ = "0.0.1"\n')
    _, address = start_scheduler(here)

    bare = start_worker(here, address, held, **NO_PACKAGE)
    bare.says("Registered to")
    said = held.start(here, "--scheduler", address).ends(2)
    assert "has no working babai-sweep" in said
    assert not held.store.exists()
    bare.kill()

    driver = held.start(here, "--scheduler", address)
    driver.says("waiting for workers")
    start_worker(here, address, held, PYTHONPATH=str(older))
    assert f"a worker on {socket.gethostname()} has babai-sweep 0.0.1" in driver.ends(1)
    assert not held.store.exists()  # its first task was a probe

    said = held.start(here, "--scheduler", address).ends(2)
    assert "has babai-sweep 0.0.1" in said
    assert f"but this is babai-sweep {sweep.__version__}" in said


def test_a_worker_whose_copy_has_other_line_ends_is_accepted(here, held, undisturbed):
    clone = shutil.copytree(Path(sweep.__file__).parent, here.folder / "clone" / "sweep")
    for path in clone.rglob("*.py"):
        path.write_text(path.read_text("utf-8"), "utf-8", newline="\r\n")
    _, address = start_scheduler(here)
    start_worker(here, address, held, PYTHONPATH=str(clone.parent))
    held.open()
    held.start(here, "--scheduler", address).ends(0)
    assert_same_bits(held.store, undisturbed)


def test_an_unreachable_scheduler_is_bad_input(here, held):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        said = held.start(here, "--scheduler", address).ends(2)
    assert f"cannot reach a scheduler at {address}: Connection refused" in said
    assert not held.store.exists()


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("", "not the address of a scheduler"),
        ("127.0.0.1", "write tcp://HOST:PORT"),
        ("tcp://127.0.0.1:99999", "not the address of a scheduler"),
        ("http://127.0.0.1:1", "not the address of a scheduler"),
        ("tls://127.0.0.1:1", "needs a certificate: set distributed.comm.tls.ca-file"),
    ],
)
def test_a_bad_address_is_refused_before_connecting(address, message):
    with pytest.raises(sweep.InputError, match=message), scheduler_pool(address, Demand(1, False)):
        pass
