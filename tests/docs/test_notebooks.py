import re

import nbformat
import pytest

from tests.docs.notebooks import NOTEBOOKS, code_cells, executed
from tests.docs.pages import gives_other_draws

every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
PLAIN_INSTALL = {"equinox", "gee_jax", "jax", "matplotlib", "numpy", "optax", "pandas"}
PEERS = {"outside_estimators": {"scipy", "sklearn", "statsmodels", "warnings"}}


def texts(cell):
    return [each.get("text") or each.data["text/plain"] for each in cell.outputs]


@every_notebook
def test_it_is_small_has_a_picture_and_needs_only_a_plain_install_and_its_peers(path):
    stored = path.read_text(encoding="utf-8")
    code = "\n".join(cell.source for cell in code_cells(nbformat.reads(stored, as_version=4)))
    assert len(stored) < 100_000 and '"image/png"' in stored
    assert not re.search(r'"stderr"|site-packages|ipykernel_|["\s](/(tmp|home|root|Users)/|[A-Z]:\\)', stored)
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.M)) <= PLAIN_INSTALL | PEERS.get(path.stem, set())


@pytest.mark.slow
@every_notebook
def test_it_runs_and_prints_what_is_stored(path):
    other_draws = False
    for stored, fresh in zip(code_cells(nbformat.read(path, as_version=4)), code_cells(executed(path)), strict=True):
        other_draws |= gives_other_draws(stored.source)
        assert len(fresh.outputs) == len(stored.outputs), "To store new outputs: make notebooks"
        assert other_draws or texts(fresh) == texts(stored), "To store new outputs: make notebooks"
