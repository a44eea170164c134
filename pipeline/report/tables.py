"""The report's tables, made from the summary's numbers."""

import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial

import pandas as pd
import xarray as xr

from pipeline.config.schema import is_from_python
from pipeline.metrics.intervals import Interval
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import column, interval_columns
from pipeline.metrics.verdict.criterion import CRPS, DISTANCE, LIKELIHOOD
from pipeline.metrics.verdict.ranking import TRUSTED_STANDINGS, Ranking
from pipeline.report.formatting import (
    BLANK,
    format_anees,
    format_anis,
    format_interval,
    format_number,
    format_seconds,
    with_unit,
)
from pipeline.report.page import TextTable
from pipeline.store.schema import Cell, Status
from spf.base.flags import MEANINGS
from spf.estimation.sensor_summary import summarise_sensors

MAX_GROUPS = 2  # in the main table
WORST_RUNS = 3  # of each filter
FROM_EXACT = "RMSE from the exact mean"
RELATIVE_SCORE_LABELS = {
    CRPS: "CRPS ÷ the reference's",
    DISTANCE: "Distance from the exact posterior, less the reference's (σ)",
    LIKELIHOOD: "Log-likelihood per step, below the reference's",
}
STANDING_LABELS = {"timid": "underconfident"}  # where the page differs from summary.csv

Columns = dict[str, Iterable]
_format_log_likelihood = partial(format_interval, digits=5)


def rmse_labels(study: ScoredStudy) -> dict[str, str]:
    """The label of each group's RMSE. An error that is not measured from the truth says so."""
    name = "RMSE" if study.has_truth else FROM_EXACT
    return {group: with_unit(f"{name}, {group}", unit) for group, unit in study.units.items()}


def shown_rows(summary: pd.DataFrame, keys: Sequence[str] = ()) -> pd.DataFrame:
    """The rows that apply, with a filter that has no particles once for each value of `keys`."""
    rows = summary.query("applicable")
    return rows[rows["has_particles"] | ~rows.duplicated([*keys, "filter"])]


def overview(summary: pd.DataFrame, labels: dict[str, str], keys: Sequence[str] = ()) -> TextTable:
    """The main table, in order of standing. `keys` are the settings that a sweep varied."""
    rows = _by_standing(shown_rows(summary, keys), keys)
    columns: Columns = {"Standing": rows["standing"].replace(STANDING_LABELS)}
    if rows["runs"].nunique() > 1:
        columns["Runs"] = rows["runs"].map("{:,}".format)
    for group, label in list(labels.items())[:MAX_GROUPS]:
        columns[label] = _cells(rows, column(group, "rmse"))
        columns[label.replace("RMSE", "CRPS", 1)] = map(format_number, rows[column(group, "crps")])
        columns[f"Smoothed {label}"] = _cells(rows, column(group, "smoothed_rmse"))
    columns["ANEES"] = _cells(rows, "anees", format_anees)
    if rows["anees"].isna().all():
        columns["Log-likelihood"] = _cells(rows, "log_likelihood", _format_log_likelihood)
        columns["ANIS"] = _cells(rows, "anis", format_anis)
    for name in "failed", "lost", "overconfident", "flagged_steps":
        if rows[name].any():
            columns[name.capitalize().replace("_", " ")] = rows[name]
    columns["Ψ (%)"] = map(format_number, rows["psi"])
    columns["CPU per run"] = map(format_seconds, rows["seconds"])
    caption = "Averages over the finished runs, lost ones included, with 95 % intervals."
    if "Runs" in columns:
        caption += " Rows with different runs differ by chance too: see the paired comparisons."
    if (is_compiled := rows["stepwise_seconds"].notna()).any() and not is_compiled.all():
        columns["Step by step"] = map(format_seconds, rows["stepwise_seconds"])
        caption += " A filter with a time step by step ran in machine code, and the others did not."
    if rows.duplicated([*keys, "filter"]).any():
        columns |= _needs(rows, keys)
        caption += " What a filter needs is the least that brings it within the margin of the best."
    if len(labels) > MAX_GROUPS:
        caption += " The other groups of states are under Accuracy."
    return _table(caption, rows, columns, keys)


