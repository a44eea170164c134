"""Runs tasks on Ray: a private one on loopback, or a cluster that is running already.

Ray reads environment variables when it is imported, so each function imports it after those are
set.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pipeline.config.schema import ExecutorConfig
from pipeline.executors import ray_internals
from pipeline.executors.base import Done, Fault, Workload
from pipeline.executors.reaper import scratch_folder
from pipeline.executors.worker import work
from pipeline.store import limits
from pipeline.store.schema import Status
from pipeline.system import resources
from pipeline.system.errors import StudyError, UserError, WorkerError
from pipeline.system.versions import PROJECT, identity
from pipeline.work.task import Task

_TASKS_PER_WORKER = 2  # one running and one waiting, so that no worker waits for the driver
_CONNECT_SECONDS = 5
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HTTP2_SETTINGS_FRAME = b"\x04"

RAY_ENVIRONMENT = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
_LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # despite its name, on Linux too


@contextmanager
def connected(settings: ExecutorConfig) -> Iterator["RayExecutor"]:
    """Start a private Ray or join a cluster, and leave it when the block ends."""
    local = settings.name == "local"
    os.environ.update(RAY_ENVIRONMENT | (_LOOPBACK_ONLY if local else {}))
    import ray

    if ray.is_initialized():  # by the user's own script, which is also the one to end it
        yield RayExecutor()
        return
    on_terminate = signal.getsignal(signal.SIGTERM)
    with (
        scratch_folder() if local else nullcontext() as scratch,
        ray_internals.on_loopback() if local else nullcontext(),
        ray_internals.own_token() if local else nullcontext(),
    ):
        try:
            if scratch:
                ray_internals.start_private(scratch, **node_resources(settings.workers))
            else:
                _join(settings.address)
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)  # Ray has installed its own handler
            yield RayExecutor()
        except ray.exceptions.RayError as error:
            raise StudyError(f"Ray itself has failed: {error}") from None
        finally:
            ray.shutdown()


def node_resources(workers: int | None = None) -> dict[str, Any]:
    """The cores and memory that this node offers. Ray by itself would ignore Slurm's limits."""
    memory = resources.memory()
    store = int(min(max(memory / 8, 80e6), 500e6))  # from Ray's minimum to ample for the shards
    cpus = workers or min(resources.cores(), ray_internals.container_cores())
    return {"num_cpus": cpus, "num_gpus": 0, "memory": memory - store, "object_store_memory": store}


def _join(address: str) -> None:
    import ray

    if "://" in address:
        raise UserError(f"executor.address must be auto or the head's host:port, not {address}")
    try:
        _check_reachable(ray_internals.head_address(address))
        ray_internals.init(address)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise UserError(f"cannot join a Ray cluster at {address}: {error}") from None


def _check_reachable(address: str) -> None:
    """Raise unless gRPC answers there. Ray itself would keep trying for many minutes."""
    host, _, port = address.rpartition(":")
    with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as head:
        if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
            head.sendall(_HTTP2_GREETING)
            if head.recv(9)[3:4] != _HTTP2_SETTINGS_FRAME:
                raise ConnectionError("something else listens there (Ray's usual port is 6379)")


class RayExecutor:
    """The `Executor` on a Ray that is connected."""

    def __init__(self) -> None:
        import ray

        self._ray = ray
        self._versions = identity()
        self._running: dict[Any, Task] = {}
        self._study: Workload | None = None
        self._counted = (0, -float("inf"))  # the number of workers, and when it was found

    def workers(self) -> int:
        count, when = self._counted
        if time.monotonic() - when > 1:  # nodes come and go
            count = max(1, int(self._ray.cluster_resources().get("CPU", 0)))
            self._counted = count, time.monotonic()
        return count

    def has_room(self) -> bool:
        return len(self._running) < _TASKS_PER_WORKER * self.workers()

    def submit(self, study: Workload, task: Task) -> None:
        if study is not self._study:
            self._set_study(study)
        handle = self._work.remote(self._runner, self._versions, task)
        self._running[handle] = task

    def collect(self) -> list[tuple[Task, Done | Fault]]:
        handles = list(self._running)
        ended, _ = self._ray.wait(handles, timeout=0.2)
        if ended:  # take all the others that have ended too
            ended, _ = self._ray.wait(handles, num_returns=len(handles), timeout=0)
        return [(self._running.pop(handle), self._outcome(handle)) for handle in ended]

    def cancel(self) -> None:
        for handle in self._running:
            self._ray.cancel(handle)
        self._running = {}

    def _set_study(self, study: Workload) -> None:
        """Send a study's runner to the cluster, once for all its tasks."""
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        sizes = [node.get("memory", 0) for node in nodes if node.get("CPU")]
        if sizes:  # an autoscaling cluster may have no workers yet
            limits.check_memory(study.layout, max(sizes))
        self._study, self._runner = study, self._ray.put(study.packed_runner)
        # Ray starts no more tasks on a node than fit its memory. The scheduler does the retrying.
        self._work = self._ray.remote(memory=limits.worker_bytes(study.layout), max_retries=0)(work)

    def _outcome(self, handle: Any) -> Done | Fault:
        errors = self._ray.exceptions
        try:
            outcome = self._ray.get(handle)
        except errors.RayError as error:
            # `work` catches its own errors. So one with a cause means that the node could not
            # unpickle the task, or that this process cannot unpickle the node's answer.
            cause = None
            if isinstance(error, errors.RayTaskError):
                cause = error.cause
            elif isinstance(error, errors.RaySystemError):
                cause = error.client_exc
            if isinstance(cause, MemoryError):
                return Fault(Status.CRASHED, "it ran out of memory")
            if isinstance(cause, Exception) and not isinstance(cause, errors.ObjectLostError):
                raise UserError(
                    f"a node cannot run this study: install the same version of {PROJECT} on "
                    f"every node. It said: {str(error).strip().splitlines()[-1]}"
                ) from None
            return Fault(Status.CRASHED, f"its worker died ({type(error).__name__})")
        if isinstance(outcome, UserError | WorkerError):
            raise outcome
        return outcome
