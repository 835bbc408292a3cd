"""Every public name has help that describes its arguments and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest

import gee_jax as gj
from gee_jax.engine.equation import System
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.models.mean import least_squares
from tests.public_api import RETURNED, SUBCLASSED, by_name, public_api

# The guide for contributors builds a model from the first two.
UNEXPORTED = {each.__name__: each for each in (System, least_squares, *RETURNED)}


def look_up(name):
    first, *rest = name.split(".")
    value = UNEXPORTED.get(first) or getattr(gj, first)
    for part in rest:
        value = getattr(value, part)
    return value


PUBLIC = {
    name: look_up(name)
    for name in [*by_name(public_api()), "System", "least_squares"]
    if not name.startswith("gee-jax")
}
WITH_HELP = [name for name, value in PUBLIC.items() if callable(value) or isinstance(value, property)]
FIELDS = [name for name, value in PUBLIC.items() if name not in WITH_HELP and not inspect.ismodule(value)]


def section(value, title):
    """Of its own docstring, since an inherited one describes something else."""
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", inspect.cleandoc(value.__doc__ or "") + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(value, title):
    entries = re.findall(r"^    (\S[^:\n]*): \S", section(value, title), re.MULTILINE)
    return [name.lstrip("*") for entry in entries for name in entry.split(", ")]


def arguments(value):
    if inspect.isclass(value):
        if value in (*RETURNED, *SUBCLASSED, System) or issubclass(value, Exception):
            return []
        value = value.__init__
    return [name for name in inspect.signature(value).parameters if name != "self"] if callable(value) else []


@pytest.mark.parametrize("name", WITH_HELP)
def test_help_describes_the_arguments_and_the_result(name):
    value = PUBLIC[name]
    assert sorted(described(value, "Args")) == sorted(arguments(value))
    if inspect.isfunction(value) and inspect.signature(value).return_annotation not in (None, "None"):
        assert section(value, "Returns")


@pytest.mark.parametrize("name", FIELDS)
def test_a_class_describes_its_fields(name):
    owner, _, field = name.rpartition(".")
    assert field in described(PUBLIC[owner], "Args") + described(PUBLIC[owner], "Attributes")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WITH_HELP)
def test_the_example_runs_alone_and_prints_what_it_shows(name, tmp_path, monkeypatch, close_figures):
    monkeypatch.chdir(tmp_path)
    text = section(PUBLIC[name], "Examples")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    assert any(line.want for line in example.examples), "It needs an Examples section that shows a result."
    assert "+SKIP" not in text or name == "enable_compilation_cache"  # which would change JAX for later tests
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
    assert not list(tmp_path.iterdir())


def test_the_help_of_summary_lists_every_covariance_and_df_method():
    paragraphs = inspect.getdoc(gj.Fit.summary).split("\n\n")
    lists = [re.findall(r"^- (.+?): \S", each, re.MULTILINE) for each in paragraphs if each.startswith("- ")]
    listed = [sorted(re.findall(r'`"(\w+)"`', " ".join(entries))) for entries in lists]
    assert listed == [sorted(["auto", *COVARIANCES]), sorted([*DEGREES_OF_FREEDOM, "design"])]
    classes = [name for name in gj.__all__ if inspect.isclass(PUBLIC[name])]
    for name in classes:
        if issubclass(PUBLIC[name], (CovarianceMethod, *SUBCLASSED)):
            assert f"`gj.{name}`" in section(gj.Fit.summary, "Args")
