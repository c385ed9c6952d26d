"""A cluster that someone else started."""

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

from sweep.engine.clusters import Demand, Pool, quiet_logs
from sweep.errors import InputError

_CONNECT_SECONDS = 5


@contextmanager
def client_pool(client: Client, demand: Demand) -> Iterator[Pool]:
    """The user's own client, which stays open."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError("client must be a running, synchronous dask.distributed.Client")
    yield Pool(client)


@contextmanager
def scheduler_pool(address: str, demand: Demand) -> Iterator[Pool]:
    """A client of the scheduler at `address`. For tls://, Dask's configuration names the keys."""
    with quiet_logs():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(f"cannot reach a scheduler at {address}: {error}") from None
        with client:
            yield Pool(client)
