import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gee_jax as gj
from tests import samples

FRAME = samples.visits()
MEAN = gj.Equation(lambda t, row: row["y"] - t, 0, names=["level"])


def joint_of(frame):
    first = gj.gee("count ~ x + a", frame[frame["id"] < 20], **samples.POISSON)
    second = gj.fit(MEAN, frame[frame["id"] >= 6], cluster="id")
    return gj.joint({"counts": first, "mean": second}), first, second


def test_joint_matches_partly_overlapping_clusters_by_label():
    joint, first, second = joint_of(FRAME)
    scores = np.zeros((24, 4))
    scores[:20, :3], scores[6:, 3:] = first.scores, second.scores
    bread = np.linalg.inv(block_diag(first.bread, second.bread))
    assert_allclose(joint.cov(), bread @ scores.T @ scores @ bread.T)
    assert_allclose(joint.se("md"), [*first.se("md"), *second.se("md")])
    assert (joint.summary(df="residual").frame["df"] == 17).all()
    assert list(joint.coef.index[2:]) == ["counts.a", "mean.level"]
    difference = joint.transform(lambda theta: theta["counts"]["mean"][2] - theta["mean"])
    assert_allclose(difference.se(), joint.test("counts.a - mean.level").frame["std_error"])


def test_joint_refits():
    joint, first, _ = joint_of(FRAME)
    changes = np.array([joint_of(FRAME[FRAME["id"] != i])[0].coef - joint.coef for i in range(24)])
    assert_allclose(joint.cov("jackknife"), 20 / 24 * changes.T @ changes, rtol=1e-6)
    assert_allclose(joint.score_test("counts.a", df="normal").frame, first.score_test("a", df="normal").frame)


@pytest.mark.parametrize(
    ("labels", "message"), [(FRAME["id"].astype(str), "different types"), (FRAME["id"] + 100, "overlap")]
)
def test_joint_refuses_labels_that_cannot_match(labels, message):
    with pytest.raises(gj.DataError, match=message):
        gj.joint({"a": samples.poisson_fit(), "b": gj.fit(MEAN, FRAME.assign(id=labels), cluster="id")})


def test_a_factor_that_counts_the_other_fits_coefficients_is_pointed_out():
    alone = samples.poisson_fit()
    joined = gj.joint(dict.fromkeys("abcd", alone))
    for cov, word in {"jackknife_approx": "smaller", "hc1": "larger"}.items():
        with pytest.warns(gj.InferenceWarning, match=f"{word} than each fit's own"):
            joined.se(cov)
    assert_allclose(joined.se("md")[:3], alone.se("md"))
