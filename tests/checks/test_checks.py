"""Equations that solve but cannot be trusted, beside sound ones that look like them. Any stray warning fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj

RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
Y = 5 + 0.5 * X + RNG.normal(size=200)
DATA = {"x": X, "y": Y, "code": np.arange(200) % 3 + 1, "site": np.arange(200) % 23}
SLOPE, INTERCEPT = np.polyfit(X, Y, 1)
TABLE = jnp.array([1.0, 2.0, 5.0])


def line(t, row):
    e = row["y"] - t["mu"] - t["beta"] * row["x"]
    return {"mu": e, "beta": e * row["x"]}


@pytest.mark.parametrize("names", [["mu", "beta"], ["beta", "mu"]])
def test_names_that_are_keys_match_by_key(names):
    fit = gj.fit(gj.Equation(line, {"mu": 0, "beta": 0}, names=names), DATA)
    assert list(fit.coef.index) == ["beta", "mu"]
    assert_allclose(fit.coef, [SLOPE, INTERCEPT])


@pytest.mark.parametrize("init", [{"mu": 0, "beta": 0}, lambda *_: {"mu": 0.0, "beta": 0.0}])
def test_other_names_follow_the_sorted_keys_and_say_so(init):
    with pytest.warns(gj.InferenceWarning, match="block 'theta'.*beta is 'level', mu is 'slope'"):
        fit = gj.fit(gj.Equation(line, init, names=["level", "slope"]), DATA)
    assert_allclose(fit.coef["level"], SLOPE)
    assert "sorted keys" in fit.summary().notes[0]
    assert_allclose(gj.fit(gj.Equation(line, {"beta": 0, "mu": 0}, names=["b", "a"]), DATA).coef["b"], SLOPE)


def after_a_mean(fn, **options):
    mean = gj.Equation(lambda t, r: r["y"] - t["mean"], 0, nuisance=True)
    return gj.stack(mean=mean, next=gj.Equation(lambda t, r, *_: fn(r["y"] - t["mean"], t["next"]), 0.0, **options))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("fn", "options"),
    [
        (lambda e, t: (e > 0) - t, {}),
        (lambda e, t: jnp.sign(e) - t, {}),
        (lambda e, t: e / jnp.abs(e) - t, {}),
        (lambda e, t: jnp.tanh(e / 1e-5) - t, {}),
        (lambda e, t: jnp.floor(e) - t, {}),
        (lambda e, t: jnp.where(e > 0.5, e - t, 0), {}),
        (lambda e, t: TABLE[jnp.searchsorted(jnp.array([-1.0, 0.0]), e)] - t, {}),
        (lambda e, t: jax.lax.cond(e > 0, lambda: 1.0, lambda: 0.0) - t, {}),
        (lambda e, t: (e > 0) - t, {"level": "sample"}),
    ],
)
def test_a_step_in_another_parameter_is_found(fn, options):
    fit = gj.fit(after_a_mean(fn, **options), DATA)
    assert "found in block 'next'" in fit.summary().notes[0]
    e, estimate = Y - Y.mean(), fit.coef.iloc[0]
    each = jax.vmap(fn, (0, None))
    shifts = 1.25 * Y.std() / 200**0.5 * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    in_mean = np.polyfit(shifts, [each(e - shift, estimate).mean() for shift in shifts], 1)[0]
    in_own = (each(e, estimate + 1) - each(e, estimate)).mean()
    assert_allclose(fit.se(), np.std(each(e, estimate) + in_mean * e) / abs(in_own) / 200**0.5, rtol=0.03)


def test_the_bootstrap_agrees_with_theory_on_a_share_above_the_mean():
    fit = gj.fit(after_a_mean(lambda e, t: (e > 0) - t), DATA)
    assert_allclose(fit.se(gj.Bootstrap(400)), np.sqrt((1 / 4 - 1 / (2 * np.pi)) / 200), rtol=0.2)


def test_a_step_in_moments_gives_a_warning():
    def moments(t, r):
        return jnp.array([r["y"] - t[0], r["x"], (r["y"] > t[0]) - t[1]])

    with pytest.warns(gj.InferenceWarning, match="Block 'theta' has a step.*smooth"):
        gj.fit(gj.Moments(moments, [0, 0]), DATA)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "fn",
    [
        lambda e, t: jnp.clip(e - t, -1, 0.3),
        lambda e, t: jnp.where(jnp.abs(e - t) < 0.5, 2 * (e - t), jnp.sign(e - t)),
        lambda e, t: jnp.where(e > t, 0.9, 0.1) * (e - t),
        lambda e, t: jnp.sign(e) * e - t,
        lambda e, t: (e > 0) * e - t,
        lambda e, t: jnp.tanh(e / 0.5) + jnp.exp(e) - t,
        lambda e, t: jnp.abs(e) ** 1.5 - t**3 - t,
        lambda e, t: (e > 100) + e**2 - t,
        lambda e, t: gj.working(1.0 + (e > 0)) * (e - t),
        lambda e, t: jax.lax.stop_gradient(jnp.exp(e)) * jnp.where(e > t, 0.9, 0.1) * (e - t),
    ],
)
def test_kinks_and_declared_constants_do_not_warn(fn):
    for seed in range(10):
        y = np.random.default_rng(seed).standard_t(4, [8, 30, 100][seed % 3])
        assert not gj.fit(after_a_mean(fn), {"y": y}).summary(df="normal").notes


def test_a_kink_in_a_loss_is_a_step_in_its_gradient():
    fit = gj.fit(gj.Equation.from_loss(lambda t, r: (r["y"] - t) ** 2 + jnp.maximum(r["y"] - t, 0), 0), DATA)
    assert "induced smoothing" in fit.summary().notes[0]
    assert_allclose(fit.bread / 200, 2 + stats.norm.pdf(fit.coef.iloc[0], 5, 1.25**0.5), rtol=0.06)


@pytest.mark.parametrize(
    "equation",
    [
        gj.Equation(lambda t, r: (Y - t).sum(), 0),
        gj.Equation(lambda t, r: (3 * r["x"] - t * r["x"]) * r["x"], 0),
        gj.Equation(lambda t, r: jnp.array([r["y"] - t[0], r["y"] / 3 - t[1], t[0] - 3 * t[1] - t[2]]), [0, 0, 0]),
    ],
)
def test_a_standard_error_of_rounding_gives_no_test(equation):
    with pytest.warns(gj.InferenceWarning, match="block 'theta', no cluster has any influence"):
        fit = gj.fit(equation, DATA)
    with pytest.warns(gj.InferenceWarning, match="zero to rounding"):
        last = fit.summary().frame.iloc[-1]
    assert last["std_error"] == 0 and np.isnan(last["p_value"])


def test_a_contrast_that_holds_by_definition_gives_no_test():
    fit = gj.fit(gj.Equation(lambda t, r: jnp.array([r["y"] - t[0], t[0] / 3 - t[1]]), [0, 0], names=["a", "b"]), DATA)
    with pytest.warns(gj.InferenceWarning, match="zero to rounding"):
        assert fit.test("a - 3 * b").frame["p_value"].isna().all()


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1.0), (0, 1e-30), (1, 1e-9)])
def test_a_small_standard_error_is_not_zero(shift, scale):
    fit = gj.fit(gj.Equation(lambda t, r: r["y"] - t, 0), {"y": shift + scale * Y})
    assert_allclose(fit.se(), scale * Y.std() / 200**0.5, rtol=1e-4)


def test_a_degenerate_root_is_left_for_a_sound_one():
    equation = gj.Equation(lambda t, r: t * (r["y"] - t), 1e-3)
    assert gj.solve(equation, gj.Clusters({"y": Y[:, None]})).theta < 1e-9
    assert_allclose(gj.fit(equation, DATA).theta, Y.mean())


def in_a_loop(row):
    return jax.lax.fori_loop(0, 2, lambda turn, total: total + TABLE[row["code"] - turn], 0.0)


@pytest.mark.parametrize(
    "weight",
    [
        lambda r: TABLE[r["code"]],
        lambda r: TABLE[3],
        lambda r: TABLE[-r["code"] - 1],
        lambda r: TABLE[jnp.array([0, r["code"]])].sum(),
        lambda r: jnp.arange(1, 7).reshape(3, 2)[r["code"], 0],
        lambda r: 1 + jnp.zeros(3).at[r["code"]].set(1).sum(),
        in_a_loop,
    ],
)
def test_an_index_out_of_range_is_named(weight):
    with pytest.warns(gj.InferenceWarning, match=r"Block 'theta' .* index that is out of range, in rows .*2, "):
        gj.fit(gj.Equation(lambda t, r: weight(r) * (r["y"] - t), 0), DATA)


@pytest.mark.parametrize(
    "equation",
    [
        gj.Equation(lambda t, r: jnp.take(TABLE, r["code"]) * (r["y"] - t), 0),
        gj.Equation(lambda t, r: jnp.array([r["y"] - t[1], r["x"] - t[2]]), [0, 0]),
    ],
)
def test_an_index_out_of_range_explains_a_failure(equation):
    with pytest.raises(gj.DataError, match="index that is out of range"):
        gj.fit(equation, DATA)


def test_an_index_that_is_guarded_or_discarded_is_no_fault():
    clamped = np.average(Y, weights=np.array([2, 5, 5])[DATA["code"] - 1])
    for weight in (lambda i: TABLE[jnp.clip(i, 0, 2)], lambda i: jnp.where(i < 3, TABLE[i], 5)):
        assert_allclose(gj.fit(gj.Equation(lambda t, r, w=weight: w(r["code"]) * (r["y"] - t), 0), DATA).theta, clamped)

    def by_neighbour(t, rows, mask):
        after = jnp.arange(len(mask)) + 1
        return jnp.where(after < mask.sum(), rows["y"][after] - t, 0).sum()

    assert_allclose(gj.fit(gj.Equation(by_neighbour, 0, level="cluster"), DATA, cluster="site").theta, Y[23:].mean())


@pytest.mark.parametrize(
    "weight",
    [
        lambda k: 2**-k,
        lambda k: k**-1,
        lambda k: (k + 1) ** (1 - k),
        lambda k: (10**5 * k) ** 4,
        lambda k: 2 ** (64 + k),
    ],
)
def test_a_negative_or_overflowing_power_of_an_integer_is_refused(weight):
    with pytest.raises(gj.DataError, match=r"[Bb]lock 'theta' raises an integer to a negative.*float"):
        gj.fit(gj.Equation(lambda t, r: weight(r["code"]) * (r["y"] - t), 0), DATA)


def test_other_powers_of_integers_are_right():
    for weight in (lambda k: 2**k, lambda k: 2.0**-k, lambda k: (10**5 * k) ** 3 * k, lambda k: 1000**k):
        fit = gj.fit(gj.Equation(lambda t, r, w=weight: w(r["code"]) * (r["y"] - t), 0), DATA)
        assert_allclose(fit.theta, np.average(Y, weights=weight(DATA["code"])))


def test_a_missing_value_is_not_taken_for_a_code_or_for_true():
    data = {"y": Y, "flag": np.where(X > 1.5, np.nan, X > 0)}
    for weight in (lambda flag: TABLE[flag.astype(int)], lambda flag: jnp.where(flag, 1, 2)):
        with pytest.warns(gj.InferenceWarning, match="takes a missing value as"):
            gj.fit(gj.Equation(lambda t, r, w=weight: w(r["flag"]) * (r["y"] - t), 0), data)
        guarded = gj.Equation(lambda t, r, w=weight: jnp.where(jnp.isnan(r["flag"]), 0, w(r["flag"]) * (r["y"] - t)), 0)
        assert not gj.fit(guarded, data).summary().notes


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (gj.Equation, lambda t, y: 0.5 - (y <= t)),
        (gj.Equation, lambda t, y: (y > np.median(Y)) - t),
        (gj.Equation.from_loss, lambda t, y: abs(y - t)),
    ],
)
def test_a_missing_value_does_not_pass_through_a_comparison(kind, function):
    y = np.where(X > 0.5, np.nan, Y)
    with pytest.warns(gj.InferenceWarning, match="takes a missing value as"):
        gj.fit(kind(lambda t, r: function(t, r["y"]), 0), {"y": y})
    guarded = gj.fit(kind(lambda t, r: jnp.where(jnp.isnan(r["y"]), 0, function(t, r["y"])), 0), {"y": y})
    complete = gj.fit(kind(lambda t, r: function(t, r["y"]), 0), {"y": y[X <= 0.5]})
    assert_allclose(guarded.coef, complete.coef, atol=0.3 * complete.se().iloc[0])


def test_a_matrix_product_of_conditions_is_named():
    counted = gj.Equation(lambda t, r, mask: mask @ (r["x"] > 0) - t, 0, level="cluster")
    with pytest.warns(gj.InferenceWarning, match="matrix product of booleans"):
        gj.fit(counted, {"x": X - 1, "site": DATA["site"]}, cluster="site")


def test_a_caret_for_a_power_is_named():
    square = gj.Equation(lambda t, r: (r["y"] ^ 2) - t, 0)
    with pytest.warns(gj.InferenceWarning, match=r"For a power write \*\*"):
        gj.fit(square, {"y": [1, 4, 9]})
    with pytest.raises(gj.DataError, match=r"For a power write \*\*"):
        gj.fit(square, {"y": [1.5, 4, 9]})
    either = gj.Equation(lambda t, r: ((r["y"] > 2) ^ (r["y"] % 3 == 0)) + r["y"] // 2 + r["y"] ** r["y"] - t, 0)
    assert gj.fit(either, {"y": [1, 2, 3, 4]}).theta == pytest.approx((1 + 4 + 288) / 4)
