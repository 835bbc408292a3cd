"""Programs depend on these names, arguments and flags."""

import dataclasses
from typing import Annotated

import pytest
import typer

import gee_jax as gj
from tests import samples
from tests.public_api import LISTING, breaks, by_name, command_line, public_api

RELEASED = LISTING.read_text(encoding="utf-8").splitlines()


def test_nothing_released_is_removed_or_changed():
    assert list(breaks(RELEASED, public_api())) == []


def test_no_name_is_exported_by_accident():
    new = sorted(by_name(public_api()).keys() - by_name(RELEASED))
    assert not new, "To release these: python -m tests.public_api"


def test_results_keep_their_documented_attributes():
    assert {"scores", "bread", "sizes", "status", "steps"} <= {each.name for each in dataclasses.fields(gj.Solution)}
    assert {"frame", "notes"} <= vars(samples.poisson_fit().summary()).keys()


@pytest.mark.parametrize(
    "now",
    [
        "f(a, b=1, *, c=2, d=3)",
        "f(a, b=1, *, c=2, d=3, new=None)",
        "f(a, b=1, new=None, *, c=2, d=3)",
        "f(a, b=1, *, new=None, d=3, c=2)",
        "f(a, b=1, *more, c=2, d=3, **others)",
    ],
)
def test_an_added_argument_is_allowed(now):
    assert list(breaks(["f(a, b=1, *, c=2, d=3)"], [now])) == []


@pytest.mark.parametrize(
    ("now", "message"),
    [
        ("g(a, b=1, *, c=2, **others)", "f is gone"),
        ("f", "f changed between a value and a function"),
        ("f(a, *, c=2, **others)", "f lost or changed b"),
        ("f(a, b=1, **others)", "f lost or changed c"),
        ("f(a, b=1, *, c=2)", "f lost or changed **kwargs"),
        ("f(a, renamed=1, *, c=2, **others)", "f lost or changed b"),
        ("f(a, new=None, b=1, *, c=2, **others)", "f lost or changed b"),
        ("f(a, b=2, *, c=2, **others)", "f lost or changed b"),
        ("f(a, b, *, c=2, **others)", "f lost or changed b"),
        ("f(a, *, b=1, c=2, **others)", "f lost or changed b"),
        ("f(a, /, b=1, *, c=2, **others)", "f lost or changed a"),
        ("f(a, b=1, *, c=2, new, **others)", "f now requires new"),
    ],
)
def test_a_removed_or_changed_argument_is_found(now, message):
    assert list(breaks(["f(a, b=1, *, c=2, **others)"], [now])) == [message]


def test_a_flag_is_known_by_its_spelling():
    def line(flag):
        app = typer.Typer(add_completion=False)

        @app.command()
        def run(file: str, cov: Annotated[str, typer.Option(flag)] = "kc"): ...

        return [command_line("run", typer.main.get_command(app))]

    assert list(breaks(line("--cov"), line("--covariance"))) == ["run lost or changed cov"]
