"""What write_report leaves on disk."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import synthetic

from pipeline.config import catalogue
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.summary import summarise
from pipeline.report import gallery
from pipeline.report.background import Background
from pipeline.report.figures import accuracy
from pipeline.report.figures.view import StudyView
from pipeline.report.files import file_name
from pipeline.report.gallery import Gallery
from pipeline.report.style import looks_of
from pipeline.report.writing import write_report
from pipeline.store.outputs import CHECKSUMS, Outputs
from spf.base.fonts import drawable

FORMULA, MARKUP, STATE = "=1+1", "_<b>$\\oops^$[/red]/../x", "@<i>$x^$"


def report(data, folder, **options):
    write_report([synthetic.save(data, folder)], folder, **options)
    return folder


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def blank_images(monkeypatch):
    """Figures are laid out, ticks and all, but their files are left empty, which is far quicker."""

    def lay_out(figure, style, paths):
        with gallery._styled(style):
            figure.get_layout_engine().execute(figure)
        for path in paths:
            path.touch()

    monkeypatch.setattr(gallery, "_write", lay_out)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Odd names, and every way in which a run can end."""
    groups = {"-<u>$g^$": {"states": [STATE], "unit": "<s>$"}}
    data = synthetic.results({FORMULA: 1, MARKUP: 2, "apf": 1, "bpf": 1}, groups=groups)
    data["scouted"][0], data["fallback"][0, 0, :3, 2] = 1, 1
    synthetic.lose(data, MARKUP, [3])
    synthetic.end(data, FORMULA, [38, 39], status=3, reason="")
    synthetic.end(data, "apf", slice(None), status=2, reason="it needs process noise")
    synthetic.end(data, "bpf", slice(None), reason="<script>no weight</script>", step=2)
    return report(data, tmp_path_factory.mktemp("awkward"))


def test_the_page_says_what_went_wrong(awkward):
    page = html.unescape((awkward / "report.html").read_text(encoding="utf-8"))
    assert "This study is unfinished: 2 of 120" in page
    assert "APF is not applicable: it needs process noise" in page
    assert "BPF with 100 particles failed 40 of 40 runs" in page
    assert "lost 1 of 40 finished runs, which make 98 % of its squared error" in page
    assert "no weight" in page
    assert pd.read_csv(awkward / "summary.csv")["fallback_steps"].tolist() == [3, 0, 0, 0]


def test_every_figure_is_in_the_page_and_the_folder(awkward):
    page = (awkward / "report.html").read_text(encoding="utf-8")
    pngs = {path.stem for path in awkward.glob("figures/*.png")}
    assert pngs == {path.stem for path in awkward.glob("figures/*.pdf")}
    assert pngs >= {"rmse", "rmse_over_time", "psi_over_time", "sigma", "anees", "scout_selection"}
    assert {file_name(f"errors_{name}") for name in (FORMULA, MARKUP)} <= pngs
    assert page.count('src="data:image/png') == page.count("src=") == len(pngs)


def test_names_stay_text(awkward):
    page = (awkward / "report.html").read_text(encoding="utf-8")
    assert html.escape(MARKUP) in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<u>", "<s>", "<script>"))
    for name in "summary.csv", "comparisons.csv":
        with (awkward / name).open(encoding="utf-8") as file:
            cells = [cell for line in csv.reader(file) for cell in line]
        assert "'=1+1" in cells
        assert not any(cell.startswith(("=", "@", "-<")) for cell in cells)


def test_another_process_writes_the_same_bytes(awkward, tmp_path):
    with Outputs(tmp_path).drafts("report") as drafts:
        (drafts / "figures").mkdir()
        (drafts / "figures" / "stale.png").touch()
    settings = tmp_path.parent / "matplotlibrc"
    settings.write_text("lines.markeredgewidth: 5\n")
    command = "import sys, pipeline.cli; sys.exit(pipeline.cli.main())"
    subprocess.run(
        [sys.executable, "-c", command, "report", awkward, "--out", tmp_path],
        env=os.environ | {"PYTHONHASHSEED": "7", "MATPLOTLIBRC": str(settings)},
        check=True,
    )
    assert contents(tmp_path) == {k: v for k, v in contents(awkward).items() if k.suffix != ".nc"}


