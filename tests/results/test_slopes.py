"""Numerical slopes against calculus, and means of sparse rows against predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.formulas import matrices
from gee_jax.results import averages
from gee_jax.results.slopes import derivative
from tests import samples

FRAME = samples.visits().assign(
    dose=lambda d: np.array([0.0, 1, 2, 5, 10])[np.arange(len(d)) % 5],
    sales=lambda d: np.where(d["dose"] == 0, 0, np.exp(14 + 2 * d["x"])),
    g=lambda d: np.array(list("uvw"))[np.arange(len(d)) % 3],
)
DOSE, SALES = FRAME["dose"].to_numpy(), FRAME["sales"].to_numpy()


def slope(term, at, observed):
    return derivative(lambda x: term(x)[:, None], at, observed, "x")[:, 0]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "term",
    [
        np.sqrt,
        lambda x: x**0.8,
        lambda x: x**0.98,
        lambda x: 100 + x**0.8,
        lambda x: np.log(1 + x**0.8),
        lambda x: x * np.log(np.where(x > 0, x, 1)),
        lambda x: np.abs(10 - x) ** 0.9,
        lambda x: np.cbrt(x - 2),
        lambda x: np.abs(x - 2) ** 0.8,
    ],
)
def test_an_infinite_slope_is_refused(term, unit):
    with pytest.raises(gj.DataError, match="slope is infinite at x = "):
        slope(lambda x: term(x / unit), DOSE * unit, DOSE * unit)


@pytest.mark.parametrize(
    ("term", "exact", "x"),
    [
        (np.log1p, lambda x: 1 / (1 + x), SALES),
        (np.log1p, lambda x: 1 / (1 + x), SALES * 1e9),
        (np.log1p, lambda x: 1 / (1 + x), SALES * (np.quantile(SALES, 0.9) < SALES)),
        (lambda x: np.log(x + 1e-6), lambda x: 1 / (x + 1e-6), SALES),
        (lambda x: np.log(1 - x), lambda x: -1 / (1 - x), -SALES),
        (np.arcsinh, lambda x: (1 + x**2) ** -0.5, SALES * np.sign(DOSE - 3)),
        (lambda x: np.sqrt(x + 0.5), lambda x: 0.5 / np.sqrt(x + 0.5), SALES),
        (lambda x: x / (x + 1), lambda x: (x + 1) ** -2.0, SALES),
        (np.log, np.reciprocal, 10 ** (-4 * DOSE)),
        (lambda x: np.abs(x / 7 - 3e6), lambda x: np.sign(x - 21e6) / 7, DOSE + 21e6 - 2),
        (np.square, lambda x: 2 * x, DOSE * (DOSE > 2)),
        (lambda x: x**1.5, lambda x: 1.5 * x**0.5, DOSE),
        (lambda x: x**1.1, lambda x: 1.1 * x**0.1, DOSE),
        (lambda x: 100 + x**1.1, lambda x: 1.1 * x**0.1, DOSE),
        (lambda x: np.abs(x - 2) ** 1.2, lambda x: 1.2 * np.sign(x - 2) * np.abs(x - 2) ** 0.2, DOSE),
        (lambda x: np.abs(x - 2), lambda x: np.sign(x - 2), DOSE),
    ],
)
def test_a_finite_slope_is_found_however_sharp_the_bend(term, exact, x):
    assert_allclose(slope(term, x, x), exact(x), rtol=1e-4, atol=1e-5 * np.abs(exact(x)).mean())
    lowest = np.full(2, x.min())
    assert_allclose(slope(term, lowest, x), exact(lowest), rtol=1e-4, atol=1e-4 * np.abs(exact(x)).mean())


def test_slopes_of_a_fit_with_zeros():
    fit = gj.glm("y ~ log1p(sales) + I(dose**0.8)", FRAME, cluster="id")
    assert_allclose(fit.effects("sales").coef, fit.coef.iloc[1] * np.mean(1 / (1 + SALES)), rtol=1e-6)
    assert_allclose(fit.effects("dose", at={"dose": 2}).coef, fit.coef.iloc[2] * 0.8 * 2**-0.2, rtol=1e-6)
    for options in ({}, {"at": {"dose": [2, 0]}, "over": "grid"}):
        with pytest.raises(gj.DataError, match="infinite at dose = 0"):
            fit.effects("dose", **options)


@pytest.mark.sampled
@pytest.mark.parametrize("batch", [2500, 1, averages._BATCH])
def test_means_and_their_errors_in_batches_of_settings(batch, monkeypatch):
    """The terms vary by setting, by row and by both, and the last batch overlaps the one before."""
    monkeypatch.setattr(averages, "_BATCH", batch)
    terms = "C(dose, contr.helmert) + g * ns(x, 2) + I(dose * w) + offset(log(t + dose))"
    fit = gj.glm(f"count ~ {terms}", FRAME, cluster="id", family="poisson")
    means, population = fit.means("dose", by="a"), fit._estimates.mean.population
    expected = []
    for a in (0, 1):
        for dose in (0, 1, 2, 5, 10):
            x, offset, _ = population.read(rows := FRAME[FRAME["a"] == a].assign(dose=dose))
            mu = np.exp(x @ fit.coef + offset)
            sampled = np.bincount(rows["id"], mu - mu.mean(), 24)
            influence = (fit.scores @ np.linalg.solve(fit.bread, mu @ x) + sampled) / len(rows)
            expected.append([mu.mean(), np.linalg.norm(influence)])
    assert_allclose(np.column_stack([means.coef, means.se()]), expected, rtol=1e-8)


def test_the_design_is_coded_once_however_many_levels_are_set(monkeypatch):
    fit, rows, code = gj.glm("y ~ C(id) + x", FRAME), [], matrices.model_matrix
    monkeypatch.setattr(matrices, "model_matrix", lambda *args: rows.append(args[3]) or code(*args))
    for over in ("rows", "grid"):
        expected = [fit.predict(FRAME.assign(id=each)).frame["estimate"].mean() for each in (0, 23)]
        rows.clear()
        assert_allclose(fit.means("id", over=over).coef.iloc[[0, -1]], expected)
        assert rows == [26]
