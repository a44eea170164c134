"""All that we take from Hydra's private modules. Its public API can neither sweep nor explain."""

from collections.abc import Sequence
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.types import Override


def config_loader(folders: Sequence[Path]) -> ConfigLoader:
    """A loader that searches these folders in order."""
    search_path = create_config_search_path(None)
    for folder in reversed(folders):
        search_path.prepend("spf", f"file://{folder.resolve()}")
    return ConfigLoaderImpl(search_path)


def combinations(sweeps: list[Override]) -> list[list[str]]:
    """The overrides of each job."""
    (jobs,) = BasicSweeper.split_arguments(sweeps, max_batch_size=None)
    return jobs


def show_info(loader: ConfigLoader, topic: str, name: str, overrides: list[str]) -> None:
    Hydra("spf", loader).show_info(topic, name, overrides)
