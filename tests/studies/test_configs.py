from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from configs import reproduce
from gee_jax.cli.config import load_study

CONFIGS = sorted(Path(reproduce.__file__).parent.glob("*.toml"))
# Of 50 replicates. In this design about one in 40 has no valid exchangeable correlation.
MOST_FAILED = {"fay_graubard_poisson": 5}


@pytest.fixture
def guide_like(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(140, 5)), columns=["female", "age", "dayacc", "severe", "toilet"])
    frame.assign(practice=rng.integers(0, 38, 140), bothered=rng.integers(0, 2, 140)).to_csv(tmp_path / "guide.csv")
    return str(tmp_path / "guide.csv")


def loaded(path, guide_like):
    study, _ = load_study(str(path), guide_like if "guide" in path.stem else None)
    return study, reproduce.published(10_000).query("study == @path.stem")


@pytest.mark.sampled
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_loads_with_its_published_scenarios(path, guide_like):
    study, published = loaded(path, guide_like)
    assert study._scenarios and set(published["scenario"]) <= set(study._scenarios)


@pytest.mark.slow
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_one_scenario_of_every_config_runs(path, guide_like):
    study, published = loaded(path, guide_like)
    first = next(iter(published["scenario"]), None) or next(iter(study._scenarios))
    frame = study.run(50, scenarios=[first]).summary().frame
    assert frame["failed"].max() <= MOST_FAILED.get(path.stem, 1) and frame["coverage"].min() > 0.7
    cells = published[published["scenario"] == first]
    assert len(cells.merge(frame, on=["target", "method"])) == len(cells)


def test_the_plain_sandwich_over_rejects_and_delta_5_does_not():
    study, _ = load_study(str(CONFIGS[0].with_name("fay_graubard_normal.toml")))
    frame = study.run(10_000).summary().frame
    rates = frame.set_index("method")
    assert rates.loc["sandwich/normal", "rejection"] > 0.05 + 3 * rates.loc["sandwich/normal", "rejection_mcse"]
    assert abs(rates.loc["fg/fg", "rejection"] - 0.05) < 3 * rates.loc["fg/fg", "rejection_mcse"]
    assert list(reproduce.compare({"fay_graubard_normal": frame}, 10_000)["within"]) == [True] * 7
    assert not reproduce.compare({"fay_graubard_normal": frame.assign(rejection=0.2)}, 10_000)["within"].any()
