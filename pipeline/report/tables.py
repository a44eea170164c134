"""The summary as text, for the page and the terminal."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import rich.box
import rich.console
import rich.table
from rich.text import Text

from pipeline.metrics.intervals import Interval
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import column
from pipeline.report.figures.canvas import with_unit
from pipeline.report.page import Table
from pipeline.store.schema import Status

BLANK = "–"


def number(value: float, digits: int = 3) -> str:
    if not np.isfinite(value):
        return BLANK if np.isnan(value) else str(value).replace("inf", "∞")
    return (
        f"{value:.0f}"
        if 10 ** (digits - 1) <= abs(value) < 1e6
        else f"{value:#.{digits}g}".rstrip(".")
    )


def with_interval(found: Interval, digits: int = 3) -> str:
    value, low, high = (number(x, digits) if x else "0" for x in found)
    return f"{value} [{low}, {high}]" if found.low < found.high else value


def _cells(rows: pd.DataFrame, name: str, digits: int = 3) -> list[str]:
    """A column of the summary, with its intervals if it has any."""
    values = rows.reindex(columns=[name, f"{name}_low", f"{name}_high"]).to_numpy(float)
    return [with_interval(Interval(*row), digits) for row in values]


def _table(
    caption: str, rows: pd.DataFrame, columns: dict[str, Iterable], keys: Iterable[str] = ()
) -> Table:
    """Every table starts with who was run, and how many of its runs failed or were lost."""
    start = {key: rows[key] for key in keys} | {
        "Filter": rows["filter"],
        "Particles": rows["particles"],
        "Failed": rows["failed"],
        "Lost": rows["lost"],
    }
    text = {name: list(map(str, cells)) for name, cells in (start | columns).items()}
    filled = {name: cells for name, cells in text.items() if set(cells) - {BLANK} or name in start}
    return Table(caption, pd.DataFrame(filled))


def overview(summary: pd.DataFrame, labels: dict[str, str], keys: Iterable[str] = ()) -> Table:
    rows = summary.query("applicable")
    errors = {label: _cells(rows, column(group, "rmse")) for group, label in labels.items()}
    fit = {"ANEES": _cells(rows, "anees")}
    if rows["anees"].isna().all():
        fit = {"Log-likelihood": _cells(rows, "log_likelihood", 5)}
    cost = {"Ψ (%)": map(number, rows["psi"]), "CPU a run (s)": map(number, rows["seconds"])}
    caption = "Averages over the finished runs, lost ones included, with 95 % intervals."
    return _table(caption, rows, {**errors, **fit, **cost}, keys)


def accuracy(summary: pd.DataFrame, group: str, unit: str) -> Table:
    rows = summary.query("applicable")
    titles = {
        "rmse": "RMSE",
        "rmse_tracked": "Without lost runs",
        "median_error": "Median run",
        "bias": "Bias",
        "rmse_vs_exact": "From the exact mean",
        "rmse_bound": "Cramér-Rao bound",
        "rmse_slope": "Slope",
    }
    columns = {title: _cells(rows, column(group, name)) for name, title in titles.items()}
    distinct = {
        title: cells
        for title, cells in columns.items()
        if title == "RMSE" or cells != columns["RMSE"]
    }
    return _table(f"Errors in {with_unit(group, unit)}, over all steps.", rows, {**distinct})


def consistency(summary: pd.DataFrame) -> Table:
    rows = summary.query("applicable")
    columns: dict[str, Iterable] = {"ANEES": _cells(rows, "anees")}
    if rows["lost"].any():
        columns["Without lost runs"] = _cells(rows, "anees_tracked")
    columns |= {
        "ANIS": _cells(rows, "anis"),
        "Log-likelihood": _cells(rows, "log_likelihood", 5),
        "Less the exact one": _cells(rows, "log_likelihood_vs_exact"),
    }
    return _table(
        "ANEES and ANIS are 1 for a consistent filter, and larger for an overconfident one.",
        rows,
        columns,
    )


def reliability(summary: pd.DataFrame) -> Table:
    rows = summary.query("applicable")
    percent = 100 * rows.filter(like="_rate")
    columns: dict[str, Iterable] = {
        "Finished": rows["finished"],
        "Failed (%)": _cells(percent, "failed_rate", 2),
        "Lost (%)": _cells(percent, "lost_rate", 2),
        "Either (%)": _cells(percent, "failed_or_lost_rate", 2),
        "Fallback steps": rows["fallback_steps"],
    }
    return _table(
        "Rates with exact 95 % intervals. Fallback steps are summed over all runs.", rows, columns
    )


def troubles(study: ScoredStudy, statuses: Iterable[Status]) -> Table | None:
    """The runs that ended with one of these statuses, and why the first of them did."""
    rows = []
    for (name, count, status), trouble in sorted(study.troubles.items()):
        if status in statuses:
            reason = study.results["reason"].sel(
                filter=name, particles=count, run=trouble.first_run
            )
            rows.append(
                [
                    name,
                    count,
                    status.name.lower().replace("_", " "),
                    trouble.runs,
                    trouble.first_run,
                    reason.item(),
                ]
            )
    cells = pd.DataFrame(
        rows, columns=["Filter", "Particles", "Status", "Runs", "First run", "Its reason"]
    )
    return Table("Every run's reason is in results.nc.", cells.map(str)) if rows else None


def comparison(pairs: pd.DataFrame, filters: list[str], runs: int) -> Table:
    """The verdicts of one group and particle count, as a matrix."""
    first, text = pairs.iloc[0], {}
    for pair, ratio in zip(pairs.itertuples(), _cells(pairs, "rmse_ratio"), strict=True):
        shared = f"\non {pair.shared_runs} runs" if pair.shared_runs != runs else ""
        text[pair.filter, pair.rival] = f"{pair.verdict}\n{ratio}{shared}"
    rows = [[name, *(text.get((name, rival), "") for rival in filters)] for name in filters]
    caption = (
        f"Errors in {first['group']} with {first['particles']} particles: "
        "the row's RMSE ÷ the column's, on the runs that both finished."
    )
    return Table(caption, pd.DataFrame(rows, columns=["", *(f"against {f}" for f in filters)]))


def show(table: Table, warnings: Iterable[str] = ()) -> None:
    """Print a table, never so narrow that a number is cut short."""
    grid = rich.table.Table(
        box=rich.box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in table.cells.columns:
        grid.add_column(Text(heading), overflow="fold")
    for row in table.cells.values:
        grid.add_row(*map(Text, row))
    console = rich.console.Console()
    console.width = max(console.width, 100) if console.is_terminal else 200
    console.print(grid, *(Text(warning, "yellow") for warning in warnings), sep="\n")
