"""The summary as text, for the page and the terminal."""

from collections.abc import Callable, Iterable
from functools import partial

import pandas as pd

from pipeline.metrics.criterion import CRPS, DISTANCE, LIKELIHOOD
from pipeline.metrics.intervals import Interval
from pipeline.metrics.ranking import STANDINGS
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import column
from pipeline.report.figures.canvas import with_unit
from pipeline.report.numbers import BLANK, as_consistency, as_fit, duration, number, with_interval
from pipeline.report.page import Table
from pipeline.store.schema import Status
from spf.base.flags import MEANINGS

MOST_GROUPS = 2  # in the main table
RELATIVE = {
    CRPS: "CRPS ÷ the reference's",
    DISTANCE: "Distance from the exact posterior, less the reference's (σ)",
    LIKELIHOOD: "Log-likelihood lost a step",
}


def shown_rows(summary: pd.DataFrame, keys: Iterable[str] = ()) -> pd.DataFrame:
    """Those that apply, and a filter without particles only once."""
    rows = summary.query("applicable")
    return rows[rows["has_particles"] | ~rows.duplicated([*keys, "filter"])]


def _cells(
    rows: pd.DataFrame, name: str, spell: Callable[[Interval], str] = with_interval
) -> list[str]:
    """A column of the summary, with its intervals if it has any."""
    values = rows.reindex(columns=[name, f"{name}_low", f"{name}_high"]).to_numpy(float)
    return [spell(Interval(*row)) for row in values]


def _table(
    caption: str, rows: pd.DataFrame, columns: dict[str, Iterable], keys: Iterable[str] = ()
) -> Table:
    """Every table starts with who was run. A column with nothing to show is left out."""
    counts = rows["particles"].map("{:,}".format).where(rows["has_particles"], BLANK)
    start = {key: rows[key] for key in keys} | {"Filter": rows["label"], "Particles": counts}
    text = {name: list(map(str, cells)) for name, cells in (start | columns).items()}
    filled = {
        name: cells for name, cells in text.items() if set(cells) - {BLANK} or name == "Filter"
    }
    return Table(caption, pd.DataFrame(filled))


def _troubles(rows: pd.DataFrame) -> dict[str, Iterable]:
    titles = {"failed": "Failed", "lost": "Lost", "overconfident": "Overconfident"}
    return {title: rows[name] for name, title in titles.items() if rows[name].any()}


def _by_standing(rows: pd.DataFrame, keys: Iterable[str] = ()) -> pd.DataFrame:
    places = rows["standing"].map(lambda word: [*STANDINGS, word].index(word))
    return rows.assign(_place=places).sort_values(
        [*keys, "_place", "relative_score"], kind="stable"
    )


def overview(summary: pd.DataFrame, labels: dict[str, str], keys: Iterable[str] = ()) -> Table:
    rows = _by_standing(shown_rows(summary, keys), keys)
    columns: dict[str, Iterable] = {"Standing": rows["standing"]}
    for group, label in list(labels.items())[:MOST_GROUPS]:
        columns[label] = _cells(rows, column(group, "rmse"))
        columns[label.replace("RMSE", "CRPS", 1)] = map(number, rows[column(group, "crps")])
        columns[f"Smoothed {label}"] = _cells(rows, column(group, "smoothed_rmse"))
    columns["ANEES"] = _cells(rows, "anees", as_consistency)
    if rows["anees"].isna().all():
        columns["Log-likelihood"] = _cells(rows, "log_likelihood", partial(with_interval, digits=5))
        columns["ANIS"] = _cells(rows, "anis", as_fit)
    columns |= _troubles(rows)
    if rows["flagged_steps"].any():
        columns["Flagged steps"] = rows["flagged_steps"]
    columns |= {"Ψ (%)": map(number, rows["psi"]), "CPU a run": map(duration, rows["seconds"])}
    caption = "Averages over the finished runs, lost ones included, with 95 % intervals."
    if len(labels) > MOST_GROUPS:
        caption += " The other groups of states are under Accuracy."
    return _table(caption, rows, columns, keys)


def by_problem(summary: pd.DataFrame, key: str) -> Table:
    """A row for each filter, and a column for each value of the setting `key`."""
    rows = summary[summary["has_particles"] | ~summary.duplicated([key, "filter"])]
    scores = rows["relative_score"].map(number) + ", " + rows["seconds"].map(duration)
    cells = (rows["standing"] + "\n" + scores).where(rows["applicable"], BLANK)
    rows = rows.assign(cell=cells, particles=rows["particles"].where(rows["has_particles"], 0))
    who = rows.drop_duplicates(["filter", "particles"])
    grid = rows.pivot(index=["filter", "particles"], columns=key, values="cell")
    grid = grid.reindex(pd.MultiIndex.from_frame(who[["filter", "particles"]])).fillna(BLANK)
    caption = (
        "Each filter's standing, its score beside the reference's (for CRPS, as a ratio), and "
        "its CPU time a run."
    )
    return _table(caption, who, {str(problem): grid[problem] for problem in grid})


