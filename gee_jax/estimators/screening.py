"""Fits many responses to one design in a sweep's stages, and hands to `gee` those for which the two might differ."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import jax
import numpy as np

from gee_jax.engine.solution import Status
from gee_jax.errors import (
    ConstantResponseError,
    ConvergenceError,
    DataError,
    SeparationError,
    counted,
    listing,
    withholding_warnings,
)
from gee_jax.estimators.gee import why_one_way, with_correlation
from gee_jax.formulas.covariates import ComputedCovariate
from gee_jax.formulas.many_responses import ManyResponses
from gee_jax.formulas.model_inputs import ModelInputs, read_regression
from gee_jax.formulas.responses import beyond_trials, too_low
from gee_jax.formulas.sample import read_sample, rotated
from gee_jax.formulas.source import Column, Source
from gee_jax.formulas.terms import has_dot
from gee_jax.formulas.working_correlation import lacks_pairs, read_correlation
from gee_jax.inference.pairs import Method
from gee_jax.models.correlations.base import Correlation, Exchangeable
from gee_jax.models.correlations.periods import SUBCLUSTER, Decay
from gee_jax.models.correlations.visits import MMRM
from gee_jax.models.families import Polynomial, describe
from gee_jax.models.gee import GEE
from gee_jax.models.mean import unreached_means
from gee_jax.report.progress import in_batches, progress
from gee_jax.results.fit import Fit, estimates_of
from gee_jax.results.hypothesis import Hypothesis, HypothesisLike, parse_hypothesis
from gee_jax.results.refusals import fitted_to
from gee_jax.results.variances import variances_of
from gee_jax.solver.solve import Solver
from gee_jax.sweep.outcomes import CAUSES, decide
from gee_jax.sweep.program import joined
from gee_jax.sweep.replicate import Raw
from gee_jax.sweep.responses import Question, Responses
from gee_jax.sweep.targets import Test

_RESPONSE = "the_response"
_BY_GEE = "by gee"  # in place of a cause, until that has been asked
_BY_MESSAGE = {"fit the response exactly": "exact_fit", "not positive definite": "out_of_domain"}
_QUICK_STEPS = 2
_SCANNED = 2**20  # numbers at a time


@dataclass
class Found:
    """
    Attributes:
        numbers: `[responses, 3]`: the estimate, its variance and the df.
        influences: `[responses, clusters]`, or without columns if they are not wanted.
        reasons: For each cause that `gee` gave, the first such response and its message.
        incomplete: How many have missing values.
    """

    numbers: np.ndarray
    failure: np.ndarray
    influences: np.ndarray
    method: Method
    reasons: dict[str, tuple[int, str]] = field(default_factory=dict)
    incomplete: int = 0


@dataclass(frozen=True)
class Screening:
    """
    Attributes:
        asked: The working correlation as the user gave it, where `system` has it as the rows need it.
        inputs: Those of a stand-in response that has every row.
        gee: With every argument but the formula and the table.
    """

    formula: str
    table: Source
    responses: ManyResponses
    system: GEE
    asked: Correlation
    inputs: ModelInputs
    allows_gaps: bool
    solver: Solver
    gee: Callable[[str, Source], Fit]

    @classmethod
    def of(
        cls,
        formula: str,
        table: Source,
        responses: ManyResponses,
        model: tuple[GEE, Mapping[str, Column | None]],
        missing: str,
        solver: Solver,
        gee: Callable[[str, Source], Fit],
    ) -> Self:
        (system, roles), whole = model, f"{_RESPONSE} {formula}"
        if has_dot(whole):
            raise DataError("A dot would take the responses for covariates. Name the terms.")
        stand_in = (1 + np.random.default_rng(0).random(len(table.index))) * (system.family.name != "binomial")
        sample = read_sample(
            whole, table.having({_RESPONSE: stand_in}), roles, missing, why_one_way=why_one_way(system)
        )
        adapted, inputs = with_correlation(system, read_regression(sample, system.family, may_be_constant=True))
        return cls(formula, table, responses, adapted, system.corr, inputs, missing == "drop", solver, gee)

    @property
    def title(self) -> str:
        parts = [describe(self.system.family), self.system.corr.name, *["Firth's penalty"] * self.system.firth]
        return f"GEE {self.formula.strip()} ({', '.join(parts)})"

    @property
    def sizes(self) -> str:
        cluster, labels = self.inputs.sample.clusters()
        return f"{counted(len(cluster), 'row')} in {counted(len(labels), 'cluster')}"

    @property
    def notes(self) -> list[str]:
        return [*self.inputs.sample.notes, *self.inputs.notes]

    def hypothesis(self, term: HypothesisLike) -> Hypothesis:
        """A factor of two levels may go by its own name."""
        names, placed = self._names, self.inputs.blocks["mean"].formulas[0]
        if isinstance(term, str) and term not in names and (own := [t for t in placed.terms if t.answers_to(term)]):
            term = [names[place] for place in own[0].weights(len(names)).argmax(1)]
        if len((parsed := parse_hypothesis(term, names)).names) > 1:
            raise DataError(f"screen tests one coefficient or contrast. Choose among {listing(parsed.names)}.")
        return parsed

    def run(self, hypothesis: Hypothesis, method: Method, *, wants_influences: bool) -> Found:
        count, clusters = len(self.responses.labels), len(self.inputs.sample.clusters()[1])
        blank = np.full((count, 3), np.nan), np.full(count, _BY_GEE, object)
        found = Found(*blank, np.zeros((count, clusters * wants_influences), np.float32), method)
        step = max(1, _SCANNED // len(self.table.index))
        found.incomplete = sum(self._incomplete(slice(start, start + step)) for start in range(0, count, step))
        if self._is_staged(method):
            self._in_stages(found, hypothesis, wants_influences)
        with progress("Fitting one by one", len(rest := np.flatnonzero(found.failure == _BY_GEE))) as advance:
            for place in rest.tolist():
                self._by_gee(found, place, hypothesis, method)
                advance(1)
        if "invalid_data" not in found.reasons and len(invalid := np.flatnonzero(found.failure == "invalid_data")):
            self._by_gee(found, int(invalid[0]), hypothesis, method)  # for its message
        return found

    def _numbers(self, places: slice | np.ndarray) -> np.ndarray:
        return self.responses.numbers(places)[:, self.inputs.sample.kept]

    def _incomplete(self, places: slice) -> int:
        if (flags := np.isnan(self._numbers(places)).any(1)).any() and not self.allows_gaps:
            names = listing(self.responses.labels[places][flags])
            raise DataError(f"The response {names} has missing values. Fill them in, or use missing='drop'.")
        return int(flags.sum())

    def _is_staged(self, method: Method) -> bool:
        """Not where a fit searches further, or the covariance knows clusters by their labels or their visits."""
        cov = method.cov
        is_plain = cov.allows_empty_slots and cov.allows_any_width and not (cov.refits or method.df.is_users)
        return is_plain and not (self.system.firth or self.inputs.sample.cells)

    def _in_stages(self, found: Found, hypothesis: Hypothesis, wants_influences: bool) -> None:
        basis, count, x64 = self.inputs.blocks["mean"].basis, len(found.failure), jax.enable_x64.value
        contrast = rotated(hypothesis.contrasts, basis)
        question = Question(self.system, self.solver, contrast, basis, found.method, wants_influences)
        shared = {name: column for name, column in self.inputs.columns.items() if name != "y"}
        stages = Responses(question, shared, self.inputs.sample.clusters()[0], count, found.incomplete > 0)
        found.method = stages.method

        def batch(places: np.ndarray, most_steps: int | None) -> None:
            found.failure[places] = causes = self._refusals(values := self._numbers(places))
            if not len(places := places[causes == ""]):
                return
            with jax.enable_x64(x64):
                raw, influences, _ = stages(values := values[causes == ""], most_steps)
            raw = joined([raw])
            found.failure[places], unsettled[places] = (
                self._causes(raw, np.isnan(values).any(1)),
                raw.status == Status.STEP_LIMIT,
            )
            numbers = np.column_stack([raw.estimate, raw.matrices[:, 0, 0], raw.df[:, 0]])
            numbers[numbers[:, 1] < 0, 1] = np.nan
            found.numbers[places] = np.where(raw.status[:, None] == 0, numbers, np.nan)
            if influences is not None:
                own = np.nan_to_num(influences[:, stages.packing.slots])
                found.influences[places] = own / np.abs(own).max(1, keepdims=True).clip(1e-300)

        def in_batches_of(places: np.ndarray, most_steps: int | None) -> None:
            def from_(start: int) -> None:
                batch(places[start : start + stages.width], most_steps)

            list(in_batches(from_, len(places), stages.width, "Screening", is_compiled=True))

        # A step costs much the same for a few responses as for many. So the hard ones wait, and are solved together.
        unsettled = np.zeros(count, bool)
        in_batches_of(np.arange(count), _QUICK_STEPS)
        in_batches_of(np.flatnonzero(unsettled), None)

    def _refusals(self, values: np.ndarray) -> np.ndarray:
        """What can be said before solving."""
        family, columns, seen = self.system.family, self.inputs.columns, ~np.isnan(values)
        trials, outside = columns.get("trials", np.ones(values.shape[1]))[None, :], np.zeros(values.shape, bool)
        if family.name == "binomial":
            outside = beyond_trials(values, trials)
        elif isinstance(family.variance, Polynomial):
            outside = too_low(values, family.variance)
        lowest, highest = (np.fmin.reduce(values / trials, axis=1), np.fmax.reduce(values / trials, axis=1))
        at_bound = np.isin(lowest, unreached_means(family)) & (family.name == "binomial" or lowest == 0)
        is_constant = (lowest == highest) & (at_bound | (family.name != "binomial" and "offset" not in columns))
        may_be_shares = "trials" in columns and (np.nan_to_num(values) % 1 != 0).any(1)
        rules = {
            "missing": ~seen.any(1),
            _BY_GEE: np.isinf(values).any(1) | may_be_shares | (seen.sum(1) <= columns["x"].shape[1]),
            "invalid_data": outside.any(1),
            "constant": is_constant,
        }
        causes = np.select(list(rules.values()), list(rules), "").astype(object)
        if len(gapped := np.flatnonzero((causes == "") & ~seen.all(1))):
            causes[gapped[~self._keeps_the_model(seen[gapped])]] = _BY_GEE
        return causes

    def _causes(self, raw: Raw[np.ndarray], has_gaps: np.ndarray) -> np.ndarray:
        codes = decide([raw._replace(invalid=np.zeros(len(has_gaps), bool))], 0, [[np.zeros(1)]], [[Test()]], 0.95)
        causes = np.array(CAUSES, object)[codes.failure[:, 0]]
        corr = self.system.corr
        if unreached_means(self.system.family):
            causes[raw.status == Status.DIVERGED] = "separation"
        may_switch = (corr.fallback is not None or isinstance(corr, MMRM)) & (raw.status > 0) & (causes != "separation")
        may_lack_a_level = has_gaps & (raw.status > 0) & (raw.status != Status.OUT_OF_DOMAIN)
        may_be_exact = (raw.status == Status.NON_FINITE) | ((raw.status == 0) & raw.doubtful)
        causes[may_switch | may_lack_a_level | may_be_exact] = _BY_GEE
        return causes

    def _keeps_the_model(self, seen: np.ndarray) -> np.ndarray:
        """Whether `gee` would read each response's own rows as it read them all."""
        sample, corr, p = self.inputs.sample, self.system.corr, self.inputs.columns["x"].shape[1]
        if self._depends_on_the_rows:
            return np.zeros(len(seen), bool)
        cluster = sample.clusters()[0]
        order = np.argsort(cluster, kind="stable")
        sizes = np.add.reduceat(seen[:, order].astype(int), np.unique(cluster[order], return_index=True)[1], axis=1)
        keeps = (sizes > 0).sum(1) > 1
        if isinstance(corr, Exchangeable):
            return keeps & ~np.asarray(lacks_pairs(corr, (sizes * (sizes - 1) // 2).sum(1), 2, p))
        return keeps if corr.is_independence else keeps & np.array([self._keeps_correlation(own) for own in seen])

    def _keeps_correlation(self, seen: np.ndarray) -> bool:
        try:
            corr, timing, _, _ = read_correlation(self.asked, self.inputs.sample.taking(seen), len(self._names))
        except DataError:
            return False
        timed = timing.keys() & ({SUBCLUSTER} if isinstance(corr, Decay) else {"time"})
        is_timed_alike = all(np.ptp(timing[name] - self.inputs.columns[name][seen]) == 0 for name in timed)
        return corr == self.system.corr and bool(is_timed_alike)

    @property
    def _names(self) -> list[str]:
        return list(self.inputs.blocks["mean"].names)

    @cached_property
    def _depends_on_the_rows(self) -> bool:
        """As `center` and a spline do, and as weights of zero may empty a cluster."""
        computed = [each for each in self.inputs.sample.covariates.values() if isinstance(each, ComputedCovariate)]
        return not (
            all(each.learns_nothing for each in computed) and np.all(self.inputs.columns.get("sampling_weights", 1))
        )

    def _is_estimable(self, place: int, hypothesis: Hypothesis) -> bool:
        """On rows that lack a factor's reference level, `gee` would give the same name to another comparison."""
        design, basis = self.inputs.columns["x"], self.inputs.blocks["mean"].basis
        if (seen := ~np.isnan(self._numbers(slice(place, place + 1))[0])).all():
            return True
        unit = np.abs(design).max(0)
        own, wanted = design[seen] / unit, rotated(hypothesis.contrasts, basis)[0] / unit
        return bool(
            np.linalg.norm(own.T @ np.linalg.lstsq(own.T, wanted, 1e-10)[0] - wanted) < 1e-7 * np.linalg.norm(wanted)
        )

    def _by_gee(self, found: Found, place: int, hypothesis: Hypothesis, method: Method) -> None:
        if not self._is_estimable(place, hypothesis):
            found.numbers[place], found.failure[place] = np.nan, "not_estimable"
            return
        found.numbers[place], table = np.nan, self.table.having({_RESPONSE: self.responses.column(place)})
        try:
            with withholding_warnings():
                estimates = estimates_of(self.gee(f"{_RESPONSE} {self.formula}", table))
                weights = dict(zip(self._names, hypothesis.contrasts[0], strict=True))
                if lost := [name for name, weight in weights.items() if weight and name not in estimates.terms]:
                    raise DataError(f"Its rows do not have the term {listing(lost)}.")
                contrast = np.array([[weights.get(name, 0.0) for name in estimates.terms]])
                tested = variances_of(estimates, [method], contrast, hypothesis.names, quiet=True)
        except (DataError, ConvergenceError) as error:
            kinds = {ConstantResponseError: "constant", SeparationError: "separation", ConvergenceError: "no_root"}
            cause = next((cause for kind, cause in kinds.items() if isinstance(error, kind)), "invalid_data")
            cause = next((own for words, own in _BY_MESSAGE.items() if words in str(error)), cause)
            found.failure[place] = cause
            found.reasons.setdefault(cause, (place, str(error).replace(_RESPONSE, str(self.responses.labels[place]))))
            return
        variance, df = tested.matrices[0][0, 0], tested.df[0][0]
        found.numbers[place], found.method = (
            ((contrast @ estimates.coef)[0], variance, df),
            fitted_to(estimates, method),
        )
        found.failure[place] = "variance" if not variance > 0 else "df" if np.isnan(df) else ""
        if found.influences.size and not found.failure[place]:
            solution, own = estimates.solution, self.inputs.sample.clusters()[1].get_indexer(estimates.clusters.labels)
            slopes = np.linalg.solve(np.asarray(solution.bread).T, estimates.slopes(contrast)[0])
            influences = (np.asarray(solution.scores) @ slopes)[estimates.clusters.slots]
            found.influences[place] = np.bincount(own, influences / np.abs(influences).max(), found.influences.shape[1])
