"""A cluster that someone else started."""

import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import dask
from distributed import Client, Security
from distributed.comm.addressing import parse_address, parse_host_port
from distributed.versions import VersionMismatchWarning

from sweep.engine.clusters import Demand, Pool, dask_private
from sweep.engine.clusters.dask_setup import (
    ENCRYPTION,
    TCP,
    allow_files,
    check_timeouts,
    closing_within,
    quiet_logs,
    within,
)
from sweep.errors import InputError

_CONNECT_SECONDS = 5
_CLOSE_SECONDS = 2
_CONNECTIONS = 70  # one for each result that is being fetched, and a few more
_DEPTH = 8  # an adaptive cluster grows only while its workers have some seconds of tasks each
_TLS_KEYS = "distributed.comm.tls.ca-file, .client.cert and .client.key"


@contextmanager
def client_pool(client: Client, demand: Demand) -> Iterator[Pool]:
    """The user's own client, which stays open."""
    if not isinstance(client, Client) or client.asynchronous or not dask_private.is_running(client):
        raise InputError("client must be a running, synchronous dask.distributed.Client")
    check_timeouts()
    allow_files(_CONNECTIONS, "a scheduler", "raise that limit")
    yield Pool(client, depth=_DEPTH)


@contextmanager
def scheduler_pool(address: str, demand: Demand) -> Iterator[Pool]:
    """A client of the scheduler at `address`. For tls://, Dask's configuration names the keys."""
    check_timeouts()
    allow_files(_CONNECTIONS, "a scheduler", "raise that limit")
    default = dask.config.get(TCP, config=dask.config.merge(*dask.config.defaults))
    with (
        quiet_logs(),
        dask.config.set({TCP: "12s"} if dask.config.get(TCP) == default else {}),
        closing_within(_CLOSE_SECONDS, _connect(address)) as client,
    ):
        yield Pool(client, depth=_DEPTH)


def _connect(address: str) -> Client:
    scheme, place = _split(address)
    try:
        security = Security()
        context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot load the files that Dask's {_TLS_KEYS} name: {error}") from None
    if scheme != "tls" and security.require_encryption:
        raise InputError(f"Dask's {ENCRYPTION} is set, so the address must start with tls://")
    if scheme == "tls" and context is None:
        raise InputError(f"{address} needs a certificate: set {_TLS_KEYS} in Dask's configuration")
    try:
        with warnings.catch_warnings():  # the versions that matter are checked by the dispatcher
            warnings.simplefilter("ignore", VersionMismatchWarning)
            connect = partial(
                Client, address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False
            )
            return within(_CONNECT_SECONDS + 1, connect)  # Dask's own handshake has no deadline
    except Exception:
        raise InputError(
            f"cannot reach a scheduler at {address}: {_diagnosis(scheme, place)}"
        ) from None


def _split(address: str) -> tuple[str, tuple[str, int]]:
    with suppress(ValueError):
        scheme, rest = parse_address(address)
        host, port = parse_host_port(rest)
        if host and 0 < port < 2**16 and scheme not in ("http", "https"):
            return scheme, (host, port)
    raise InputError(
        f"{address!r} is not the address of a scheduler: write tcp://HOST:PORT or tls://HOST:PORT"
    )


def _diagnosis(scheme: str, place: tuple[str, int]) -> str:
    """Dask reports nearly every failure to connect as a timeout."""
    try:
        socket.create_connection(place, timeout=1).close()
    except OSError as error:
        return f"{error.strerror or 'no answer'}. Check the address, and that it is running"
    advice = "it is not the dashboard's, and that it needs no tls://"
    if scheme == "tls":
        advice = "it uses TLS, and that it trusts this certificate"
    return f"the port is open. Check that {advice}. Or is the scheduler frozen?"