def _needs(rows: pd.DataFrame, keys: Sequence[str]) -> Columns:
    """The particles and the CPU time that each filter needs, in its first row."""
    most = rows.groupby([*keys, "filter"])["particles"].transform("max").map("over {:,}".format)
    counts = (
        rows["particles_needed"].map("{:,.0f}".format).where(rows["particles_needed"] > 0, most)
    )
    is_first = ~rows.duplicated([*keys, "filter"])
    return {
        "Particles needed": counts.where(rows["has_particles"], BLANK).where(is_first, ""),
        "CPU needed": rows["seconds_needed"].map(format_seconds).where(is_first, ""),
    }


def worst_runs(ranking: Ranking) -> TextTable | None:
    """Each filter's runs that failed, were lost or have the largest error, in its best cell."""
    study = ranking.study
    if study.is_recorded or not study.ranked:
        return None
    group, best = study.ranked[0], dict[str, Cell]()
    for cell in [*filter(None, [ranking.recommended]), *ranking.scored, *study.cells]:
        best.setdefault(cell.filter, cell)
    rows = []
    for cell in best.values():
        runs = study.per_run[["failed", "lost"]].sel(cell._asdict(), drop=True).to_dataframe()
        runs["rmse"] = study.mse_by_run(cell, group) ** 0.5
        runs = runs[runs["failed"] | runs["rmse"].notna()]
        runs = runs.sort_values(["failed", "lost", "rmse"], ascending=False, kind="stable")
        for run, failed, lost, rmse in (
            runs[["failed", "lost", "rmse"]].head(WORST_RUNS).itertuples()
        ):
            command = _replay_command(study, cell, run)
            outcome = "failed" if failed else "lost" if lost else BLANK
            rows.append([study.describe(*cell), str(run), outcome, format_number(rmse), command])
    headings = ["Filter", "Run", "Outcome", rmse_labels(study)[group], "To replay it"]
    caption = "A replay runs the filter again. Give the command where the study's own was given."
    return TextTable(caption, pd.DataFrame(rows, columns=headings)) if rows else None


def _replay_command(study: ScoredStudy, cell: Cell, run: int) -> str:
    name, count = cell
    if is_from_python(study.config.get("scenario") or {}):
        particles = f", particles={count}" if study.has_particles(name) else ""
        return f"results.replay({name!r}, run={run}{particles})"
    words = ["spf", "replay", study.config.get("out") or ".", f"--filter={name}", f"--run={run}"]
    return shlex.join([*words, f"--particles={count}"] if study.has_particles(name) else words)


def by_scenario(summary: pd.DataFrame) -> TextTable:
    """A sweep's standings, with a row for each filter and a column for each scenario."""
    rows = summary[summary["has_particles"] | ~summary.duplicated(["scenario", "filter"])]
    scores = rows["relative_score"].map(format_number) + ", " + rows["seconds"].map(format_seconds)
    cells = (rows["standing"].replace(STANDING_LABELS) + "\n" + scores).where(rows["applicable"])
    rows = rows.assign(cell=cells, particles=rows["particles"].where(rows["has_particles"], 0))
    filters = rows.drop_duplicates(["filter", "particles"])
    grid = rows.pivot(index=["filter", "particles"], columns="scenario", values="cell")
    grid = grid.reindex(pd.MultiIndex.from_frame(filters[["filter", "particles"]])).fillna(BLANK)
    caption = (
        "Each filter's standing, its score beside the reference's (for CRPS, as a ratio), and "
        "its CPU time per run."
    )
    return _table(caption, filters, {str(scenario): grid[scenario] for scenario in grid})


def standings(summary: pd.DataFrame, criterion: str, reference: str) -> TextTable:
    rows = _by_standing(shown_rows(summary))
    columns: Columns = {
        "Standing": rows["standing"].replace(STANDING_LABELS),
        RELATIVE_SCORE_LABELS[criterion]: _cells(rows, "relative_score"),
        "CPU per run": map(format_seconds, rows["seconds"]),
    }
    caption = (
        f"What the verdict rests on. The reference is {reference}. The intervals are paired, and "
        "those of the trusted filters have a simultaneous confidence level of 95 %."
    )
    return _table(caption, rows, columns)


