"""What each subcommand of `spf` does. Each imports only what it needs, to start sooner."""

import math
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.config import catalogue
from pipeline.system.errors import StudyError, UserError, unknown

if TYPE_CHECKING:
    from pipeline.config.compose import Composer


def spf_run(arguments: Namespace) -> None:
    """Run or resume a study or a sweep, and write its report. With --cfg or --info, only print."""
    composer, overrides = _composer(arguments)
    if arguments.info:
        return composer.show_info(arguments.info, overrides)
    if arguments.cfg:
        return _show_config(composer, overrides, arguments.cfg, arguments.package)
    composed = composer.jobs(overrides, arguments.multirun)

    from pipeline.report.files import check_study_report, check_sweep_report
    from pipeline.study.run import assign_folders, run_jobs

    root, jobs = assign_folders(composed)
    if len(jobs) > 1:
        check_sweep_report(root, has_page=jobs[0].config.report)
    is_repeatable = composed[0].config.out and not composed[0].is_dated
    with _resumable(arguments.argv + ([] if is_repeatable else [f"out={root}"])):
        folders = run_jobs(jobs, check=check_study_report)
        for job, folder in zip(jobs, folders, strict=True):
            _report([folder], folder, figures=job.config.report)
        if len(jobs) > 1:
            _report(folders, root, figures=jobs[0].config.report)
    return None


def spf_report(arguments: Namespace) -> None:
    """Write one report from the stored results of one or more studies."""
    from pipeline.store.reading import folder_of, study_folders

    quantile, error = arguments.lost_quantile, arguments.lost_error
    if quantile is not None and not 0 < quantile < 1:
        raise UserError(f"--lost-quantile must be between 0 and 1, not {quantile}")
    if error is not None and not 0 < error < math.inf:
        raise UserError(f"--lost-error must be a positive number, not {error}")
    given = [folder_of(path) for path in arguments.folders]
    folders = [folder for path in given for folder in study_folders(path)]
    out = arguments.out or (given[0] if len(given) == 1 else _dated_folder())
    _report(folders, out, lost_quantile=quantile, lost_error=error, burn_in=arguments.burn_in)


def spf_replay(arguments: Namespace) -> None:
    from pipeline.cli.replay import show_replay

    show_replay(arguments.folder, arguments.filter, arguments.run, arguments.particles)


def spf_fit(arguments: Namespace) -> None:
    composer, overrides = _composer(arguments)
    job, *others = composer.jobs(overrides)
    if others:
        raise UserError("a fit takes one study, and not a sweep")

    from pipeline.cli.fit import fit_options

    fit_options(job.config, arguments, arguments.overrides)


def spf_reproduce(arguments: Namespace) -> None:
    from pipeline.paper import reproduce

    out = arguments.out or _dated_folder()
    with _resumable(arguments.argv + ([] if arguments.out else ["--out", str(out)])):
        print(f"Report: {reproduce(out, arguments.quick, arguments.overrides)}")


def spf_list(_: Namespace) -> None:
    for group in catalogue.GROUPS:
        print(f"{group}=")
        for name in catalogue.names(group):
            print(f"  {name:<20}{catalogue.describe(group, name)}")


def spf_new(arguments: Namespace) -> None:
    from pipeline.cli.starter import create

    create(arguments.folder)


def _report(folders: list[Path], out: Path, **options: Any) -> None:
    from pipeline.report.writing import write_report

    write_report(folders, out, **options)


def _dated_folder() -> Path:
    from pipeline.study.run import dated_folder

    return dated_folder()


@contextmanager
def _resumable(argv: list[str]) -> Iterator[None]:
    """If the block is stopped, add to its error the command that resumes it."""
    try:
        yield
    except (KeyboardInterrupt, StudyError) as error:
        argv = [argument for argument in argv if not argument.lstrip("+").startswith("redo=")]
        error.add_note(f"Finished work is kept. To resume:\n  {shlex.join(['spf', *argv])}")
        raise


def _composer(arguments: Namespace) -> tuple["Composer", list[str]]:
    """The composer for the study file and folders named, and the other arguments."""
    from pipeline.config.compose import Composer

    def is_study_file(argument: str) -> bool:
        return argument.endswith((".yaml", ".yml")) and (
            "=" not in argument or Path(argument).is_file()
        )

    files = [Path(argument) for argument in arguments.overrides if is_study_file(argument)]
    folders = [folder for folder in (arguments.config_path, arguments.config_dir) if folder]
    if name := arguments.config_name or (arguments.config_path and "config"):
        name = name if name.endswith((".yaml", ".yml")) else f"{name}.yaml"
        candidates = [folder / name for folder in (*folders, Path(), catalogue.CONF)]
        found = [path for path in candidates if path.is_file()]
        files += found[:1] or (candidates[:1] if arguments.config_name else [])
    if len(files) > 1:
        raise UserError(f"give one study file, not {' and '.join(map(str, files))}")
    overrides = [argument for argument in arguments.overrides if not is_study_file(argument)]
    return Composer(files[0] if files else None, folders), overrides


def _show_config(composer: "Composer", overrides: list[str], part: str, key: str | None) -> None:
    """Print the config for --cfg: the `part` "job", "hydra" or "all", or only one key of it."""
    from pipeline.config.filters import build_recipes
    from pipeline.store.yaml_writer import as_yaml, escaped

    config = composer.jobs(overrides)[0].config
    shown: Any = {}
    if part != "job":
        shown["hydra"] = composer.hydra_settings(overrides)
    if part != "hydra":
        recipes = build_recipes(config).items()
        filters = {name: recipe.written_out(config.particles) for name, recipe in recipes}
        shown |= escaped(replace(config, filters=filters).written_out())
    for name in key.split(".") if key else ():
        if not isinstance(shown, dict) or name not in shown:
            raise unknown("key", name, shown if isinstance(shown, dict) else ())
        shown = shown[name]
    print(as_yaml(shown).removesuffix("...\n"), end="")
