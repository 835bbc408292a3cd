import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.cli.main import main
from tests import samples
from tests.estimators.test_dropout import trial

FRAME = samples.visits()
CONFIG = (Path(__file__).parents[1] / "studies" / "version_1.toml").read_text()


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, close_figures):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv", index=False)

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["gee-jax", *args, "--no-cache"])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def arguments(model):
    _, formula, options = samples.MODELS[model]
    return [formula, "--model", model, *(word for k, v in options.items() for word in (f"--{k.replace('_', '-')}", v))]


@pytest.mark.parametrize("model", samples.MODELS)
def test_fit_prints_the_librarys_summary(run, model):
    code, out, _ = run("fit", "data.csv", *arguments(model), "--format", "csv")
    assert code == 0 and out.startswith("term,estimate,std_error")
    assert_allclose(pd.read_csv(io.StringIO(out), index_col=0), samples.fit_model(model, FRAME).summary().frame)


@pytest.mark.slow
def test_the_questions_of_a_trial(run):
    def table(*words):
        code, out, _ = run("fit", "data.csv", *words, "--format", "csv", "--plot", "plot.png")
        assert code == 0 and Path("plot.png").stat().st_size
        return pd.read_csv(io.StringIO(out), index_col=0)

    decay = gj.gee("y ~ a", FRAME, cluster="id", corr="decay", subcluster="t")
    options = ["y ~ a", "--cluster", "id", "--corr", "decay", "--subcluster", "t"]
    assert_allclose(table(*options, "--icc"), decay.icc().summary().frame)
    assert_allclose(
        table(*options, "--subgroups", "a", "--by", "event")["estimate"],
        decay.subgroups("a", "event").frame["estimate"],
    )
    cox, options = samples.fit_model("cox", FRAME), arguments("cox")
    assert_allclose(table(*options, "--survival", "3,9", "--by", "a"), cox.survival([3, 9], "a").summary().frame)
    gained = table(*options, "--restricted-mean", "9", "--by", "a", "--test", "a[1] - a[0]")
    assert_allclose(gained, cox.restricted_mean(9, "a").test("a[1] - a[0]").frame)
    assert_allclose(table(*options, "--ph-test"), cox.proportional_hazards_test().frame)
    assert "only with --model cox" in run("fit", "data.csv", *arguments("glm"), "--ph-test")[0]


def test_a_config_with_several_estimators(run):
    Path("two.toml").write_text(
        """
        generator = "stepped_wedge"
        methods = { crude = ["sandwich/fg"], adjusted = ["kc/fg"] }
        parameters = { trend = 0.2, effect = 0.5 }
        grid = { correlation = [0.05] }
        estimators.crude = { name = "regression", formula = "y ~ treated" }
        estimators.adjusted = { name = "gee", corr = "exchangeable" }
        targets.effect.contrast = { crude = "treated", adjusted = "mean[1]" }
        targets.effect.truth = { crude = 0.9, adjusted = "$effect" }
        """
    )
    assert run("simulate", "two.toml", "--replicates", "400", "--out", "run", "--plot", "out.png")[0] == 0
    frame = pd.read_csv("run/summary.csv")
    assert list(frame["estimator"]) == ["crude", "adjusted"] and list(frame["correlation"]) == [0.05] * 2
    assert (frame["bias"].abs() < 3.5 * frame["bias_mcse"]).all()  # treated periods come two later, on average


@pytest.mark.slow
def test_dropout_from_a_file(run):
    data = trial().rename(columns={"x": "side effect"})
    data.to_csv("visits.csv", index=False)
    options = {"cluster": "id", "time": "t", "dropout": "previous(y) + previous(`side effect`)", "corr": "ar1"}
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    code, out, err = run("fit", "visits.csv", "y ~ t", "--model", "dropout_gee", *words, "--format", "csv")
    assert code == 0 and "The weights range" in err
    assert_allclose(
        pd.read_csv(io.StringIO(out), index_col=0), gj.dropout_gee("y ~ t", data, **options).summary().frame
    )