@pytest.mark.parametrize(
    ("states", "steps"), [(2, 50), pytest.param(15, 4090, marks=pytest.mark.long)]
)
def test_a_recording_without_truth(tmp_path, request, states, steps):
    if states == 2:
        request.getfixturevalue("blank_images")
    groups = {"all": {"states": [f"s{i}" for i in range(15 - states, 15)], "unit": ""}}
    data = synthetic.results({"ekf": 1, "bpf": 2}, runs=2, steps=steps, groups=groups)
    data["observation"][:, ::2] = np.nan
    report(synthetic.without_truth(data), tmp_path)
    drawn = {path.stem for path in tmp_path.glob("figures/*.png")}
    assert drawn == {
        "estimates",
        "innovations",
        "log_likelihood",
        "psi_over_time",
        "rmse_by_cpu_time",
    }
    table = pd.read_csv(tmp_path / "estimates.csv").query("filter == 'bpf' and run == 1")
    own = data.sel(filter="bpf", particles=100, run=1, state="s14")
    for column, variable in ("time", "time"), ("s14", "estimate"), ("std_s14", "std"):
        np.testing.assert_allclose(table[column], own[variable])


@pytest.mark.parametrize("status", [1, 2, 3])
def test_a_study_in_which_no_run_finished(tmp_path, blank_images, status):
    data = synthetic.results(
        {"bpf": 1}, runs=3, steps=1, groups={"g": {"states": ["x"], "unit": ""}}
    )
    synthetic.end(data, "bpf", slice(None), status)
    summary = pd.read_csv(report(data, tmp_path) / "summary.csv")
    assert summary["finished"].item() == 0
    assert summary["rmse"].isna().all()
    assert (tmp_path / "report.html").exists()


def test_a_state_known_exactly_beside_runs_that_diverge(tmp_path, blank_images):
    data = synthetic.results({"bpf": 1}, runs=12, steps=3)
    synthetic.lose(data, "bpf", [0], by=1e150)
    data["estimate"][0, 0, 1, 1, 0] = np.inf
    data["estimate"][..., 2:] = data["truth"][..., 2:]
    data["std"][..., 2:] = data["bound_std"][..., 2:] = 0
    (row,) = pd.read_csv(report(data, tmp_path) / "summary.csv").itertuples()
    assert (row.lost, row.position_rmse, row.velocity_rmse) == (1, np.inf, 0)


def test_without_figures_only_tables_are_written(tmp_path, capsys):
    report(synthetic.results({"spf2": 1}, counts=(10, 100)), tmp_path, figures=False)
    assert {path.name for path in tmp_path.iterdir()} == {
        "results.nc",
        "summary.csv",
        "summary.tex",
        "comparisons.csv",
        CHECKSUMS,
    }
    assert pd.read_csv(tmp_path / "summary.csv")["particles"].tolist() == [10, 100]
    assert "RMSE, position (m)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("key", "values", "shown"),
    [
        ("filters.spf2.order", [2, 4], "filters.spf2.order"),
        ("filters.spf2.fictitious", ["$marginal^$", "conditional"], "filters.spf2.fictitious"),
        ("nothing", [1, 1], "job"),
    ],
)
def test_jobs_are_compared_along_the_swept_setting(tmp_path, blank_images, key, values, shown):
    folders = [
        synthetic.save(
            synthetic.results({"spf2": sigma}, overrides=json.dumps({key: value})), tmp_path / name
        )
        for sigma, value, name in zip([1, 0.1], values, "ab", strict=True)
    ]
    page = write_report(folders, tmp_path).read_text(encoding="utf-8")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary[shown].tolist() == (values if shown == key else ["a", "b"])
    assert summary["rmse"].tolist() == pytest.approx([2, 0.2], rel=0.1)
    assert f"Along {shown}" in page
    assert (tmp_path / "figures" / "along_setting.pdf").exists()


