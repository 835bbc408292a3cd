"""One test of several contrasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtri

from gee_jax.errors import DataError
from gee_jax.inference.matrices import is_indefinite
from gee_jax.inference.max_t import f_tail
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results.caveats import caveats
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.variances import Variances, variances_of
from gee_jax.results.wald import heading, log_scale_notes

_RANK_TOLERANCE = 1e-12
_MOST_SIZE = 0.075  # of a 5% test


class TooManyContrastsError(DataError):
    """Each contrast may be testable, but the clusters do not allow a test of them all."""


def require_independent(contrasts: np.ndarray) -> None:
    reach = np.abs(contrasts).max(0)
    scaled = contrasts / np.where(reach > 0, reach, 1)
    lengths = np.linalg.norm(scaled, axis=1)
    values = np.linalg.svd(scaled / np.where(lengths > 0, lengths, 1)[:, None], compute_uv=False)
    if (rank := int((values > 1e-13).sum())) < len(contrasts):
        raise DataError(
            f"The {len(contrasts)} contrasts have rank {rank}, and so has their covariance at most. "
            "Remove those that follow from the others."
        )


def balancing(estimates: Estimates, contrasts: np.ndarray) -> np.ndarray:
    """Mixes contrasts into orthonormal ones. Those of a year and its square are otherwise too nearly parallel."""
    if estimates.parameters.basis is None or len(contrasts) == 1:
        return np.eye(len(contrasts))
    return np.linalg.inv(np.linalg.qr(contrasts.T)[1].T)


def quadratic_form(deviation: np.ndarray, matrix: np.ndarray, clusters: int) -> float:
    if not np.isfinite(matrix).all():
        return np.nan
    if (np.diag(matrix) > 0).all() and is_indefinite(matrix):
        raise TooManyContrastsError(
            "The contrasts' covariance is not positive definite, so it gives no joint test. Test each alone."
        )
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    if (rank := int((values > _RANK_TOLERANCE).sum())) < len(values):
        raise _beyond_the_rank(len(values), clusters, rank)
    return float(((vectors.T @ (deviation / scale)) ** 2 / values).sum())


def _beyond_the_rank(q: int, clusters: int, rank: int) -> TooManyContrastsError:
    return TooManyContrastsError(
        f"{q} contrasts cannot be tested together: with {clusters} clusters their covariance has rank {rank}. "
        "Test fewer contrasts."
    )


def _instead(estimates: Estimates) -> str:
    if len(estimates.parts) > 1:
        return "Use more imputations, or test fewer at a time"
    if estimates.clusters.cells is not None:
        return "Test fewer at a time, or use simultaneous"
    return "Use wild_test, or for a regression cov='kc', df='hotelling'"


def _rejects_too_often(q: int, informing: float, df: float) -> bool:
    """If the covariance were Wishart on `informing` df, the statistic would follow Hotelling's law and not F(q, df)."""
    if q == 1 or not np.isfinite(df):
        return False
    spare = informing - q + 1
    return spare <= 0 or float(f_tail(fdtri(q, df, 0.95) * spare / informing, q, spare)) > _MOST_SIZE


class JointTest(NamedTuple):
    row: dict[str, float]
    notes: list[str]
    caveats: list[str]

    @classmethod
    def of(
        cls, estimates: Estimates, method: Method, form: float, found: Variances, caveats: Sequence[str] = ()
    ) -> "JointTest":
        """From a quadratic form: chi-square under df="normal", otherwise F."""
        q, df, notes = len(found.df[0]), float(np.min(found.df[0])), list(found.concerns)
        clusters = len(estimates.sizes)
        is_empirical = not (method.cov.trusts_the_mean or method.cov.borrows_rank)
        if is_empirical and q >= clusters:  # a correction hides that the scores sum to zero
            raise _beyond_the_rank(q, clusters, clusters - 1)
        if is_empirical and not method.df.is_joint and _rejects_too_often(q, min(df, clusters - 1), df):
            caveats = [
                f"With {q} contrasts on so few df, this test rejects too often. {_instead(estimates)}.",
                *caveats,
            ]
        statistic = form / q
        if method.df.is_joint:
            if df <= q - 1:
                raise TooManyContrastsError(
                    f"Hotelling's test has no degrees of freedom left for {q} contrasts. Test fewer."
                )
            statistic, df = statistic * (df - q + 1) / df, df - q + 1
        elif q > 1 and (method.df.kernel or found.missing is not None):
            notes.append("The denominator df is the smallest of the contrasts' own.")
        statistic = np.nan if np.isnan(df) else statistic
        row = {"statistic": statistic * q if np.isinf(df) else statistic, "df_num": q, "df": df}
        return cls(row | {"p_value": float(f_tail(statistic, q, df))}, notes, list(caveats))

    def table(self, estimates: Estimates, kind: str, hypothesis: Hypothesis, method: Method) -> Table:
        law = (("F", "chi-square"), ("t", "z"))[hypothesis.is_one_sided][bool(np.isinf(self.row["df"]))]
        title = f"{kind} {law} test of {hypothesis.title}{hypothesis.direction}"
        notes = [*estimates.notes, *hypothesis.notes, *self.notes, *self.caveats]
        notes += log_scale_notes(hypothesis) if estimates.are_logs else []
        return Table(pd.DataFrame([self.row]), [*heading(estimates, method), title], notes)


def joint_test(estimates: Estimates, hypothesis: Hypothesis, method: Method) -> JointTest:
    weights, names, q = hypothesis.contrasts, list(hypothesis.names), len(hypothesis.names)
    require_independent(contrasts := estimates.slopes(weights))
    if not np.array_equal(mixing := balancing(estimates, contrasts), np.eye(q)):
        weights, names = np.vstack([weights, mixing @ weights]), 2 * names  # the df remain those of the first
    found = variances_of(estimates, [method], weights, names)
    as_given = found._replace(matrices=[found.matrices[0][:q, :q]], df=[found.df[0][:q]])
    warnings = caveats(estimates, method, hypothesis.contrasts, hypothesis.names, as_given)
    deviation = mixing @ (hypothesis.contrasts @ estimates.coef - hypothesis.values)
    form = quadratic_form(deviation, found.matrices[0][-q:, -q:], len(estimates.sizes))
    return JointTest.of(estimates, method, form, as_given, warnings)
