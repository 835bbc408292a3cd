"""`gee-jax fit`."""

import inspect
import itertools
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

import gee_jax
from gee_jax.cli.blocks import block_model
from gee_jax.cli.output import print_notes, print_result, save_plot, writer_for
from gee_jax.errors import DataError, choose
from gee_jax.files.formats import read_table
from gee_jax.files.request import Request
from gee_jax.formulas.functions import DECLARING
from gee_jax.formulas.source import Source
from gee_jax.formulas.terms import Terms, computed, has_dot, one_sided, possible_columns, two_sided
from gee_jax.inference.covariances import CovarianceLike, name_and_argument
from gee_jax.inference.dependent_clusters import Stratified
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.inference.wild import RESAMPLES
from gee_jax.registry import BLOCKS, MODELS
from gee_jax.report.table import Table
from gee_jax.results.cox import CoxFit
from gee_jax.results.fit import Fit, estimates_of

_QUESTIONS: tuple[str, ...] = (
    "compare",
    "calibrate",
    "wild",
    "anova",
    "means",
    "effects",
    "test",
    "equivalence",
    "permute",
)
_MARGINAL = ("means", "effects")
_TESTED = ("effects", "restricted_mean", "survival")  # in place of the coefficients
_OF_COX = ("survival", "restricted_mean", "ph_test")
_QUESTIONS += ("icc", "subgroups", *_OF_COX)
# The questions that each further option belongs to.
_SERVES = {
    "replicates": ("calibrate", "wild", "permute"),
    "margin": ("equivalence",),
    **dict.fromkeys(("term", "within", "periods"), ("permute",)),
    "type": ("anova",),
    "by": ("means", "effects", "subgroups", "survival", "restricted_mean"),
    "at": ("means", "effects", "survival", "restricted_mean"),
    **dict.fromkeys(("over", "on_link"), ("means", "effects")),
    **dict.fromkeys(("kind", "all_pairs"), ("effects",)),
}


