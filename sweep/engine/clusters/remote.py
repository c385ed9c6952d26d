"""Use a Dask cluster that someone else started, given its client or its scheduler's address.

`client_pool` and `scheduler_pool` yield a `Pool`, which is the driver's handle on a running
cluster. Both leave the cluster running. They take the `Demand`, which describes the work, only
because the driver gives it to every kind of cluster.
"""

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
    call_within,
    check_timeouts,
    closing_within,
    quiet_logs,
)
from sweep.errors import InputError

# The longest waits for a connection to the scheduler to open and to close.
_CONNECT_SECONDS = 5
_CLOSE_SECONDS = 2

# The driver needs a connection for each result that is being fetched, and a few more.
_CONNECTIONS = 70

# The tasks in flight for each thread. An adaptive cluster grows only while each of its workers has
# some seconds of tasks.
_DEPTH = 8

# The keys of Dask's configuration that name a client's files for TLS.
_TLS_KEYS = "distributed.comm.tls.ca-file, .client.cert and .client.key"


@contextmanager
def client_pool(client: Client, demand: Demand) -> Iterator[Pool]:
    """Yield a pool on the user's own client, which stays open afterwards."""
    if not isinstance(client, Client) or client.asynchronous or not dask_private.is_running(client):
        raise InputError("client must be a running, synchronous dask.distributed.Client")
    check_timeouts()
    allow_files(_CONNECTIONS, "a scheduler", "raise that limit")
    yield Pool(client, depth=_DEPTH)


@contextmanager
def scheduler_pool(address: str, demand: Demand) -> Iterator[Pool]:
    """Yield a pool on a new client of the scheduler at `address`, and close the client on leaving.

    For an address with tls://, Dask's configuration names the certificates and the key.
    """
    check_timeouts()
    allow_files(_CONNECTIONS, "a scheduler", "raise that limit")
    # Notice a dead connection sooner than Dask would, unless the user has chosen that timeout.
    default_timeout = dask.config.get(TCP, config=dask.config.merge(*dask.config.defaults))
    settings = {TCP: "12s"} if dask.config.get(TCP) == default_timeout else {}
    with (
        quiet_logs(),
        dask.config.set(settings),
        closing_within(_CLOSE_SECONDS, _connect(address)) as client,
    ):
        yield Pool(client, depth=_DEPTH)


def _connect(address: str) -> Client:
    """Return a client of the scheduler at `address`, or raise InputError with the likely cause."""
    scheme, host, port = _split_address(address)
    security = _load_security(address, scheme)
    connect = partial(
        Client, address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False
    )
    try:
        with warnings.catch_warnings():  # the dispatcher checks the versions that matter
            warnings.simplefilter("ignore", VersionMismatchWarning)
            return call_within(_CONNECT_SECONDS + 1, connect)  # Dask's handshake has no deadline
    except Exception:
        cause = _why_unreachable(scheme, host, port)
        raise InputError(f"cannot reach a scheduler at {address}: {cause}") from None


def _split_address(address: str) -> tuple[str, str, int]:
    """Return the scheme, host and port of a scheduler's address, or raise InputError."""
    with suppress(ValueError):
        scheme, location = parse_address(address)
        host, port = parse_host_port(location)
        if host and 0 < port < 2**16 and scheme not in ("http", "https"):
            return scheme, host, port
    raise InputError(
        f"{address!r} is not the address of a scheduler: write tcp://HOST:PORT or tls://HOST:PORT"
    )


def _load_security(address: str, scheme: str) -> Security:
    """Return Dask's configured TLS settings, or raise InputError unless they suit the address."""
    try:
        security = Security()
        ssl_context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot load the files that Dask's {_TLS_KEYS} name: {error}") from None
    if scheme != "tls" and security.require_encryption:
        raise InputError(f"Dask's {ENCRYPTION} is set, so the address must start with tls://")
    if scheme == "tls" and ssl_context is None:
        raise InputError(f"{address} needs a certificate: set {_TLS_KEYS} in Dask's configuration")
    return security


def _why_unreachable(scheme: str, host: str, port: int) -> str:
    """Try a bare connection to the port, and return advice that fits the outcome.

    Dask's own error is no help, since it reports nearly every failure to connect as a timeout.
    """
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError as error:
        return f"{error.strerror or 'no answer'}. Check the address, and that it is running"
    if scheme == "tls":
        advice = "it uses TLS, and that it trusts this certificate"
    else:
        advice = "it is not the dashboard's, and that it needs no tls://"
    return f"the port is open. Check that {advice}. Or is the scheduler frozen?"
