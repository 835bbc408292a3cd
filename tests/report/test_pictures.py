import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.report.labels import in_words
from tests import samples

pytestmark = pytest.mark.usefixtures("close_figures")


def ticks(ax):
    return {label.get_text(): place for label, place in zip(ax.get_yticklabels(), ax.get_yticks(), strict=True)}


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("C(dose, levels=['a', 'b'])[T.b]", "dose: b"),
        ("arm[T.b]:I(np.log(`body mass`) ** 2)", "arm: b vs a × log(body mass)²"),
        ("age_group[(20, 30]]", "age group: (20, 30]"),
        ("site[T.a:b]", "site: a:b"),
    ],
)
def test_labels_are_plain_words(label, words):
    assert in_words(label, {"arm": "a"}, " × ") == words


def test_ratios_leave_out_the_intercept():
    fit = samples.poisson_fit()
    assert list(ticks(fit.summary().plot())) == ["Intercept", "x", "a"]
    ax = fit.summary(exponentiate=True).plot()
    assert list(ticks(ax)) == ["x", "a"] and ax.get_xlabel() == "Rate ratio with 95% interval"


def test_side_by_side_each_point_is_on_its_own_line():
    fit = samples.poisson_fit()
    ax = gj.side_by_side({"one": fit, "two": fit}, exponentiate=True).plot()
    assert list(ticks(ax)) == ["x, one", "a, one", "x, two", "a, two"]
    assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines[:2]]), list(ticks(ax).values()))


@pytest.mark.sampled
@pytest.mark.parametrize("ask", [{"term": "a", "by": "week"}, {"term": ["week", "a"]}, {"term": "week", "by": "a"}])
def test_means_by_visit_are_profiles(ask):
    frame = samples.visits().eval("week = t ** 2")
    ax = gj.glm("y ~ a * C(week)", frame, cluster="id").means(**ask).summary().plot()
    lines, means = [line for line in ax.lines if line.get_linestyle() == "-"], frame.groupby(["a", "week"])["y"].mean()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a: 0", "a: 1"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("week", "Mean y with 95% interval")
    for arm, line in enumerate(lines):
        assert_allclose(line.get_xydata(), means[arm].reset_index())
    assert len(lines) == 2