def test_unlike_studies_do_not_share_a_unit_and_their_order_does_not_matter(tmp_path, capsys):
    folders = [
        synthetic.save(
            synthetic.results({"bpf": 1}, groups={"g": {"states": ["x"], "unit": unit}}),
            tmp_path / unit,
        )
        for unit in ("m", "km")
    ]
    tables = [
        write_report(order, tmp_path, figures=False).read_text()
        for order in (folders, folders[::-1])
    ]
    assert tables[0] == tables[1]
    assert "RMSE, g (units or references differ)" in capsys.readouterr().out


def test_looks_are_distinct_and_do_not_depend_on_the_other_filters():
    own = [f"mine{i}" for i in range(20)]
    names = [*catalogue.names("filters"), *own]
    looks = looks_of({name: name for name in names}, {name: {} for name in names})
    assert len({(look.color, look.marker) for look in looks.values()}) == len(names)
    assert (
        looks_of({"own0": "own0"}, {"own0": {}}).items()
        <= looks_of({"bpf": "b", "own0": "own0"}, {"bpf": {}, "own0": {}}).items()
    )


def test_the_page_opens_with_the_verdict_and_folds_the_rest(awkward):
    page = (awkward / "report.html").read_text(encoding="utf-8")
    top = page[page.index("<body>") : page.index('<details class="section">')]
    assert top.index('class="verdict"') < top.index("<table>") < top.index("<figure")
    assert top.count("<table>") == 1
    main = ["rmse_by_cpu_time", "rmse_over_time", "psi_over_time", "anees", "scout_selection"]
    assert re.findall(r'<figure id="(\w+)"', top) == main
    for name in [*main, "calibration"]:
        pdf = (awkward / "figures" / "column" / f"{name}.pdf").read_bytes()
        assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) <= 3.5 * 72
    method = (awkward / "method.txt").read_text("utf-8")
    assert set(re.findall(r"(?m)^\[(\d+)\]", method)) == set("123456") and "Gordon" in method


ODD = ["粒子 βé", "[a]*%_#&~^\\input{x}", '-1 --> `x"']


@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_any_script_are_drawn_without_boxes(tmp_path):
    groups = {"位置": {"states": ["θ位"], "unit": "µm"}}
    study = ScoredStudy(synthetic.results(dict.fromkeys(ODD[:1], 1), groups=groups, runs=3))
    view = StudyView(study, summarise(study), 100)
    for plot in accuracy.rmse, accuracy.rmse_over_time:  # on ticks, and in a legend
        caption = Gallery(tmp_path).show(plot, view).caption
        assert ("“LiZi βé” is “粒子 βé”" in caption) == (drawable("粒") != "粒")


def test_the_latex_table_escapes_names(tmp_path):
    report(synthetic.results(dict.fromkeys(ODD, 1), runs=3), tmp_path, figures=False)
    table = (tmp_path / "summary.tex").read_text("utf-8")
    assert r"\spftext{粒子}{LiZi} $\beta$\'{e}" in table
    assert r"\%\_\#\&\textasciitilde{}\textasciicircum{}\textbackslash{}input\{x\}" in table
    if not shutil.which("pdflatex"):
        pytest.skip("compiling needs pdflatex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        r"\begin{table}\input{summary}\caption{c}\end{table}\input{summary}\end{document}"
    )
    for name in "summary.tex", "paper.tex":
        subprocess.run(
            ["pdflatex", "-halt-on-error", name], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL
        )


def test_a_job_that_fails_in_the_background_is_done_again_and_its_error_is_seen(tmp_path):
    background, here = Background(), os.getpid()
    results = [background.add(lambda k=k: k // (os.getpid() == here)) for k in range(3)]
    assert [result() for result in results] == [0, 1, 2]
    first = background.add(os.getpid)
    background.add(lambda: (tmp_path / "no" / "folder").write_text(""))
    with pytest.raises(FileNotFoundError):
        first()