def standings(summary: pd.DataFrame, criterion: str, reference: str) -> Table:
    rows = _by_standing(shown_rows(summary))
    columns = {"Standing": rows["standing"], RELATIVE[criterion]: _cells(rows, "relative_score")}
    caption = (
        f"What the verdict rests on. The reference is {reference}. The intervals are paired, and "
        "those of all trusted filters hold at once, 95 times in 100."
    )
    return _table(caption, rows, {**columns, "CPU a run": map(duration, rows["seconds"])})


def accuracy(summary: pd.DataFrame, group: str, unit: str) -> Table:
    rows = shown_rows(summary)
    titles = {
        "rmse": "RMSE",
        "crps": "CRPS",
        "rmse_tracked": "RMSE without lost runs",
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
    rows = shown_rows(summary)
    columns: dict[str, Iterable] = {"ANEES": _cells(rows, "anees", as_consistency)}
    if rows["lost"].any():
        columns["Without lost runs"] = _cells(rows, "anees_tracked", as_consistency)
    percent = 100 * rows.filter(regex="^coverage_")
    columns |= {
        "In the 50 % interval (%)": _cells(percent, "coverage_50"),
        "In the 95 % interval (%)": _cells(percent, "coverage_95"),
        "ANIS": _cells(rows, "anis", as_fit),
        "Log-likelihood": _cells(rows, "log_likelihood", partial(with_interval, digits=5)),
        "Less the exact one": _cells(rows, "log_likelihood_vs_exact"),
    }
    return _table(
        "ANEES and ANIS are 1 for a consistent filter, and larger for an overconfident one.",
        rows,
        columns,
    )


def smoothing(summary: pd.DataFrame, labels: dict[str, str]) -> Table:
    rows, columns = shown_rows(summary), dict[str, Iterable]()
    for group, label in labels.items():
        columns[label] = _cells(rows, column(group, "rmse"))
        columns[f"Smoothed {label}"] = _cells(rows, column(group, "smoothed_rmse"))
    columns["Smoothed ANEES"] = _cells(rows, "smoothed_anees", as_consistency)
    if rows["smoothed_failed"].any():
        columns["Failed"] = rows["smoothed_failed"]
    columns["CPU to filter"] = map(duration, rows["seconds"])
    columns["With smoothing"] = map(duration, rows["smoothed_seconds"])
    caption = "Each step given the data so far, and given all. The verdict is on filtering alone."
    return _table(caption, rows, columns)


def reliability(summary: pd.DataFrame) -> Table:
    rows = shown_rows(summary)
    percent, spell = (
        100 * rows.filter(regex="_rate(_low|_high)?$"),
        partial(with_interval, digits=2),
    )
    columns: dict[str, Iterable] = {
        "Finished": rows["finished"],
        "Failed (%)": _cells(percent, "failed_rate", spell),
        "Lost (%)": _cells(percent, "lost_rate", spell),
        "Either (%)": _cells(percent, "failed_or_lost_rate", spell),
        "Overconfident (%)": _cells(percent, "overconfident_rate", spell),
    }
    return _table("Shares of the runs, with exact 95 % intervals.", rows, columns)


def flags(summary: pd.DataFrame) -> Table | None:
    rows = shown_rows(summary)
    raised = [flag for flag in MEANINGS if rows[f"flagged_{flag.word}"].any()]
    key = " ".join(f"{flag.word.capitalize()}: {MEANINGS[flag]}." for flag in raised)
    columns: dict[str, Iterable] = {f.word.capitalize(): rows[f"flagged_{f.word}"] for f in raised}
    return _table(f"Flagged steps in all runs, by cause. {key}", rows, columns) if raised else None


def troubles(study: ScoredStudy, statuses: Iterable[Status]) -> Table | None:
    """The runs that ended with one of these statuses, and why the first of them did."""
    rows = []
    for (name, count, status), trouble in sorted(study.troubles.items()):
        if status in statuses and (study.has_particles(name) or count == study.counts[0]):
            reason = study.results["reason"].sel(
                filter=name, particles=count, run=trouble.first_run
            )
            rows.append(
                [
                    study.labels[name],
                    f"{count:,}" if study.has_particles(name) else BLANK,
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


def comparison(pairs: pd.DataFrame, study: ScoredStudy) -> Table:
    """The verdicts of one group and particle count, as a matrix."""
    first, text, runs = pairs.iloc[0], {}, study.each_run.sizes["run"]
    for pair, ratio in zip(pairs.to_dict("records"), _cells(pairs, "rmse_ratio"), strict=True):
        lines = [pair["verdict"], ratio, f"CPU × {number(pair['cpu_ratio'], 2)}"]
        lines += [f"on {pair['shared_runs']} runs"] * (pair["shared_runs"] != runs)
        if pair["rival_particles"] != pair["particles"]:
            lines.append(f"against {pair['rival_particles']:,} particles")
        text[pair["filter"], pair["rival"]] = "\n".join(lines)
    names, rivals = ([f for f in study.filters if f in set(pairs[k])] for k in ("filter", "rival"))
    rows = [[study.labels[f], *(text.get((f, rival), "") for rival in rivals)] for f in names]
    caption = (
        f"Errors in {first['group']} with {first['particles']:,} particles: "
        "the row's RMSE ÷ the column's, on the runs that both finished."
    )
    headings = ["", *(f"against {study.labels[rival]}" for rival in rivals)]
    return Table(caption, pd.DataFrame(rows, columns=headings))
