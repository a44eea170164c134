"""All that we take from Ray's private names. Import Ray only once its settings are in place."""

import logging
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock


def init(address: str, **options: Any) -> None:
    import ray

    # For any other kind of job, a file in the current folder can shadow a module on the workers.
    job = ray.job_config.JobConfig(_client_job=True)
    ray.init(address, job_config=job, logging_level=logging.ERROR, **options)


def start_private(folder: str, **options: Any) -> None:
    """A Ray of our own that keeps its files in `folder`, and asks nothing of the network."""
    # Even with no dashboard, the API server would ask cloud metadata addresses where it runs.
    with mock.patch("ray._private.node.Node.start_api_server"):
        init("local", include_dashboard=False, _temp_dir=folder, **options)


def on_loopback() -> AbstractContextManager[Any]:
    """Ray reads this setting once, and a user's script may have imported it before us."""
    return mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)


def head_address(address: str) -> str:
    """The host:port that `address`, which may be "auto", stands for."""
    from ray._private.services import canonicalize_bootstrap_address_or_die

    return canonicalize_bootstrap_address_or_die(address)
