"""How ``engine.py`` hands its client to ``ClusterRunner``."""

from collections.abc import Callable

from distributed import Client


def Watch(client: Client, check_stop: Callable[[], None]) -> Client:
    return client
