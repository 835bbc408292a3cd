"""The command line's options. Nothing heavy is imported until a command runs."""

import atexit
import gc
import io
import sys
import traceback
import warnings
from contextlib import suppress
from typing import Annotated

import typer
from typer.models import OptionInfo

from gee_jax import __version__
from gee_jax.errors import ConvergenceError, DataError, InferenceWarning
from gee_jax.registry import BLOCKS, MODELS

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(description: str, metavar: str | None = None, *names: str) -> OptionInfo:
    return typer.Option(*names, help=description, metavar=metavar, show_default=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gee-jax {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Estimating equations, with every small-sample sandwich correction.

    Formulas and config generators are Python code, and run with your rights.
    """


Text = str | None
_Cache = Annotated[bool, typer.Option(help="Keep compiled programs in your cache folder, to start sooner next time.")]
_Plot = Annotated[Text, _option("Save a plot, as .png, .svg or .pdf.", "FILE")]


@app.command()
def fit(
    data: Annotated[str, typer.Argument(help="A CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file; - for stdin.")],
    formula: Annotated[str, typer.Argument(help='Such as "y ~ treatment + age".')],
    model: Annotated[str, typer.Option(help=f"One of {', '.join([*MODELS, *BLOCKS])}.")] = "gee",
    cluster: Annotated[
        list[str] | None, _option("The cluster labels. For multiway clusters, repeat it or write a,b.", "COLUMN")
    ] = None,
    family: Annotated[
        Text,
        _option("gaussian (default), binomial, poisson, gamma, inverse_gaussian, negative_binomial or tweedie(P)."),
    ] = None,
    link: Annotated[Text, _option("identity, log, logit, probit, cloglog, inverse or sqrt.")] = None,
    corr: Annotated[
        Text,
        _option(
            "independence, exchangeable, ar1, car1, unstructured, mmrm, m-dependent, stationary, nested, decay, "
            "cohort, a number or [[...]]; in gee3 also a formula."
        ),
    ] = None,
    time: Annotated[Text, _option("Visit times or dates.", "COLUMN")] = None,
    m: Annotated[int | None, _option("The greatest lag of an m-dependent correlation.", "LAG", "--m")] = None,
    offset: Annotated[Text, _option('A column, or an expression such as "log(years)".', "COLUMN")] = None,
    trials: Annotated[Text, _option("Binomial trials.", "COLUMN")] = None,
    scale: Annotated[Text, _option("A fixed scale; in glm also estimate; in gee3, tobit and aft a formula.")] = None,
    sampling_weights: Annotated[Text, _option("Multiply the residuals.", "COLUMN")] = None,
    precision_weights: Annotated[Text, _option("Divide the variance.", "COLUMN")] = None,
    missing: Annotated[Text, _option("drop (default) or raise.")] = None,
    derivative: Annotated[Text, _option("working (default) or exact.")] = None,
    max_steps: Annotated[int | None, _option("The most Newton steps.", "N")] = None,
    tol: Annotated[float | None, _option("The largest remaining correction, in standard errors.")] = None,
    scale_link: Annotated[Text, _option("gee3: log (default) or identity.")] = None,
    corr_link: Annotated[Text, _option("gee3: fisherz (default) or identity.")] = None,
    pairs: Annotated[Text, _option("gee3: pair-level covariates.", "FILE")] = None,
    strata: Annotated[Text, _option("clogit, cox: the strata.", "COLUMN")] = None,
    event: Annotated[Text, _option("cox, aft: 1 for an event, 0 for censoring.", "COLUMN")] = None,
    entry: Annotated[Text, _option("cox: entry times.", "COLUMN")] = None,
    ties: Annotated[Text, _option("cox: efron (default) or breslow.")] = None,
    treatment: Annotated[Text, _option("augmented_gee: the arms.", "COLUMN")] = None,
    outcome_model: Annotated[Text, _option('augmented_gee: such as "~ age + baseline".', "FORMULA")] = None,
    outcome_family: Annotated[Text, _option("augmented_gee: the outcome models' family.")] = None,
    propensity: Annotated[Text, _option("augmented_gee: a number (default 0.5) or a column.")] = None,
    nuisance: Annotated[Text, _option("augmented_gee: estimated (default) or known.")] = None,
    weighting: Annotated[Text, _option("paired_gee: pair (default) or cluster.")] = None,
    resamples: Annotated[
        int | None, _option("cluster_weighted_gee, paired_gee: resample within clusters.", "N")
    ] = None,
    seed: Annotated[int | None, _option("For --resamples, --calibrate, --wild or --permute.", "S")] = None,
    cov: Annotated[
        str,
        typer.Option(
            help="auto (recommended), kc, md, cr2, kc_stack, model, NeweyWest(LAGS), Stratified(COLUMN) or another."
        ),
    ] = "sandwich",
    df: Annotated[
        Text, _option("fg (the usual default), normal, clusters, satterthwaite, welch, another method or a number.")
    ] = None,
    level: Annotated[float, typer.Option(help="Of the intervals.")] = 0.95,
    exponentiate: Annotated[bool, _option("Report ratios.", None, "--exponentiate")] = False,
    compare: Annotated[Text, _option("Show this term under every covariance and df method.", "TERM")] = None,
    calibrate: Annotated[Text, _option("Simulate each method's real test size for this term.", "TERM")] = None,
    replicates: Annotated[
        int | None, _option("For --calibrate (default 2000), --wild or --permute (9999).", "N")
    ] = None,
    format: Annotated[str, typer.Option(help="text, csv, json, markdown or latex.")] = "text",
    plot: _Plot = None,
    encoding: Annotated[Text, _option("Of the file, such as cp1252.")] = None,
    delimiter: Annotated[Text, _option("Between cells: one character, tab or space.")] = None,
    decimal: Annotated[Text, _option("The decimal mark: . or ,")] = None,
    dates: Annotated[Text, _option("dmy or mdy, for dates such as 01/02/2024.")] = None,
    sheet: Annotated[Text, _option("Of a workbook, or the member of a SAS transport file.", "NAME")] = None,
    header_line: Annotated[int | None, _option("The line with the column names.", "N")] = None,
    na: Annotated[list[str] | None, _option("A further code for missing values. May be repeated.", "CODE")] = None,
    cache: _Cache = True,
    dropout: Annotated[Text, _option('dropout_gee: the model for staying, such as "~ previous(y)".', "FORMULA")] = None,
    wild: Annotated[Text, _option("Test this term or contrast by the wild bootstrap.", "TERM")] = None,
    subcluster: Annotated[Text, _option("For --corr nested, decay, cohort: periods or subclusters.", "COLUMN")] = None,
    firth: Annotated[bool | None, _option("gee, glm: keep estimates finite under separation.", None, "--firth")] = None,
    association: Annotated[
        Text, _option("independence; in ordinal_gee uniform (default) or an odds ratio; in multinomial_gee agreement.")
    ] = None,
    anova: Annotated[bool, _option("Test each whole term.", None, "--anova")] = False,
    type: Annotated[Text, _option("For --anova: 2 (default) or 3.")] = None,
    means: Annotated[
        list[str] | None, _option("Show the mean at each level of this column. May be repeated.", "COLUMN")
    ] = None,
    effects: Annotated[
        list[str] | None, _option("Compare those means, or give a number's average slope.", "COLUMN")
    ] = None,
    by: Annotated[
        list[str] | None,
        _option("Split the rows; or set it for --survival, --restricted-mean. May be repeated.", "COLUMN"),
    ] = None,
    at: Annotated[
        list[str] | None,
        _option("For means, effects and survival: set a column, as in age=40,60. May be repeated.", "SETTING"),
    ] = None,
    over: Annotated[Text, _option("For --means, --effects: rows (default) or grid.")] = None,
    on_link: Annotated[bool, _option("For --means, --effects: use the link scale.", None, "--on-link")] = False,
    kind: Annotated[Text, _option("For --effects: difference (default), ratio or odds_ratio.")] = None,
    all_pairs: Annotated[bool, _option("For --effects: compare every pair of levels.", None, "--all-pairs")] = False,
    q: Annotated[float | None, _option("quantile: between 0 and 1 (default 0.5).", "Q", "--q", "--quantile")] = None,
    loss: Annotated[Text, _option("robust: huber (default) or tukey.")] = None,
    k: Annotated[float | None, _option("robust: where the loss bends, in scales.", "K", "--k")] = None,
    lower: Annotated[float | None, _option("tobit: the lower limit.", "LIMIT")] = None,
    upper: Annotated[float | None, _option("tobit: the upper limit.", "LIMIT")] = None,
    distribution: Annotated[Text, _option("aft: weibull (default), exponential, lognormal or loglogistic.")] = None,
    precision: Annotated[Text, _option('beta: the model for the log precision, such as "~ arm".', "FORMULA")] = None,
    estimand: Annotated[Text, _option("balance: ate (default) or att.")] = None,
    test: Annotated[
        list[str] | None, _option('Test "a = b", or on one side "arm > -0.3". May be repeated.', "HYPOTHESIS")
    ] = None,
    equivalence: Annotated[Text, _option("Test that this term or contrast lies within --margin.", "TERM")] = None,
    margin: Annotated[Text, _option("A number, or two limits. With --exponentiate, ratios.", "M")] = None,
    permute: Annotated[Text, _option("Test this treatment by reassigning it between clusters.", "COLUMN")] = None,
    term: Annotated[Text, _option("For --permute: the hypothesis, if not the treatment's own term.")] = None,
    within: Annotated[Text, _option("For --permute: the strata or matched pairs.", "COLUMN")] = None,
    periods: Annotated[Text, _option("For --permute: the periods of a stepped wedge.", "COLUMN")] = None,
    subject: Annotated[Text, _option("For --corr cohort: the subjects.", "COLUMN")] = None,
    icc: Annotated[bool, _option("Show the intracluster correlations.", None, "--icc")] = False,
    subgroups: Annotated[Text, _option("Show this treatment's effect in the subgroups of each --by.", "COLUMN")] = None,
    survival: Annotated[Text, _option("cox: adjusted survival at these times, as in 12,24, or all.", "TIMES")] = None,
    restricted_mean: Annotated[float | None, _option("cox: the mean time without an event up to then.", "TIME")] = None,
    ph_test: Annotated[bool, _option("cox: test for proportional hazards.", None, "--ph-test")] = False,
) -> None:
    """Fit a model to a data file. Results go to standard output, and notes to standard error."""
    given = dict(locals())
    _start(cache)
    from dataclasses import fields

    from gee_jax.cli.fit import Report, run_fit
    from gee_jax.files.request import Request

    report = Report(**{field.name: given.pop(field.name) for field in fields(Report)})
    reading = {name: given.pop(name) for name in ("encoding", "delimiter", "decimal", "dates", "sheet", "header_line")}
    others = ("data", "formula", "model", "na", "cache")
    options = {name: value for name, value in given.items() if value is not None and name not in others}
    if cluster:
        options["cluster"] = cluster[0] if len(set(cluster)) == 1 else list(dict.fromkeys(cluster))
    run_fit(data, formula, model, options, Request(missing=na or (), **reading), report)


@app.command()
def data(name: Annotated[str, typer.Argument(help="actg175, awards, epil, rat_pups or respiratory.")]) -> None:
    """Write an example data set as CSV. Its credit goes to standard error."""
    from gee_jax import datasets
    from gee_jax.cli.output import print_result

    print_result(datasets.load(name).to_csv(index=False, lineterminator="\n"))
    print(datasets.credit(name), file=sys.stderr)


@app.command()
def simulate(
    config: Annotated[str, typer.Argument(help="A TOML file that describes the study.")],
    replicates: Annotated[int | None, _option("For each scenario, in place of the config's.", "N")] = None,
    seed: Annotated[int | None, _option("In place of the config's.", "S")] = None,
    out: Annotated[Text, _option("A run folder. The same command resumes or extends it.", "DIR")] = None,
    scenario: Annotated[list[str] | None, _option("Run only this one. May be repeated.", "NAME")] = None,
    data: Annotated[Text, _option("The data file of a config that has a prepare function.", "FILE")] = None,
    scheduler: Annotated[Text, _option("Spread the work over a Dask cluster.", "ADDRESS")] = None,
    plot: _Plot = None,
    cache: _Cache = True,
    measure: Annotated[Text, _option("For --plot: power, rejection, coverage, bias or another.", "NAME")] = None,
    mcse: Annotated[
        float | None, _option("Add replicates until every rate has this Monte Carlo error.", "ERROR")
    ] = None,
) -> None:
    """Run a simulation study."""
    _start(cache)
    from gee_jax.cli.simulate import run_simulate

    overrides = {name: value for name, value in (("replicates", replicates), ("seed", seed)) if value is not None}
    run_simulate(config, overrides, out, scenario, data, scheduler, plot, measure, mcse)


@app.command(context_settings={"ignore_unknown_options": True})  # or negative values would pass for options
def plan(
    config: Annotated[str, typer.Argument(help="A TOML file that describes the study, as for simulate.")],
    parameter: Annotated[str, typer.Argument(help="The one to vary, such as clusters or effect.")],
    values: Annotated[str, typer.Argument(help="To choose from: 8,12,20, or first:last:step, as in 8:40:4.")],
    power: Annotated[float, typer.Option(help="To reach.")] = 0.8,
    null: Annotated[
        list[str] | None, _option("What makes the hypothesis true, as in effect=0. May be repeated.", "SETTING")
    ] = None,
    scenario: Annotated[Text, _option("The one that gives the other parameters.", "NAME")] = None,
    replicates: Annotated[int, typer.Option(help="For each value that is tried.", metavar="N")] = 2000,
    seed: Annotated[int | None, _option("In place of the config's.", "S")] = None,
    data: Annotated[Text, _option("The data file of a config that has a prepare function.", "FILE")] = None,
    scheduler: Annotated[Text, _option("Spread the work over a Dask cluster.", "ADDRESS")] = None,
    format: Annotated[str, typer.Option(help="text, csv, json, markdown or latex.")] = "text",
    plot: _Plot = None,
    cache: _Cache = True,
) -> None:
    """Find the number of clusters, or the effect, at which a trial has enough power."""
    _start(cache)
    from gee_jax.cli.simulate import Search, run_plan

    search = Search(parameter, values, power, null or (), scenario, replicates, seed)
    run_plan(config, search, data, scheduler, plot, format)


def _start(cache: bool) -> None:
    warnings.simplefilter("ignore", InferenceWarning)  # the tables' notes repeat them
    if cache:
        from gee_jax.tracing.compilation import enable_compilation_cache

        with suppress(OSError):  # a read-only home only costs time
            enable_compilation_cache()


def main() -> None:
    gc.set_threshold(100_000, 50, 1000)  # imports and traces make millions of objects, and next to no garbage
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="gee-jax")
    except Exception as error:
        if (message := _users_mistake(error)) is None:
            raise
        words, start, trace = message.partition("\n\nTraceback")  # that of an External function
        lines = [" ".join(words.splitlines()), *(start + trace).splitlines()[1:]]
        sys.exit("Error: " + "\n".join("".join(c if c.isprintable() else ascii(c)[1:-1] for c in s) for s in lines))


def _users_mistake(error: Exception) -> str | None:
    """None for a fault of this package, whose traceback is worth having."""
    if isinstance(error, DataError | ConvergenceError | OSError):
        return str(error)
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}."
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == "user_code":
            return f"{frame.f_code.co_filename}, line {line}: {type(error).__name__}: {error}"
    return None
