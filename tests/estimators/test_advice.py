"""A formula model's errors name only arguments that it has."""

import inspect
import re

import numpy as np
import pytest

import gee_jax as gj
from gee_jax.engine.solution import Status
from gee_jax.results.failure import advice_for
from gee_jax.results.fit import estimates_of
from tests import samples

FRAME = samples.visits()
RESPONSES = ("grade", "y", "count", "event", "exit")
# Arguments whose names are no ordinary words count even without an equals sign.
NAMED = re.compile(r"\b([a-z_]+)=(?!=)|\b(init|optimizer|max_steps|[a-z]+_(?:weights|family|model|link))\b")


def responses(values):
    return FRAME.assign(**dict.fromkeys(RESPONSES, values))


TABLES = [
    *map(responses, (0, 1, 3 * FRAME["event"], FRAME["w"], -FRAME["w"], FRAME["x"], FRAME["a"], 1 * (FRAME["x"] > 0))),
    responses(FRAME["y"] * 1e200),
    FRAME.assign(x=FRAME["a"], w=FRAME["a"]),
    FRAME.assign(x=np.inf),
    FRAME.assign(x=np.nan),
    FRAME.assign(id=0),
    FRAME.assign(id=FRAME.index),
    FRAME.assign(t=1),
    FRAME.head(5),
    FRAME,
]
OPTIONS = [
    {},
    {"max_steps": 0},
    {"missing": "raise"},
    {"family": "binomial", "link": "log"},
    {"corr": "unstructured"},
    {"trials": "count"},
]


def arguments_in(message):
    return {first or second for first, second in NAMED.findall(message)}


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", samples.MODELS)
def test_every_argument_that_an_error_names_exists(model):
    own, messages = set(inspect.signature(samples.MODELS[model][0]).parameters), set()
    for options in (each for each in OPTIONS if own.issuperset(each)):
        for table in TABLES:
            try:
                samples.fit_model(model, table, **options)
            except (gj.DataError, gj.ConvergenceError) as error:
                messages.add(str(error))
    assert len(messages) > 8
    problem = estimates_of(samples.fit_model(model, FRAME)).data_problem
    messages |= {advice_for(status, problem) for status in Status if status != Status.CONVERGED}
    assert not {message for message in messages if arguments_in(message) - own}


@pytest.mark.parametrize("model", ["gee", "glm", "gee3", "cluster_weighted_gee"])
def test_a_log_binomial_fit_on_the_boundary_points_to_poisson(model):
    data = FRAME.assign(event=FRAME["event"] | (FRAME["w"] > 1.4))
    with pytest.raises(gj.ConvergenceError, match=r"family='poisson'.*sandwich"):
        samples.fit_model(model, data, "event ~ w", family="binomial", link="log")
    assert np.isfinite(samples.fit_model(model, data, "event ~ w", family="poisson").se()).all()


@pytest.mark.parametrize(("term", "argument"), [("offset(w)", "offset"), ("strata(a)", "strata")])
def test_a_special_term_that_a_model_lacks_names_the_models_that_have_it(term, argument):
    with pytest.raises(gj.DataError, match="cannot take") as caught:
        gj.paired_gee(f"event ~ x + {term}", FRAME, cluster="id")
    named = re.search(r"offered by ([^.]+)", str(caught.value))[1].split(", ")
    assert len(named) > 1 and all(argument in inspect.signature(getattr(gj, name)).parameters for name in named)