def test_standard_input_json_compare_calibrate_and_plot(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FRAME.to_csv(sep=";", decimal=",").encode("utf-16"))))
    options = ["--format", "json", "--compare", "a", "--calibrate", "a", "--replicates", "20", "--plot", "out.png"]
    code, out, err = run("fit", "-", *arguments("gee"), *options)
    result = json.loads(out, parse_constant=pytest.fail)
    assert code == 0 and "Note: Scale" in err and Path("out.png").read_bytes().startswith(b"\x89PNG")
    default = next(row for row in result["compare"] if row["method"] == "sandwich/fg")
    assert_allclose(default["p_value"], result["summary"][2]["p_value"])
    assert [row["method"] for row in result["calibrate"]] == [row["method"] for row in result["compare"]]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["nowhere.csv", "y ~ x", "--cluster", "id"], "Cannot open nowhere.csv"),
        (["data.csv", "y ~ x"], "needs --cluster"),
        (["data.csv", "y ~ xx", "--cluster", "id"], "Did you mean 'x'"),
        (["data.csv", "y ~ x", "--model", "glm", "--ties", "efron"], "--ties does not apply"),
        (["data.csv", "y ~ x", "--model", "glm", "--sheet", "a"], "--sheet does not apply"),
        (["data.csv", "y ~ x", "--cluster", "id", "--cov", "mdd"], "Did you mean 'md'"),
    ],
)
def test_a_mistake_gives_one_message(run, args, message):
    code, out, _ = run("fit", *args)
    assert message in code and code.startswith("Error: ") and "\n" not in code and not out


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_import_jax(flag):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "gee_jax", flag], capture_output=True, text=True)
    assert done.returncode == 0 and "gee-jax" in done.stdout
    assert "| gee_jax.cli.main" in done.stderr and " jax\n" not in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_saved_on_windows(run, encoding):
    Path("study.toml").write_bytes(f"# café\n{CONFIG}".replace("\n", "\r\n").encode(encoding))
    code, out, _ = run("simulate", "study.toml", "--out", "run")
    assert code == 0 and "cr1/clusters" in out
    expected = gj.read_run(Path(__file__).parents[1] / "studies" / "version_1").summary().frame
    pd.testing.assert_frame_equal(pd.read_csv("run/summary.csv"), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "Did you mean 'replicates'"),
        ("truth", "trueth", "Did you mean 'truth'"),
        ('name = "glm"', 'name = "glm", famly = "poisson"', "Did you mean 'family'"),
        ("clusters = 8, mean = 1.0", "cluster = 8, mean = 1.0", "Did you mean 'clusters'"),
        ("replicates = 8", 'replicates = "8"', "replicates: Input should be a valid integer"),
        ("replicates = 8", "replicates = = 8", "not valid TOML"),
        ('"normal_mean"', '"mine.py:generate"', "mine.py, line 2: NameError"),
        ('"normal_mean"', '"mine.py:generat"', "Did you mean 'generate'"),
    ],
)
def test_a_faulty_config_is_refused_before_any_work(run, old, new, message):
    Path("mine.py").write_text("def generate(key, clusters, mean):\n    return undefined\n")
    Path("study.toml").write_text(CONFIG.replace(old, new))
    assert message in run("simulate", "study.toml", "--out", "run")[0]
    assert not Path("run").exists()


def test_spellings_of_r_on_the_command_line(run):
    FRAME[["exit", "event", "id", "x", "w"]].rename(columns={"w": "base.line"}).to_csv("few.csv", index=False)
    code, out, _ = run("fit", "few.csv", "Surv(exit, event) ~ . + cluster(id)", "--model", "cox", "--format", "csv")
    assert not code
    expected = gj.cox("exit ~ x + w", FRAME, event="event", cluster="id")
    assert_allclose(pd.read_csv(io.StringIO(out))["std_error"], expected.se())


def test_designs_and_the_wild_bootstrap(run):
    frame = FRAME.assign(region=FRAME["id"] % 3, rater=FRAME.index % 7)
    frame.to_csv("data.csv", index=False)
    fit, two_way = (gj.glm("y ~ x + a", frame, cluster=cluster) for cluster in ("id", ["id", "rater"]))
    expected = {
        "--cluster id,rater": two_way.summary(),
        "--cluster id --cluster rater": two_way.summary(),
        "--cluster id --cov Stratified(region)": fit.summary(gj.Stratified(frame.groupby("id")["region"].first())),
        "--cluster id --cov NeweyWest(2)": fit.summary(gj.NeweyWest(2)),
        "--cluster id --wild a --replicates 99 --seed 3": fit.wild_test("a", 99, 3),
    }
    for options, table in expected.items():
        _, out, _ = run("fit", "data.csv", "y ~ x + a", "--model", "glm", "--format", "csv", *options.split())
        assert_allclose(pd.read_csv(io.StringIO(out), index_col=0), table.frame)