@dataclass(frozen=True)
class Report:
    """The options that say what to print."""

    cov: str
    df: str | None
    level: float
    exponentiate: bool
    compare: str | None
    calibrate: str | None
    replicates: int | None
    format: str
    plot: str | None
    wild: str | None
    anova: bool
    type: str | None
    means: list[str] | None
    effects: list[str] | None
    by: list[str] | None
    at: list[str] | None
    over: str | None
    on_link: bool
    kind: str | None
    all_pairs: bool
    test: list[str] | None
    equivalence: str | None
    margin: str | None
    permute: str | None
    term: str | None
    within: str | None
    periods: str | None
    icc: bool
    subgroups: str | None
    survival: str | None
    restricted_mean: float | None
    ph_test: bool

    @property
    def questions(self) -> list[str]:
        is_tested = self.test or self.equivalence or self.permute
        return [flag(name) for name in _QUESTIONS if getattr(self, name) and not (name in _TESTED and is_tested)]

    def check(self) -> None:
        for option, questions in _SERVES.items():
            value = getattr(self, option)
            if (value or type(value) is int) and not any(getattr(self, name) for name in questions):
                raise DataError(f"{flag(option)} applies only with {' or '.join(map(flag, questions))}.")
        if len(self.effects or ()) > 1:
            raise DataError("--effects takes one column. Run the command for each, or give the others with --by.")
        if self.subgroups and not self.by:
            raise DataError("--subgroups needs --by, the columns whose values make the subgroups.")
        self._settings()
        self._times()
        if self.equivalence:
            self._margin()

    def tables(self, fit: Fit, cov: CovarianceLike, df: DfLike, seed: int) -> dict[str, Table]:
        tables = {"summary": fit.summary(cov, df, self.level, self.exponentiate)}
        if self.compare:
            tables["compare"] = fit.compare(self.compare, level=self.level)
        if self.calibrate:
            replicates = 2000 if self.replicates is None else self.replicates
            tables["calibrate"] = fit.calibrate(self.calibrate, replicates, seed, level=self.level)
        resamples = RESAMPLES if self.replicates is None else self.replicates
        if self.wild:
            # As released, a two-sided one stays on the scale of the coefficients.
            is_margin = bool(re.search("[<>]", re.sub("|".join(map(re.escape, fit.coef.index)), "", self.wild)))
            tables["wild"] = fit.wild_test(
                self.wild, resamples, seed, self.level, exponentiate=self.exponentiate and is_margin
            )
        if self.anova:
            tables["anova"] = fit.anova(cov, df, self.type or 2)
        by, at, over, scale = self.by, self._settings(), self.over or "rows", "link" if self.on_link else "response"
        asked = {"icc": fit.icc()} if self.icc else {}
        if isinstance(fit, CoxFit):
            tables |= {"ph_test": fit.proportional_hazards_test(cov, df)} if self.ph_test else {}
            if self.restricted_mean is not None:
                asked["restricted_mean"] = fit.restricted_mean(self.restricted_mean, by, at)
            asked |= {"survival": fit.survival(self._times(), by, at)} if self.survival else {}
        asked |= {"means": fit.means(self.means, by, at, over, scale)} if self.means else {}
        if self.effects:
            kind, pairs = self.kind or "difference", "all" if self.all_pairs else "first"
            asked["effects"] = fit.effects(self.effects[0], by, at, kind, pairs=pairs, over=over, scale=scale)
        for name, each in asked.items():
            # Where the summary is printed too, it alone may be meant.
            is_spared = self.exponentiate and self.format.casefold() != "csv" and not estimates_of(each).may_be_logs
            tables[name] = each.summary(cov, df, self.level, self.exponentiate and not is_spared)
            what = f"The {name} are on the scale of the response, and are" if name in _MARGINAL else f"{flag(name)} is"
            tables[name].notes += [f"{what} not exponentiated."] * is_spared
        if self.subgroups:
            tables["subgroups"] = fit.subgroups(self.subgroups, by, cov, df, self.level, self.exponentiate)
        tested = next((asked[name] for name in _TESTED if name in asked), fit)
        return tables | self._planned(tested, (cov, df, self.level), resamples, seed)

    def _times(self) -> list[float] | None:
        try:
            return None if self.survival in (None, "all") else [float(each) for each in str(self.survival).split(",")]
        except ValueError:
            raise DataError(f"Write --survival as times, such as 12,24, or as all, not {self.survival!r}.") from None

    def _planned(
        self, fit: Fit, method: tuple[CovarianceLike, DfLike, float], resamples: int, seed: int
    ) -> dict[str, Table]:
        """The tests of an analysis plan, which are of any effects or survival that were asked for."""
        tables, ratios = {}, self.exponentiate and estimates_of(fit).may_be_logs
        if self.test:
            tables["test"] = fit.test(self.test, *method, exponentiate=ratios)
        if self.equivalence:
            tables["equivalence"] = fit.equivalence_test(self.equivalence, self._margin(), *method, ratios)
        if self.permute:
            tables["permutation"] = fit.permutation_test(
                self.permute,
                self.term,
                strata=self.within,
                time=self.periods,
                resamples=resamples,
                seed=seed,
                level=self.level,
                exponentiate=ratios,
            )
        return tables

    def _margin(self) -> list[float]:
        try:
            return [float(each) for each in (self.margin or "").split(",")]
        except ValueError:
            raise DataError("--equivalence needs a number or two, as in --margin 0.5 or --margin 0.8,1.25.") from None

    def _settings(self) -> dict[str, list[str]]:
        """The values stay text, since only the fit knows whether they are numbers or labels."""
        settings: dict[str, list[str]] = {}
        for text in self.at or ():
            name, _, values = text.partition("=")
            if not (name.strip() and values.strip()):
                raise DataError(f"Write --at as a column and its values, such as age=40,60, not {text!r}.")
            settings.setdefault(name.strip(), []).extend(value.strip() for value in values.split(","))
        return settings


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


_LABELS = ("cluster", "strata", "subcluster", "subject")
_COLUMNS = (
    *_LABELS,
    "time",
    "offset",
    "trials",
    "sampling_weights",
    "precision_weights",
    "event",
    "entry",
    "treatment",
    "propensity",
)


