"""All that we take from Ray's private names. Import Ray only once its settings are in place."""

import logging
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock


def init(address: str, **options: Any) -> Any:
    import ray

    # For any other kind of job, a file in the current folder can shadow a module on the workers.
    job = ray.job_config.JobConfig(_client_job=True)
    return ray.init(address, job_config=job, logging_level=logging.ERROR, **options)


def start_private(folder: str, memory: int, host: str | None = None, **options: Any) -> str:
    """A Ray of our own that keeps its files in `folder`, and asks nothing of the network.

    Other nodes may join it through `host`, at the address that this returns.
    """
    # Even with no dashboard, the API server would post a usage record, and ask cloud metadata
    # addresses where it runs.
    options |= {"_node_ip_address": host} if host else {}
    with mock.patch("ray._private.node.Node.start_api_server"):
        context = init(
            "local", include_dashboard=False, _temp_dir=folder, _memory=memory, **options
        )
    return context.address_info["gcs_address"]


def container_cores() -> int:
    from ray._private.utils import get_num_cpus

    return max(1, int(get_num_cpus()))


def on_loopback() -> AbstractContextManager[Any]:
    """Ray reads this setting once, and a user's script may have imported it before us."""
    return mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)


def head_address(address: str) -> str:
    """The host:port that `address`, which may be "auto", stands for."""
    from ray._private.services import canonicalize_bootstrap_address_or_die

    return canonicalize_bootstrap_address_or_die(address)
