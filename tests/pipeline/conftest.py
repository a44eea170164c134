import pytest
from harness import Driver, Trial
from matplotlib.figure import Figure

from pipeline.cli import main
from pipeline.report import sections
from pipeline.report.page import Section


@pytest.fixture
def trial(tmp_path, monkeypatch):
    """The small study of harness.py. In this process it writes no summary, which is slow."""
    monkeypatch.setattr("pipeline.cli.commands._report", lambda *_, **__: None)
    return Trial(tmp_path)


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The results of the trial study, undisturbed and inline."""
    trial = Trial(tmp_path_factory.mktemp("reference"))
    assert main(trial.arguments()) == 0
    return trial.results()


@pytest.fixture
def short_page(monkeypatch):
    """A page of one blank figure, named rmse. A whole report takes seconds to draw."""

    def rmse():
        return Figure((1, 1), layout="constrained").add_subplot(xticks=[], yticks=[]).figure

    monkeypatch.setattr(
        sections, "of_study", lambda _, gallery: [Section("", [gallery.draw(rmse)])]
    )


@pytest.fixture
def launch(tmp_path):
    """Starts the command in a process of its own."""
    drivers = []

    def start(arguments, **options):
        drivers.append(Driver(arguments, tmp_path / f"driver-{len(drivers)}.log", **options))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.end()
        print(driver.output)
