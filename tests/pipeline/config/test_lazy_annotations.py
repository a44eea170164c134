"""From Python 3.14, an annotation may use a name that only type checkers import."""

import pickle
import sys

import pytest

from pipeline.config.compose import Composer
from pipeline.study.study import Study

PROBLEM = """
from dataclasses import dataclass
import spf

@dataclass(frozen=True, kw_only=True)
class Mine(spf.EKF):
    table: NDArray | None = None

def double(x: NDArray, t: float) -> NDArray:
    return 2 * x

def scenario(noise: ArrayLike = 4.0) -> spf.Scenario:
    sensor = spf.Sensor(double, spf.Gaussian(cov=noise))
    return spf.Scenario(spf.Model(spf.Gaussian(0, 1), sensor), [1])
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_such_code_reaches_a_worker(tmp_path):
    (path := tmp_path / "problem.py").write_text(PROBLEM)
    given = [f"scenario.path={path}", "filters=[mine]", f"filters.mine.path={path}"]
    (job,) = Composer().jobs(given)
    runner = pickle.loads(Study.of(job).packed_runner)
    (mine,) = runner.filters.values()
    assert mine.run(runner.model, [3.0], [1]).estimate.item() == pytest.approx(0.75)
