"""The only user of Hydra's private modules. Its public API can neither sweep nor show --info."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf


def config_loader(folders: Sequence[Path]) -> ConfigLoader:
    """A loader that searches these folders in order."""
    search_path = create_config_search_path(None)
    for folder in reversed(folders):
        search_path.prepend("spf", f"file://{folder.resolve()}")
    return ConfigLoaderImpl(search_path)


@contextmanager
def checking_files(check: Callable[[str, str], None], length: int) -> Iterator[None]:
    """Pass each YAML file's first `length` characters and name to `check` before Hydra loads it."""
    load = OmegaConf.load

    def checked(file: Any) -> Any:
        if hasattr(file, "read"):
            check(file.read(length), str(getattr(file, "name", "a config")))
            file.seek(0)
        return load(file)

    with mock.patch.object(OmegaConf, "load", checked):
        yield


@contextmanager
def hydra_resolvers(composed: DictConfig) -> Iterator[None]:
    """Make `${now:...}` and `${hydra:...}` resolve as they do under `hydra.main`."""
    if not OmegaConf.has_resolver("now"):
        setup_globals()
    before = HydraConfig.instance().cfg
    OmegaConf.set_readonly(composed.hydra, False)
    composed.hydra.job.name = composed.hydra.job.name.replace("UNKNOWN_NAME", "spf")
    HydraConfig.instance().set_config(composed)
    try:
        yield
    finally:
        HydraConfig.instance().cfg = before


def combinations(sweeps: list[Override]) -> list[list[str]]:
    """The overrides of each job: the Cartesian product of the sweeps."""
    (jobs,) = BasicSweeper.split_arguments(sweeps, max_batch_size=None)
    return jobs


def show_info(loader: ConfigLoader, topic: str, name: str, overrides: list[str]) -> None:
    Hydra("spf", loader).show_info(topic, name, overrides)
