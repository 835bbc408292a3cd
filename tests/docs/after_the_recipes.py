"""These pass only in the copy that test_contributing.py makes."""

import jax
import numpy as np
import statsmodels.formula.api as smf
from gee_jax.blocks.standardised import standardised
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from typer.testing import CliRunner

import gee_jax as gj
from gee_jax.cli.main import app

EPILEPSY = gj.datasets.load("epil").assign(y=lambda d: 50 + np.sqrt(d["seizures"]), a=lambda d: d["progabide"])


def printed_by(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments), "--no-cache"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_model_minimises_hubers_loss_from_a_formula_and_from_arrays():
    x, y = np.column_stack([np.ones(len(EPILEPSY)), EPILEPSY["a"]]), EPILEPSY["y"].to_numpy()
    wanted = least_squares(lambda beta: y - x @ beta, [50, 0], loss="huber", ftol=1e-15, gtol=1e-15).x
    fit = gj.huber("y ~ a", EPILEPSY, cluster="patient")
    assert_allclose(fit.coef, wanted, atol=1e-6)
    assert_allclose(fit.effects("a").se("kc"), fit.se("kc")["a"])
    assert_allclose(gj.fit(gj.models.Huber(), {"x": x, "y": y}).coef, wanted, atol=1e-6)


def test_the_model_and_the_covariance_reach_both_commands(tmp_path):
    EPILEPSY.to_csv(data := tmp_path / "data.csv")
    table = printed_by("fit", data, "y ~ a", "--model", "huber", "--cluster", "patient", "--cov", "cr1s")
    assert "Huber: y ~ a" in table and "Covariance: cr1s" in table
    (config := tmp_path / "study.toml").write_text(
        'generator = "cluster_trial"\nmethods = ["cr1s/clusters"]\nreplicates = 50\nparameters = { intercept = 10.0 }\n'
        'model = { name = "huber" }\ntargets.arm = { contrast = [0, 1], truth = 0 }\n'
    )
    (row,) = (line.split() for line in printed_by("simulate", config).splitlines() if "cr1s/clusters" in line)
    assert row[3] == "0", "replicates failed"


def test_the_block_equals_effects_on_a_table_and_is_unbiased_in_a_study():
    def generate(key):
        age, noise, chance = jax.random.normal(key, (3, 40, 1))
        return gj.Clusters({"y": (chance > 0) * (1 + age) + noise, "a": chance > 0, "age": age})

    system = gj.stack(**standardised("effect", "y ~ a * age", "a"))
    fit, effects = (
        gj.fit(system, EPILEPSY, cluster="patient"),
        gj.glm("y ~ a * age", EPILEPSY, cluster="patient").effects("a"),
    )
    assert_allclose([fit.coef, fit.se()], [effects.coef, effects.se()])
    row = gj.Study(generate, system, {"effect": gj.Target("effect", 1)}).run(200).summary().frame.iloc[0]
    assert abs(row["bias"]) < 3 * row["bias_mcse"]


def test_the_covariance_equals_statsmodels():
    fit = gj.glm("y ~ a * age", EPILEPSY, cluster="patient")
    peer = smf.ols("y ~ a * age", EPILEPSY).fit(cov_type="cluster", cov_kwds={"groups": EPILEPSY["patient"]})
    assert_allclose(fit.cov("cr1s"), peer.cov_params())
    assert_allclose(fit.means("a").cov("cr1s"), fit.means("a").cov() * 59 / 58 * 235 / 232)
    assert "cr1s/fg" in fit.compare("a").frame.index
