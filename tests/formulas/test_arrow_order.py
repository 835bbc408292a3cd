import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits()[["id", "x", "y", "grade", "event", "t", "exit"]].assign(
    state=lambda d: pd.Categorical.from_codes(d["event"], ["well", "ill"], ordered=True),
    dose=lambda d: pd.Categorical.from_codes(d["grade"].clip(0, 2), ["low", "mid", "high"], ordered=True),
    visit=lambda d: pd.Categorical.from_codes(d["t"] - 1, ["start", "early", "late", "end"], ordered=True),
)
TABLE = pa.Table.from_pandas(FRAME)
FORMS = {
    "table": TABLE,
    "chunks": pa.concat_tables([TABLE[:10], TABLE[10:]]),
    "columns": dict(zip(TABLE.column_names, TABLE.columns, strict=True)),
    "pandas": TABLE.to_pandas(types_mapper=pd.ArrowDtype),
}


def chunked(*dictionaries):
    chunks = [pa.DictionaryArray.from_arrays(list(range(len(each))) * 4, each, ordered=True) for each in dictionaries]
    column = pa.chunked_array(chunks)
    return pa.table({"dose": column, "y": np.sin(np.arange(len(column)))})


@pytest.mark.parametrize("form", FORMS)
def test_an_ordered_dictionary_keeps_its_order_as_a_response_and_as_a_covariate(form):
    fit = gj.glm("state ~ dose", FORMS[form], family="binomial")
    logits = FRAME.groupby("dose", observed=True)["event"].mean().map(lambda p: np.log(p / (1 - p))).to_numpy()
    assert list(fit.coef.index) == ["Intercept", "dose[T.mid]", "dose[T.high]"]
    assert_allclose(fit.coef, [logits[0], *(logits[1:] - logits[0])], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fitted",
    [
        lambda d: gj.ordinal_gee("dose ~ x", d, cluster="id", association="independence"),
        lambda d: gj.gee("y ~ x", d, cluster="id", time="visit", corr="ar1"),
        lambda d: gj.cox("Surv(exit, state) ~ x", d),
        lambda d: gj.glm("y ~ x", d).effects("x", by="dose"),
        lambda d: gj.fit(gj.Equation(lambda theta, row: row["dose"] - theta, 0.0), d),
    ],
)
def test_and_in_every_other_role(fitted):
    pd.testing.assert_series_equal(fitted(TABLE).coef, fitted(FRAME).coef)


def test_chunks_with_dictionaries_of_their_own():
    fit = gj.glm("y ~ 0 + dose", chunked(["low", "high"], ["low", "mid", "high"]))
    assert list(fit.coef.index) == ["dose[low]", "dose[mid]", "dose[high]"]
    with pytest.raises(gj.DataError, match="different orders"):
        gj.glm("y ~ dose", chunked(["high", "low"], ["low", "mid", "high"]))
