"""The `spf` command.

This module parses the arguments and turns errors into exit statuses. It imports little, so that
`--help` is quick. `commands` has a function for each subcommand, and `fit`, `replay` and `starter`
do the work of `spf fit`, `spf replay` and `spf new`.
"""

import argparse
import errno
import os
import signal
import sys
from pathlib import Path
from typing import Any

from pipeline.system.errors import StudyError, UserError, WorkerError
from pipeline.system.garbage import collect_seldom
from pipeline.system.threads import use_one_thread
from pipeline.system.versions import PROJECT, versions

_RUN_EXAMPLES = """\
examples:
  spf run
  spf run scenario=orbit filters=[spf2,bpf] particles=[100,1000] runs=200 seed=1 out=outputs/demo
  spf run scenario=glint filters=[spfx,bpf,ukf] particles=auto runs=auto
  spf run scenario=file scenario.path=pendulum.py data=swing.csv runs=1
  spf run study.yaml executor=cluster executor.address=auto
  spf run -m scenario=range_angle filters=[spf2] filters.spf2.order=2,4,6

`spf list` names the scenarios and filters, and `spf run --cfg job` shows every setting.
Repeat a command with the same out to resume it.
"""
_FIT_EXAMPLES = """\
examples:
  spf fit scenario.path=river.py data=flow.csv --free q=0: --free r=0: filters=[ekf]
  spf fit study.yaml data=flow.csv --prior 'q=lognorm(2,scale=1000)' --prior 'r=uniform(0,1e5)'

Without --free, it fits the scenario.options that are given as decimals, or else all whose
defaults are. It uses the study's filter if there is just one, and else chooses.
Repeat a command with the same --save to resume its draws.
"""


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0 for success, 2 for a mistake in the input, 1 for any other failure, and 128 plus the
    signal's number if it was stopped.
    """
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    use_one_thread()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal can show Ψ
    stopped_by = signal.SIGINT

    def terminate(*_: object) -> None:
        nonlocal stopped_by
        stopped_by = signal.SIGTERM
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, terminate)
    collect_seldom()
    try:
        from pipeline.cli import commands

        getattr(commands, arguments.handler)(arguments)
        sys.stdout.flush()  # here, where a failure can still be explained
    except UserError as error:
        return _print_error(f"spf: {error}", error, 2)
    except (StudyError, WorkerError) as error:
        return _print_error(f"spf: {error}", error, 1)
    except KeyboardInterrupt as interruption:
        return _print_error("spf: stopped.", interruption, 128 + stopped_by)
    except BrokenPipeError:  # the reader has left, as `head` does
        _discard_output()
        return 1
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        _discard_output()
        return _print_error(f"spf: cannot write its output: {error.strerror}", error, 1)
    return 0


def _discard_output() -> None:
    """Redirect standard output, which Python would fail to flush again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _print_error(message: str, error: BaseException, status: int) -> int:
    advice = [] if isinstance(error, UserError) else getattr(error, "__notes__", [])
    print(message, *advice, sep="\n", file=sys.stderr)
    return status


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="spf", description="Compare the Scout Particle Filter and others by Monte Carlo."
    )
    version: Any = {"action": "version", "version": versions((PROJECT,))[PROJECT]}
    parser.add_argument("--version", **version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, examples: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, epilog=examples)
        sub.formatter_class = argparse.RawDescriptionHelpFormatter
        sub.set_defaults(handler=f"spf_{name}", argv=argv)
        return sub

    run = command("run", "run or resume a study, and write its report", _RUN_EXAMPLES)
    run.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="settings, or a study.yaml")
    _add_hydra_flags(run, version)

    report = command("report", "write a report from stored results")
    report.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a study or a sweep")
    report.add_argument("--out", type=Path, metavar="DIR", help="default: DIR, if there is one")
    report.add_argument("--lost-quantile", type=float, metavar="Q", help="replaces lost.quantile")
    report.add_argument("--lost-error", type=float, metavar="E", help="replaces lost.error")
    report.add_argument("--burn-in", type=int, metavar="K", help="replaces burn_in")

    replay = command("replay", "run one stored run again in the foreground, and draw it")
    replay.add_argument("folder", type=Path, metavar="DIR", help="a study")
    replay.add_argument("--filter", required=True, metavar="NAME")
    replay.add_argument("--run", required=True, type=int, metavar="K", help="counted from 0")
    replay.add_argument("--particles", type=int, metavar="N", help="if it ran with several counts")

    fit = command("fit", "fit a scenario's options to recorded measurements", _FIT_EXAMPLES)
    _add_fit_flags(fit)

    reproduce = command("reproduce", "run the paper's five studies, and judge its claims")
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="default: a dated folder")
    reproduce.add_argument("--quick", action="store_true", help="fewer runs")
    reproduce.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="for every study")

    command("list", "list the scenarios, filters, executors and experiments")
    new = command("new", "write a working study to start from")
    new.add_argument("folder", type=Path, metavar="DIR")

    if not argv or argv[0] not in commands.choices:
        return parser.parse_args(argv or ["--help"])
    return commands.choices[argv[0]].parse_intermixed_args(argv[1:])  # flags among the settings


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.set_defaults(config_path=None, config_dir=None, config_name=None)
    fit.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for `spf run`")
    many: Any = {"action": "append", "default": []}
    fit.add_argument("--free", **many, metavar="NAME[=LOW:HIGH]", help="an option to fit")
    fit.add_argument("--prior", **many, metavar="NAME=PRIOR", help="draw from the posterior")
    fit.add_argument(
        "--draws", type=int, default=1000, metavar="N", help="per chain; default: 1000"
    )
    fit.add_argument("--chains", type=int, default=2, metavar="N", help="default: 2")
    fit.add_argument("--warmup", type=int, metavar="N", help="steps before a chain's first draw")
    fit.add_argument(
        "--starts",
        type=int,
        default=6,
        metavar="N",
        help="starting points of the search; default: 6",
    )
    fit.add_argument(
        "--save", type=Path, metavar="FILE", help="keep the draws there, or resume them"
    )


def _add_hydra_flags(run: argparse.ArgumentParser, version: dict[str, Any]) -> None:
    flags = run.add_argument_group("Hydra's flags")
    mode = flags.add_mutually_exclusive_group()
    mode.add_argument("--run", "-r", action="store_true", help="run one study (the default)")
    mode.add_argument("--multirun", "-m", action="store_true", help="sweep over key=a,b,c")
    mode.add_argument("--cfg", "-c", choices=["job", "hydra", "all"], help="show the config")
    topics = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
    mode.add_argument(
        "--info", "-i", nargs="?", const="all", choices=topics, help="show its origin"
    )
    flags.add_argument("--package", "-p", metavar="KEY", help="with --cfg, show this part alone")
    flags.add_argument("--resolve", action="store_true", help="accepted: --cfg always resolves")
    flags.add_argument("--config-dir", "-cd", type=Path, metavar="DIR", help="more config groups")
    flags.add_argument("--config-path", "-cp", type=Path, metavar="DIR", help="use DIR/config.yaml")
    flags.add_argument("--config-name", "-cn", metavar="NAME", help="use NAME.yaml, from DIR")
    flags.add_argument("--hydra-help", action="help", help="show this help")
    flags.add_argument("--version", **version)
