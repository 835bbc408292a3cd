import io
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples


def fits():
    return {"Crude": gj.gee("count ~ a", samples.visits(), **samples.POISSON), "Adjusted": samples.poisson_fit()}


def test_each_column_is_that_fits_summary(close_figures):
    table = gj.side_by_side(fits(), "kc", "satterthwaite", 0.9, exponentiate=True, terms=["a", "x"])
    lines = {line.split()[0]: line for line in repr(table).splitlines() if line}
    own = [fit.summary("kc", "satterthwaite", 0.9, True).frame.loc["a"] for fit in fits().values()]
    expected = [row[name] for row in own for name in ("estimate", "conf_low", "conf_high")]
    assert_allclose([float(number) for number in re.findall(r"[\d.]+", lines["a"])], expected, atol=6e-4)
    assert lines["x"].index("(") > lines["term"].index("Adjusted") and lines["Clusters"].split()[1:] == ["24", "24"]
    stored = pd.read_csv(io.StringIO(table.to_csv()))
    assert stored[["model", "term"]].to_numpy().tolist() == [["Crude", "a"], ["Adjusted", "a"], ["Adjusted", "x"]]
    assert "Crude & Adjusted" in table.to_latex() and table.plot().get_xscale() == "log"


def test_refusals():
    with pytest.raises(gj.DataError, match="Unknown term 'b'"):
        gj.side_by_side(list(fits().values()), terms=["b"])
    with pytest.raises(gj.DataError, match="needs fits by name"):
        gj.side_by_side(samples.poisson_fit())


def test_a_narrow_interval_gets_more_digits():
    fit = gj.gee("count ~ I(1000 * x) + a", samples.visits(), **samples.POISSON)
    line = repr(gj.side_by_side([fit], exponentiate=True, terms="I(1000 * x)")).splitlines()[3]
    assert len(set(re.findall(r"1\.000\d+", line))) == 3