def run_fit(path: str, formula: str, model: str, options: dict[str, object], request: Request, report: Report) -> None:
    model = choose("model", model, {name: name for name in (*MODELS, *BLOCKS)})
    write = writer_for(report.format)
    df = DEFAULT_DF if report.df is None else report.df
    kind, argument = name_and_argument(report.cov)
    strata = argument if kind == "stratified" else None
    if strata == "":
        raise DataError('Name the column of strata, as in --cov "Stratified(region)".')
    Method.resolve(report.cov if strata is None else Stratified([]), df)
    if write is writer_for("csv") and len(report.questions) > 1:
        raise DataError(f"CSV holds one table. Give {' or '.join(report.questions)}, or use --format json.")
    report.check()
    if model != "cox" and (asked := [flag(name) for name in _OF_COX if getattr(report, name) not in (None, False)]):
        raise DataError(f"{asked[0]} applies only with --model cox.")
    is_random = report.calibrate or report.wild or report.permute
    seed = options.pop("seed", None) if is_random and "resamples" not in options else None
    function = block_model(model) if model in BLOCKS else getattr(gee_jax, model)
    options = _arguments(function, model, options)

    columns, labels = _wanted(formula, options, strata)
    by = {each: _ways(each) or [each] for each in report.by or ()}  # "a,b" is two columns, unless one has that name
    design = filter(None, (report.permute, report.within, report.periods))
    columns = list(dict.fromkeys([*columns, *by, *itertools.chain(*by.values()), *design]))
    request = replace(request, columns=columns, labels=labels, keeps_all=has_dot(formula))
    data = read_table(path, request)
    if isinstance(pairs := options.get("pairs"), str):
        names = [*request.columns, *(f"{options.get('time')}_{member}" for member in (1, 2))]
        options["pairs"] = read_table(pairs, replace(request, columns=names, sheet=None, header_line=None))
    print_notes(request.notes)
    if isinstance(cluster := options.get("cluster"), str) and cluster not in data and "," in cluster:
        options["cluster"] = _ways(cluster)
    cov = (
        report.cov
        if strata is None
        else _stratified(data, strata, options.get("cluster", options.get("strata") if model == "clogit" else None))
    )
    report = replace(report, by=[name for each in by for name in ([each] if each in data else by[each])])
    fit = function(formula, data, **options)

    tables = report.tables(fit, cov, df, seed or 0)  # type: ignore[arg-type]
    print_result(write(tables))
    print_notes(note for table in tables.values() for note in table.notes)
    if report.plot:
        save_plot([table for name, table in tables.items() if name not in ("anova", "ph_test")][-1].plot, report.plot)


def _ways(cluster: object) -> list[str]:
    if isinstance(cluster, list):
        return cluster
    return [name.strip() for name in cluster.split(",")] if isinstance(cluster, str) and "," in cluster else []


def _stratified(data: pd.DataFrame, strata: str, cluster: object) -> Stratified:
    source = Source(data)
    values = source.column(strata).to_numpy()
    if not isinstance(cluster, str):
        return Stratified(values)
    return Stratified(pd.Series(values, source.column(cluster).to_numpy()).dropna())


def _arguments(function: Callable[..., object], model: str, options: Mapping[str, object]) -> dict[str, object]:
    slots = inspect.signature(function).parameters
    for name in options:
        if name not in slots:
            raise DataError(f"{flag(name)} does not apply to --model {model}. Leave it out, or choose another model.")
    for name, slot in list(slots.items())[2:]:
        if slot.default is slot.empty and name not in options:
            hint = " For independent rows, use --model glm." if name == "cluster" else ""
            raise DataError(f"--model {model} needs {flag(name)}.{hint}")
    return {
        name: _literal(str(value)) if name in ("corr", "scale", "propensity", "association") else value
        for name, value in options.items()
    }


def _literal(text: str) -> object:
    """A number or a matrix, where the option may also be a name or a formula."""
    try:
        return json.loads(text) if text.lstrip().startswith("[") else float(text)
    except ValueError:
        return text


def _wanted(formula: str, options: Mapping[str, object], strata: str | None) -> tuple[list[str], list[str]]:
    """The columns that the model may use, and those among them that are labels."""
    texts = {name: value for name, value in options.items() if isinstance(value, str)}
    sides: list[Terms] = [*two_sided(formula)]
    sides += [
        one_sided(text, flag(name))
        for name, text in texts.items()
        if ("~" in text and name != "pairs") or name == "dropout"
    ]
    if "(" in texts.get("offset", ""):
        sides.append(computed(texts["offset"], "--offset"))
    factors = [factor for side in sides for factor in side.factors]
    names = possible_columns(factors)
    if "~" in texts.get("corr", ""):
        names += [re.sub(r"_[12]$", "", name) for name in names]
    groupings = [*_ways(options.get("cluster")), *([strata] if strata else [])]
    names += [texts[role] for role in _COLUMNS if role in texts] + groupings
    labels = [texts[role] for role in _LABELS if role in texts] + groupings
    return list(dict.fromkeys(names)), labels + possible_columns(factors, inside=(*DECLARING, *_LABELS))
