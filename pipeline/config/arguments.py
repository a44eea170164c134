"""The command line's key=value, in Hydra's grammar."""

import math

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep, ValueType
from hydra.errors import HydraException

from pipeline.config import catalogue
from pipeline.config.yaml_files import TEXT_KEY
from pipeline.system.errors import UserError

MOST_JOBS = 10_000
FILE_KEYS = [f"scenario.options.{key}" for keys in catalogue.FILE_OPTIONS.values() for key in keys]
NEED_FILES = "file", *catalogue.FILE_OPTIONS  # scenarios, which a glob passes over


def parse(argument: str, loader: ConfigLoader) -> Override:
    parser = OverridesParser.create(loader)
    key, equals, value = argument.partition("=")
    is_text = bool(TEXT_KEY.fullmatch(key.lstrip("+")))
    try:
        (override,) = parser.parse_overrides([argument])
    except HydraException as error:
        if not equals:
            raise UserError(f"expected key=value or a .yaml file, not '{argument}'") from None
        if not (is_text or key.endswith(("out", "data", "path", *FILE_KEYS))):
            raise UserError(f"cannot read {argument[:200]}: {str(error)[:400]}") from None
        return parser.parse_overrides([f"{key}={_quoted(value)}"])[0]  # as a name may need
    if override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        names = [str(name) for name in override.sweep_iterator()]
        if not (names := [name for name in names if key != "scenario" or name not in NEED_FILES]):
            raise UserError(f"{argument} matches nothing")
        value = f"choice({','.join(names)})"
    elif is_text and not set(value) & set("'\"({\\") and value not in ("", "null", "[]"):
        items = value.removeprefix("[").removesuffix("]") if value.startswith("[") else value
        quoted = ",".join(_quoted(item.strip()) for item in items.split(","))
        value = f"[{quoted}]" if value.startswith("[") else quoted
    else:
        return override
    return parser.parse_overrides([f"{key}={value}"])[0]


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def bounded(sweeps: list[Override]) -> list[Override]:
    """The same, if they make at least one job and not too many. No range is written out."""
    counts = list(map(_count, sweeps))
    for sweep, count in zip(sweeps, counts, strict=True):
        if count < 1:
            raise UserError(f"{sweep.input_line} has no values")
    if math.prod(counts) > MOST_JOBS:
        raise UserError(
            f"a sweep may have up to {MOST_JOBS:,} jobs, and this has {math.prod(counts):,.0f}. "
            "For more realizations, raise runs"
        )
    return sweeps


def _count(override: Override) -> float:
    if not isinstance(sweep := override.value(), RangeSweep):
        return len(list(override.sweep_iterator()))
    start, stop, step = (number or 0 for number in (sweep.start, sweep.stop, sweep.step))
    try:
        return math.ceil((stop - start) / step) if step else 0
    except (OverflowError, ValueError):
        return math.inf
