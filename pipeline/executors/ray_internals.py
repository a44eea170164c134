"""The only user of Ray's private names. Each function imports Ray after its settings are made."""

import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest import mock

from pipeline.system.errors import StudyError


def init(address: str, **options: Any) -> Any:
    """Call `ray.init` so that workers do not import from the current folder."""
    import ray

    # For any other kind of job, a file in the current folder can shadow a module on the workers.
    job = ray.job_config.JobConfig(_client_job=True)
    return ray.init(address, job_config=job, logging_level=logging.ERROR, **options)


def start_private(folder: str, memory: int, host: str | None = None, **options: Any) -> str:
    """Start a Ray that keeps its files in `folder` and makes no outside requests.

    It returns the head's address. With `host`, other nodes may join it there.
    """
    # Even with no dashboard, the API server would post a usage record, and ask cloud metadata
    # addresses where it runs.
    options |= {"_node_ip_address": host} if host else {}
    try:
        with mock.patch("ray._private.node.Node.start_api_server"):
            context = init(
                "local", include_dashboard=False, _temp_dir=folder, _memory=memory, **options
            )
    except Exception as error:  # Ray raises a bare Exception for some of its time-outs
        raise StudyError(
            f"Ray did not start. The machine may be too busy, or {os.path.dirname(folder)} full: "
            f"try again, or use executor=inline, which needs no Ray.\nRay said: {error}"
        ) from None
    return context.address_info["gcs_address"]


@contextmanager
def own_token() -> Iterator[None]:
    """Make Ray require a new token, which only the processes started from here inherit.

    Ray would otherwise keep one in the home folder, which may be read-only.
    """
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    before = {name: os.environ[name] for name in token if name in os.environ}
    os.environ.update(token)
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        yield
    finally:  # this process may go on to join a cluster, with that cluster's token
        for name in token:
            del os.environ[name]
        os.environ.update(before)
        AuthenticationTokenLoader.instance().reset_cache()


def container_cores() -> int:
    """The number of cores that Ray detects, which allows for a container's quota."""
    from ray._private.utils import get_num_cpus

    return max(1, int(get_num_cpus()))


def on_loopback() -> AbstractContextManager[Any]:
    """Keep Ray on loopback, even if the user's script has imported it before our settings."""
    return mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)


def head_address(address: str) -> str:
    """The host:port that `address`, which may be "auto", stands for."""
    from ray._private.services import canonicalize_bootstrap_address_or_die

    return canonicalize_bootstrap_address_or_die(address)