def accuracy(summary: pd.DataFrame, group: str, unit: str) -> TextTable:
    """One group's errors. A column that would repeat the RMSE is left out."""
    rows = shown_rows(summary)
    titles = {
        "crps": "CRPS",
        "rmse_tracked": "RMSE without lost runs",
        "median_error": "Median run",
        "bias": "Bias",
        "rmse_vs_exact": "From the exact mean",
        "rmse_bound": "Cramér-Rao bound",
        "rmse_slope": "Slope",
    }
    columns = {"RMSE": _cells(rows, column(group, "rmse"))}
    for name, title in titles.items():
        if (cells := _cells(rows, column(group, name))) != columns["RMSE"]:
            columns[title] = cells
    return _table(f"Errors in {with_unit(group, unit)}, over the steps.", rows, columns)


def consistency(summary: pd.DataFrame) -> TextTable:
    rows = shown_rows(summary)
    columns = {"ANEES": _cells(rows, "anees", format_anees)}
    if rows["lost"].any():
        columns["Without lost runs"] = _cells(rows, "anees_tracked", format_anees)
    percent = 100 * rows.filter(regex="^coverage_")
    columns |= {
        "Coverage of the 50 % interval (%)": _cells(percent, "coverage_50"),
        "Coverage of the 95 % interval (%)": _cells(percent, "coverage_95"),
        "ANIS": _cells(rows, "anis", format_anis),
        "Log-likelihood": _cells(rows, "log_likelihood", _format_log_likelihood),
        "Log-likelihood error": _cells(rows, "log_likelihood_vs_exact"),
    }
    caption = "ANEES and ANIS are 1 for a consistent filter, and larger for an overconfident one."
    return _table(caption, rows, columns)


def modes(summary: pd.DataFrame) -> TextTable | None:
    rows = shown_rows(summary)
    if "mode_brier" not in rows or rows["mode_brier"].isnull().all():
        return None
    columns = {
        "Brier score": _cells(rows, "mode_brier"),
        "Likeliest is true (%)": _cells(100 * rows.filter(regex="^mode_acc"), "mode_accuracy"),
        "Smoothed Brier score": _cells(rows, "smoothed_mode_brier"),
    }
    caption = "The modes' probabilities against the truth. Brier's score is from 0, the best, to 2."
    return _table(caption, rows, columns)


def smoothing(summary: pd.DataFrame, labels: dict[str, str]) -> TextTable:
    rows, columns = shown_rows(summary), Columns()
    for group, label in labels.items():
        columns[label] = _cells(rows, column(group, "rmse"))
        columns[f"Smoothed {label}"] = _cells(rows, column(group, "smoothed_rmse"))
    columns["Smoothed ANEES"] = _cells(rows, "smoothed_anees", format_anees)
    if rows["smoothed_failed"].any():
        columns["Failed"] = rows["smoothed_failed"]
    columns["CPU to filter"] = map(format_seconds, rows["seconds"])
    columns["With smoothing"] = map(format_seconds, rows["smoothed_seconds"])
    caption = "Filtered and smoothed estimates. The verdict is on filtering alone."
    return _table(caption, rows, columns)


def reliability(summary: pd.DataFrame) -> TextTable:
    rows = shown_rows(summary)
    percent = 100 * rows.filter(regex="_rate(_low|_high)?$")
    columns: Columns = {"Finished": rows["finished"]}
    for kind in "failed", "lost", "failed_or_lost", "overconfident":
        title = f"{kind.capitalize().replace('_', ' ')} (%)"
        columns[title] = _cells(percent, f"{kind}_rate", partial(format_interval, digits=2))
    return _table("Shares of the runs, with exact 95 % intervals.", rows, columns)


def flags(summary: pd.DataFrame) -> TextTable | None:
    rows = shown_rows(summary)
    raised = [flag for flag in MEANINGS if rows[f"flagged_{flag.word}"].any()]
    key = " ".join(f"{flag.word.capitalize()}: {MEANINGS[flag]}." for flag in raised)
    columns = {flag.word.capitalize(): rows[f"flagged_{flag.word}"] for flag in raised}
    return _table(f"Flagged steps in all runs, by cause. {key}", rows, columns) if raised else None