def test_anova_means_and_effects(run):
    questions = ["--anova", "--type", "3", "--means", "a", "--effects", "a", "--kind", "ratio", "--by", "t"]
    code, out, _ = run(
        "fit", "data.csv", *arguments("gee"), *questions, "--at", "x=0,1.5", "--cov", "kc", "--format", "json"
    )
    fit, asked = samples.poisson_fit(), ("a", "t", {"x": [0, 1.5]})
    expected = {"means": fit.means(*asked).summary("kc"), "effects": fit.effects(*asked, "ratio").summary("kc")}
    assert code == 0
    for name, table in (expected | {"anova": fit.anova("kc", type=3)}).items():
        pd.testing.assert_frame_equal(pd.DataFrame(json.loads(out)[name]).set_index("term"), table.frame)
    code, out, notes = run("fit", "data.csv", *arguments("gee"), "--means", "a", "--by", "t,event", "--exponentiate")
    assert "a[1]:t[4]:event[1]" in out and "are not exponentiated" in notes
    for wrong, message in {
        "--by t": "only with --means or --effects",
        "--means a --at x": "such as age=40",
        "--effects a --effects x": "one column",
        "--effects a --exponentiate --format csv": "nothing to exponentiate",
    }.items():
        assert message in run("fit", "data.csv", *arguments("gee"), *wrong.split())[0]


@pytest.mark.parametrize("form", ["({:.3f})", "{:.3f}-"])
def test_an_accountants_negative_numbers_do_not_become_a_factor(run, form):
    FRAME.assign(x=[form.format(-x) if x < 0 else f"{x:.3f}" for x in FRAME["x"] - 1]).to_csv("data.csv")
    assert "Put the minus sign in front" in run("fit", "data.csv", *arguments("glm"))[0]


def test_a_stray_full_stop_in_a_label_is_pointed_out(run):
    FRAME.assign(a=FRAME["a"].map({0: "placebo", 1: "drug"}).mask(FRAME["id"] % 4 == 0, "placebo.")).to_csv("data.csv")
    assert "'placebo.', 'placebo' differ only in a closing mark" in run("fit", "data.csv", *arguments("glm"))[2]


READY = {
    "quantile": ("y ~ x + a", ["--q", "0.4"], gj.equations.Quantile, {"q": 0.4}),
    "tobit": (
        "count ~ x + a",
        ["--lower", "0", "--sampling-weights", "w"],
        gj.equations.Tobit,
        {"lower": 0, "weights": "w"},
    ),
    "robust": ("y ~ x + a", ["--loss", "tukey", "--k", "4"], gj.equations.Robust, {"loss": "tukey", "k": 4}),
    "aft": (
        "exit ~ a",
        ["--event", "event", "--distribution", "lognormal"],
        gj.equations.AFT,
        {"event": "event", "distribution": "lognormal"},
    ),
    "beta": ("I(w / 3) ~ x", ["--precision", "~ a"], gj.equations.Beta, {"precision": "~ a"}),
    "balance": ("a ~ x", ["--estimand", "att"], gj.equations.Balance, {"estimand": "att"}),
    "multinomial": ("grade ~ x", [], gj.equations.Multinomial, {}),
}


@pytest.mark.sampled
@pytest.mark.parametrize("model", ["tobit", *sorted(set(READY) - {"tobit"})])
def test_a_ready_block_from_a_file_with_missing_values(run, model):
    formula, flags, block, options = READY[model]
    FRAME.assign(**{name: FRAME[name].mask(FRAME.index == 3) for name in "ax"}).to_csv("data.csv", index=False)
    code, out, notes = run("fit", "data.csv", formula, "--model", model, "--cluster", "id", *flags, "--format", "csv")
    assert code == 0 and "Dropped 1 row" in notes
    expected = gj.fit(block(formula, **options), FRAME.drop(3), cluster="id").summary().frame
    assert_allclose(pd.read_csv(io.StringIO(out), index_col=0), expected, 1e-6)


