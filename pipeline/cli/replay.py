"""`spf replay`: one stored run again, with its flags and a figure."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spf
from pipeline.api.replay import Replay, replay
from pipeline.api.results import Results
from pipeline.report.files import file_name
from pipeline.store.outputs import Outputs
from pipeline.store.reading import folder_of
from pipeline.system.errors import StudyError, as_user_errors
from spf.base.flags import MEANINGS, Flag
from spf.base.reprs import format_count


def show_replay(path: Path, name: str, run: int, particles: int | None) -> None:
    """Replay the run and draw it. It is an error if the run does not have the stored bits."""
    folder = folder_of(path)
    with as_user_errors():
        results = Results.load(folder)
    with warnings.catch_warnings(action="ignore", category=spf.FilterWarning):
        again = replay(results.dataset, name, run, particles)
    print(f"Run {run} of {again.cell}: {format_count(len(again.track.times), 'step')}.")
    if again.failure:
        print(f"It failed at {again.failure}.")
    for flag in Flag:
        if (steps := np.flatnonzero(again.track.flags & flag) + 1).size:
            count = format_count(steps.size, "step")
            print(f"Flagged at {count}, from step {steps[0]} on: {MEANINGS[flag]}.")
    if len(again.track.times):
        print(f"Figure: {_draw(again, run, folder)}")
    if again.difference:
        raise StudyError(again.difference)
    print("It has the stored bits.")


def _draw(again: Replay, run: int, folder: Path) -> Path:
    name, particles = again.cell
    stem = "_".join([file_name(name), *([str(particles)] if particles else []), f"run{run}"])
    place = Path("replays", f"{stem}.png")
    plt.switch_backend("agg")
    figure = again.track.plot(again.truth[: len(again.track.times)])
    with Outputs(folder).drafts("replay") as drafts:
        (drafts / place).parent.mkdir()
        figure.savefig(drafts / place)
    plt.close(figure)
    return folder / place
