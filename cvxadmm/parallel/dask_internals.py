"""All that relies on names which Dask does not make public."""

from distributed import Actor, Client, LocalCluster
from distributed.core import PooledRPCCall


class DirectActor(Actor):
    """A handle that skips the scheduler, as all do for `Client(direct_to_workers=True)`."""

    @property
    def _worker_rpc(self) -> PooledRPCCall:
        return self._client.rpc(self._address)


def actor_handle(client: Client, kind: type, address: str, key: str) -> Actor:
    """A handle on a running actor, which skips the scheduler if the cluster is on this machine."""
    direct = isinstance(client.cluster, LocalCluster) and client.direct_to_workers is None
    with client.as_current():  # else the handle binds to the default client
        return (DirectActor if direct else Actor)(kind, address, key)