@pytest.mark.slow
def test_a_config_with_ready_blocks_a_users_loss_and_a_margin(run):
    Path("own.py").write_text("def loss(y, eta, row):\n    return (y - eta) ** 2\n")
    Path("blocks.toml").write_text(
        """
        generator = "cluster_trial"
        methods = ["auto", "permutation(19)"]
        parameters = { clusters = 10, size = 5 }
        targets.arm = { contrast = "arm", null = -0.5, alternative = "greater" }
        [estimators]
        linear = { name = "regression", formula = "y ~ arm" }
        own = { name = "custom_regression", formula = "y ~ arm", loss = "own.py:loss" }
        tobit = { name = "tobit", formula = "y ~ arm", lower = -100 }
        robust = { name = "robust", formula = "y ~ arm", k = 100 }
        """
    )
    assert run("simulate", "blocks.toml", "--replicates", "40", "--out", "run")[0] == 0
    frame = pd.read_csv("run/summary.csv")
    assert_allclose(frame["mean_estimate"], frame["mean_estimate"][0], 1e-6)  # here all are least squares
    assert frame.query("method != 'auto'")["rejection"].nunique() == 1 and frame["rejection"].min() > 0.2


def test_the_tests_of_an_analysis_plan(run):
    FRAME.eval("pair = id // 2").to_csv("data.csv", index=False)
    asked = ["--test", "a > 0.4", "--equivalence", "a", "--margin", "0.4,2", "--permute", "a", "--within", "pair"]
    options = ["--cov", "auto", "--exponentiate", "--replicates", "39", "--seed", "2", "--format", "json"]
    code, out, _ = run("fit", "data.csv", *arguments("glm"), *asked, *options)
    fit, strata = samples.fit_model("glm", FRAME), [each // 2 for each in range(24)]
    expected = {
        "test": fit.test("a > 0.4", "auto", exponentiate=True),
        "equivalence": fit.equivalence_test("a", (0.4, 2), "auto", exponentiate=True),
        "permutation": fit.permutation_test("a", strata=strata, resamples=39, seed=2, exponentiate=True),
    }
    for name, table in expected.items():
        (row,) = json.loads(out)[name]
        assert_allclose([row["p_value"], row["conf_low"]], table.frame[["p_value", "conf_low"]].iloc[0])
    out = run("fit", "data.csv", *arguments("gee"), "--effects", "a", "--test", "a > -1", "--format", "csv")[1]
    assert_allclose(pd.read_csv(io.StringIO(out), index_col=0), samples.poisson_fit().effects("a").test("a > -1").frame)
    assert code == 0 and "needs a number" in run("fit", "data.csv", *arguments("glm"), "--equivalence", "a")[0]


PLAN = """
generator = "cluster_trial"
methods = ["auto"]
parameters = { control_mean = 1.0, treated_mean = 1.65 }
model = { name = "regression", formula = "y ~ arm" }
targets.difference = { contrast = "Effect(arm)", truth = "none" }
"""


@pytest.mark.slow
def test_plan_finds_the_number_of_clusters_of_the_closed_form(run):
    Path("plan.toml").write_text(PLAN)
    code, out, notes = run("plan", "plan.toml", "clusters", "8:20:2", "--format", "csv", "--plot", "search.png")
    row = pd.read_csv(io.StringIO(out)).iloc[0]
    assert code == 0 and row["value"] == 14 and abs(row["size"] - 0.05) < 0.02 and "smallest clusters" in notes
    assert Path("search.png").stat().st_size > 5000
    assert "first:last:step" in run("plan", "plan.toml", "clusters", "8-20")[0]
    assert "as in effect=0" in run("plan", "plan.toml", "clusters", "8,20", "--null", "effect")[0]
    Path("plan.toml").write_text(PLAN + "grid = { size = [5, 9] }")
    assert "--scenario" in run("plan", "plan.toml", "treated_mean", "-0.5:0.5:0.1")[0]


def test_simulate_draws_power_for_a_grid_of_effects_or_the_measure_given(run):
    Path("grid.toml").write_text(PLAN + "grid = { treated_mean = [1.0, 1.3, 1.6] }")
    for options, title in {(): "Power", ("--measure", "mean_se"): "Mean standard error"}.items():
        code, out, _ = run("simulate", "grid.toml", "--mcse", "0.04", "--plot", "plot.svg", *options)
        assert code == 0 and "200 replicates" in out and f"<!-- {title} -->" in Path("plot.svg").read_text()
    assert "Did you mean 'coverage'" in run("simulate", "grid.toml", "--plot", "p.svg", "--measure", "cover")[0]
