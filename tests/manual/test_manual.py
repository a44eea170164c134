"""The examples in the README and the docs run, each page from top to bottom in an empty folder.

Python blocks share a namespace. Of a shell block, the `spf` and `cd` lines run, with studies cut
down. A block is saved instead if its first line is `# name.py` or `# name.yaml`, or if it follows
`<!-- file: name -->`. One that follows `<!-- not run: reason -->` is left out.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from paths import ROOT

from pipeline.report import writing

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^(?:<!-- (?P<remark>[^\n]*) -->\n+)?```(?P<language>\w*)\n(?P<code>.*?)^```", re.M | re.S
)
SMALL = ["executor=inline", "runs=2"]


def named(page):
    return page.relative_to(ROOT).as_posix()


def cut_down(arguments):
    if arguments[0] != "run" or "--cfg" in arguments:
        return arguments
    kept = [word for word in arguments if not re.match(r"executor[.=]|runs=", word)]
    return kept + SMALL + ["max_particles=256"] * ("particles=auto" in kept)


@pytest.fixture
def no_figures(monkeypatch):
    write = writing.write_report
    monkeypatch.setattr(
        writing, "write_report", lambda *a, **k: write(*a, **k | {"figures": False})
    )


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=named
)
def test_the_examples_run(page, spf, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = page.read_text("utf-8"), {}
    blocks = list(BLOCK.finditer(text))
    assert 2 * len(blocks) == text.count("```"), "a block is indented or not closed"
    for block in blocks:
        remark, language, code = block.groups("")
        name = re.match(r"file: (\S+)", remark) or re.match(r"# (\S+\.(?:py|yaml))\n", code)
        if remark.startswith("not run: "):
            continue
        if name:
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            above = "\n" * text.count("\n", 0, block.start("code"))  # tracebacks name the line
            exec(compile(above + code, page, "exec"), namespace)
        elif language in ("sh", "bash"):
            for line in code.replace("\\\n", " ").splitlines():
                match shlex.split(line, comments=True):
                    case ["cd", folder] if Path(folder).is_dir():  # not the checkout itself
                        monkeypatch.chdir(folder)
                    case ["spf", *arguments]:
                        spf(*cut_down(arguments))


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_manual_builds_as_a_site(tmp_path):
    build = "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path
    subprocess.run([sys.executable, *build], cwd=ROOT, check=True)
    assert len(list(tmp_path.rglob("*.html"))) == len(PAGES) + 1  # and the page for 404
    assert "<math" in (tmp_path / "methods" / "filters.html").read_text("utf-8")
    assert "Kalman filter" in (tmp_path / "reference" / "api.html").read_text("utf-8")
