"""Inside a study, each model gives the numbers of its fit to the same data, or the same refusal."""

import jax
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.results.fit import estimates_of
from tests.crossing import table
from tests.crossing.cases import CLUSTERS, EQUATIONS, TERMS, block, case, weighted
from tests.crossing.questions import STRATA

METHODS = {
    "whole_stack": ["kc_stack"],
    "cr2": ["cr2"],
    "pooled": ["wang_long"],
    "designs": [gj.NeweyWest(1), gj.Stratified(STRATA)],
    "wild": ["wild"],
}
PAIRS = [(model, "plain") for model in table.MODELS if model in table.FEATURES["study"][1]]
PAIRS += [("gee", feature) for feature in ("weights", "offset", "trials")] + [("cox", "weights")]


def system_and_columns(own):
    if own.model in table.BLOCKS:
        names = ("event", "y", "g", "x", "w", "exit", "grade")
        columns = {name: own.data[name].to_numpy().reshape(CLUSTERS, -1) for name in names}
        return block(own.model, own.feature, TERMS), columns
    if own.model in ("stack", *EQUATIONS):
        columns = {name: own.data[name].to_numpy().reshape(CLUSTERS, -1) for name in ("event", "y", "g", "x", "a", "w")}
        return weighted(f"event ~ {TERMS}") if own.model == "stack" else EQUATIONS[own.model], columns
    problem = estimates_of(own.fit).data_problem
    return problem.system, {name: column[:CLUSTERS] for name, column in problem.groups[0].columns.items()}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "feature"), PAIRS)
def test_a_replicate_equals_the_fit(model, feature):
    own = case(model, feature)
    (system, columns), contrast = system_and_columns(own), own.weights[0]

    def generate(key):
        name = "exit" if "exit" in columns else "x"
        return gj.Clusters({**columns, name: columns[name] + 0 * jax.random.uniform(key)})

    def run(methods):
        return gj.Study(generate, system, {"term": gj.Target(contrast)}, methods).run(1).replicates()

    # On arrays a row's position is its visit, so a GLM needs no times.
    allowed = {name for name in METHODS if table.works("gee" if model in table.GEES else model, feature, name)}
    for name in METHODS.keys() - allowed:
        with pytest.raises(gj.DataError, match="does not apply"):
            run(METHODS[name])
    methods = [method for name in METHODS if table.works(model, feature, name) for method in METHODS[name]]
    found = run(methods)
    for method, (_, row) in zip(methods, found.iterrows(), strict=True):
        expected = (own.fit.wild_test(contrast) if method == "wild" else own.fit.test(contrast, method)).frame.iloc[0]
        if method == "wild":
            rtol = (
                0.05 if model in ("steps", "quantile") else 1e-4
            )  # the restricted equation is zero all the way between two rows
            assert_allclose(row["width"], expected["conf_high"] - expected["conf_low"], rtol=rtol)
        else:
            assert_allclose(
                [row["variance"] ** 0.5, row["df"]], expected[["std_error", "df"]], 1e-6, err_msg=str(method)
            )
        assert_allclose(row["estimate"], expected["estimate"], rtol=1e-6)
        assert row["rejected"] == (expected["p_value"] < 0.05)
