"""`spf new`: copies a small working study into a folder."""

import os
import shlex
from pathlib import Path

from pipeline.system.errors import UserError

TEMPLATE = Path(__file__).with_name("template")
FILES = {
    "study.yaml": "what to compare, and how many runs",
    "problem.py": "the model: replace it with yours",
    "my_filter.py": "a filter of your own",
    "measurements.csv": "a table in the form that data= reads",
}


def create(folder: Path) -> None:
    """Write the study, and say how to run it. No file is ever replaced."""
    try:
        if taken := [name for name in FILES if os.path.lexists(folder / name)]:
            raise UserError(f"{folder} already has {', '.join(taken)}: name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            with (folder / name).open("xb") as file:
                file.write((TEMPLATE / name).read_bytes())
    except OSError as error:
        raise UserError(f"cannot write a study in {folder}: {error.strerror}") from None
    for name, purpose in FILES.items():
        print(f"  {name:<20}{purpose}")
    print(
        "To run it:",
        f"cd {shlex.quote(str(folder))}",
        "spf run study.yaml",
        "spf run study.yaml data=measurements.csv runs=1",
        sep="\n  ",
    )
