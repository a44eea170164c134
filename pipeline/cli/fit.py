"""`spf fit`: estimates a scenario's options from its recorded measurements."""

import ast
import math
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import scipy.stats

import spf
from pipeline.cli.commands import _resumable
from pipeline.config.filters import build_recipes
from pipeline.config.scenarios import build_scenario, data_files, scenario_maker, table_for
from pipeline.config.schema import Settings, StudyConfig
from pipeline.recording.accuracy import stated_in, with_stated_accuracy
from pipeline.study.run import dated_folder
from pipeline.system.errors import StudyError, UserError, blaming, unknown
from pipeline.system.progress import console, progress_bar
from spf.base.annotations import signature_of
from spf.fitting.mcmc.diagnostics import summary


def fit_options(config: StudyConfig, arguments: Namespace, command: list[str]) -> None:
    """Fits the options, and prints their values and the `command` for a study with them."""
    if arguments.free and arguments.prior:
        raise UserError("give --free for the likeliest values or --prior for draws, but not both")
    scenario, _ = build_scenario(config)
    if scenario.observations is None:
        raise UserError("there are no measurements to fit to: give data=FILE")
    with scenario_maker(config.scenario) as (make, _), warnings.catch_warnings():
        warnings.simplefilter("ignore", spf.FilterWarning)  # the notes are printed
        given = table_for(make, config, data_files(config))
        stated = stated_in(scenario.model)
        problem = {
            "build": partial(_build_model, make, config.scenario.options | given, stated),
            "observations": scenario.observations,
            "times": scenario.times,
            "inputs": scenario.inputs,
            "filter": _only_filter(config),
            "rng": config.seed,
            "starts": arguments.starts,
        }
        with blaming("the fit"):
            find = _infer if arguments.prior else _fit
            values, is_converged = find(problem, _defaults(make), config, arguments)
    fitted = {f"scenario.options.{name}": value for name, value in values.items()}
    kept = [word for word in command if word.lstrip("+").partition("=")[0] not in fitted]
    line = shlex.join(["spf", "run", *kept, *(f"{key}={v:.10g}" for key, v in fitted.items())])
    print(f"\nTo run a study with these values:\n  {line}")
    if not is_converged:
        raise StudyError("it has not converged, so do not rely on these values")


def _fit(
    problem: Settings, defaults: Settings, config: StudyConfig, arguments: Namespace
) -> tuple[dict[str, float], bool]:
    """Returns the maximum-likelihood values, and whether the fit converged."""
    bounds, options = dict(map(_parse_free, arguments.free)), defaults | config.scenario.options
    given = [
        name
        for name, value in config.scenario.options.items()
        if type(value) is float or (type(value) is int and type(defaults.get(name)) is float)
    ]
    names = list(bounds) or given or [k for k, value in options.items() if type(value) is float]
    if not names:
        raise UserError("the scenario has no option that is a decimal: name one with --free NAME")
    for name in names:
        if name not in options:
            raise unknown("option", name, options)
        if isinstance(options[name], bool) or not isinstance(options[name], Real):
            raise UserError(f"{name} needs a number to start from: give scenario.options.{name}=…")
    console.print(f"Fitting {', '.join(names)} with {problem['filter'] or 'SPF-X'}.")
    start, build = {name: options[name] for name in names}, problem.pop("build")
    with progress_bar(None, 0) as advance:

        def counted(**values: float) -> spf.Model:
            advance(1)
            return build(**values)

        found = spf.fit(counted, **problem, start=start, bounds=bounds)
    print(found)
    return found.parameters, found.converged


def _infer(
    problem: Settings, defaults: Settings, config: StudyConfig, arguments: Namespace
) -> tuple[dict[str, float], bool]:
    """Returns the posterior medians, and whether the chains converged."""
    priors, options = dict(map(_parse_prior, arguments.prior)), defaults | config.scenario.options
    for name in priors.keys() - options.keys():
        raise unknown("option", name, options)
    path = arguments.save or dated_folder() / "draws.nc"
    command = arguments.argv + ([] if arguments.save else ["--save", str(path)])
    console.print(f"If this is stopped, resume it with:\n  {shlex.join(['spf', *command])}")
    counts = {name: getattr(arguments, name) for name in ("draws", "chains", "warmup")}
    with _resumable(command):
        draws = spf.infer(
            **problem, priors=priors, **counts, executor=config.written_out()["executor"], save=path
        )
    table = [] if sys.stdout.isatty() else [summary(draws)]  # a terminal has shown it
    print(*table, *draws.attrs["notes"].splitlines(), f"Draws: {path}", sep="\n")
    return {name: float(draws[name].median()) for name in priors}, bool(draws.attrs["converged"])


def _build_model(
    make: Callable[..., spf.Scenario],
    options: Settings,
    stated: list[str],
    /,
    **values: float,
) -> spf.Model:
    return with_stated_accuracy(make(**options | values).model, stated)


def _defaults(make: Callable[..., Any]) -> Settings:
    parameters = signature_of(make).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _only_filter(config: StudyConfig) -> spf.Filter | None:
    """The study's filter, if it has just one, with the most particles that the study gives it."""
    if len(config.filters) > 1:
        return None
    ((name, recipe),) = build_recipes(config).items()
    with blaming(f"filter {name}"):
        return recipe.build(max(recipe.counts(config.particles)))


def _parse_free(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    try:
        low, high = (limits or ":").split(":")
        return name, (float(low or -math.inf), float(high or math.inf))
    except ValueError:
        raise UserError(f"--free takes NAME or NAME=LOW:HIGH, as in q=0:, not {text}") from None


def _parse_prior(text: str) -> tuple[str, Any]:
    """Parses NAME=FAMILY(NUMBERS) without running any of it as code."""
    name, _, written = text.partition("=")
    try:
        match ast.parse(written.strip(), mode="eval").body:
            case ast.Call(ast.Name(family), numbers, named) if isinstance(
                make := getattr(scipy.stats, family, None), scipy.stats.rv_continuous
            ):
                keywords = {str(each.arg): float(ast.literal_eval(each.value)) for each in named}
                return name, make(*(float(ast.literal_eval(each)) for each in numbers), **keywords)
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        pass
    raise UserError(f"--prior takes a distribution of scipy.stats, as in 'a=norm(7,2)', not {text}")