def sensors(run: xr.Dataset, labels: Mapping[str, str]) -> TextTable | None:
    """How each sensor's readings fit each filter's predictions, in one `run`."""
    rows = []
    for name in run["filter"].values:
        own = run.sel(filter=name).transpose("step", "measurement", ...)
        rejected = own.get("rejected", xr.zeros_like(own["innovation"])) == 1
        arrays = (each.values for each in (own["innovation"], own["innovation_std"], rejected))
        summary = summarise_sensors(own["sensor"].values.tolist(), *arrays)
        for sensor, *counts, mean, rms in summary.query("readings > 0").itertuples():
            numbers = *map("{:,}".format, counts), f"{mean:.2f}", f"{rms:.2f}"
            rows.append([labels[name], sensor, *numbers])
    headings = ["Filter", "Sensor", "Readings", "Rejected", "Outliers", "Mean", "RMS"]
    caption = (
        "Each sensor in the first run. The mean and the RMS are of the accepted innovations, in "
        "predicted standard deviations. They are near 0 and 1 if the model fits."
    )
    return TextTable(caption, pd.DataFrame(rows, columns=headings)) if rows else None


def abnormal_runs(study: ScoredStudy, statuses: Collection[Status]) -> TextTable | None:
    """How many runs ended with each of these statuses, and why the first of them did."""
    rows = []
    for (name, count, status), runs in sorted(study.abnormal_runs.items()):
        if status in statuses and (study.has_particles(name) or count == study.counts[0]):
            reason = study.results["reason"].sel(filter=name, particles=count, run=runs.first_run)
            particles = f"{count:,}" if study.has_particles(name) else BLANK
            word = status.name.lower().replace("_", " ")
            rows.append(
                [study.labels[name], particles, word, runs.count, runs.first_run, reason.item()]
            )
    headings = ["Filter", "Particles", "Status", "Runs", "First run", "Its reason"]
    cells = pd.DataFrame(rows, columns=headings).map(str)
    return TextTable("Every run's reason is in results.nc.", cells) if rows else None


def comparison(pairs: pd.DataFrame, study: ScoredStudy) -> TextTable:
    """The rows of comparisons.csv for one group and particle count, as a matrix."""
    first, text = pairs.iloc[0], {}
    for pair, ratio in zip(pairs.to_dict("records"), _cells(pairs, "rmse_ratio"), strict=True):
        lines = [pair["verdict"], ratio, f"CPU × {format_number(pair['cpu_ratio'], 2)}"]
        if pair["shared_runs"] != study.per_run.sizes["run"]:
            lines.append(f"on {pair['shared_runs']} runs")
        if pair["rival_particles"] != pair["particles"]:
            lines.append(f"against {pair['rival_particles']:,} particles")
        text[pair["filter"], pair["rival"]] = "\n".join(lines)
    names = [name for name in study.filters if name in set(pairs["filter"])]
    rivals = [name for name in study.filters if name in set(pairs["rival"])]
    rows = [[study.labels[f], *(text.get((f, rival), "") for rival in rivals)] for f in names]
    caption = (
        f"Errors in {first['group']} with {first['particles']:,} particles: "
        "the row's RMSE ÷ the column's, on the runs that both finished."
    )
    headings = ["", *(f"against {study.labels[rival]}" for rival in rivals)]
    return TextTable(caption, pd.DataFrame(rows, columns=headings))


def _cells(
    rows: pd.DataFrame, name: str, formatter: Callable[[Interval], str] = format_interval
) -> list[str]:
    """A column of the summary as text, with its intervals if it has any."""
    values = rows.reindex(columns=interval_columns(name)).to_numpy(float)
    return [formatter(Interval(*row)) for row in values]


def _table(
    caption: str, rows: pd.DataFrame, columns: Mapping[str, Iterable], keys: Sequence[str] = ()
) -> TextTable:
    """Put each row's filter and particle count before the columns, and drop the blank columns."""
    counts = rows["particles"].map("{:,}".format).where(rows["has_particles"], BLANK)
    start = {key: rows[key] for key in keys} | {"Filter": rows["label"], "Particles": counts}
    text = {name: list(map(str, cells)) for name, cells in {**start, **columns}.items()}
    filled = {k: cells for k, cells in text.items() if set(cells) - {BLANK} or k == "Filter"}
    return TextTable(caption, pd.DataFrame(filled))


def _by_standing(rows: pd.DataFrame, keys: Sequence[str] = ()) -> pd.DataFrame:
    places = rows["standing"].map(lambda word: [*TRUSTED_STANDINGS, word].index(word))
    return rows.assign(_place=places).sort_values(
        [*keys, "_place", "relative_score"], kind="stable"
    )
