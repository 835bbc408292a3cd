"""Python's warning filters belong to the process, so a fit must neither change them nor rely on changing them."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gee_jax as gj
from gee_jax import threads
from gee_jax.errors import warn, withholding_warnings
from tests import samples

FRAME = samples.visits().assign(g=lambda d: np.array(list("uvw"))[np.arange(len(d)) % 3])


@pytest.mark.slow
def test_fits_and_effects_in_threads_leave_the_filters_as_they_were():
    def job(_):
        return gj.glm("y ~ C(a) + g + log(w)", FRAME, cluster="id").effects("g").coef

    expected, before, interval = job(0), list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(job, range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
    assert all(each.equals(expected) for each in found)


@pytest.mark.slow
def test_every_question_swaps_the_filters_only_in_its_turn(monkeypatch):
    def ask():
        fit = gj.glm("y ~ g + x", FRAME, cluster="id")
        tables = [fit.summary("kc"), fit.anova(), fit.predict(FRAME.head()), fit.compare("x"), fit.wild_test("x")]
        made = [fit.means("g"), gj.pool([fit, fit]), gj.joint({"a": fit, "b": fit})]
        return list(map(str, [*tables, *made, gj.side_by_side([fit, fit])]))

    def watched(self):
        in_turn.append(threads._TURN._is_owned())
        return enter(self)

    in_turn, enter = [], warnings.catch_warnings.__enter__
    ask()  # importing swaps them too
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    ask()
    assert in_turn and all(in_turn)


def test_one_thread_does_not_withhold_the_warnings_of_another():
    with pytest.warns(gj.InferenceWarning, match="theirs") as shown, withholding_warnings() as withheld:
        warn("ours")
        (other := threading.Thread(target=warn, args=["theirs"])).start()
        other.join()
    assert (withheld, len(shown)) == (["ours"], 1)


@pytest.mark.filterwarnings("ignore")
def test_an_unlisted_level_is_refused_whatever_the_filters():
    with pytest.raises(gj.DataError, match="lacks some that occur: 'w'"):
        gj.glm("y ~ C(g, levels=['v', 'u'])", FRAME)
