"""The public interface as lines of text. `python -m tests.public_api` adds what is new to `public_api.txt`."""

import ast
import inspect
import sys
from pathlib import Path
from typing import NamedTuple

import typer

import gee_jax as gj
from gee_jax.cli.main import app
from gee_jax.engine.equation import Declared, System
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.custom import ClusterView
from gee_jax.inference.dependent_clusters import FromDesign
from gee_jax.inference.refits import Refitting
from gee_jax.models.categorical import CategoricalGEE
from gee_jax.models.cluster_size import Resamplable
from gee_jax.report.table import Table
from gee_jax.results.calibrate import Calibration
from gee_jax.results.cox import CoxFit
from gee_jax.results.regression import CategoricalFit, RegressionFit
from gee_jax.studies.result import StudyResult
from gee_jax.tracing.traced import Fingerprinted

LISTING = Path(__file__).with_suffix(".txt")
RETURNED = (
    gj.Fit,
    gj.Solution,
    gj.Status,
    RegressionFit,
    CategoricalFit,
    CoxFit,
    Table,
    Calibration,
    StudyResult,
    ClusterView,
)
SUBCLASSED = (gj.Covariance, gj.DegreesOfFreedom)
# What one part of the package offers another.
_OWNERS = (System, CategoricalGEE, Declared, CovarianceMethod, Refitting, Resamplable, FromDesign, Fingerprinted)
CONTRACTS = {name for owner in _OWNERS for name in vars(owner)}


def signature(function):
    arguments = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in arguments if each.name != "self"]))


def described(name, value):
    if not inspect.isclass(value):
        yield name + (signature(value) if callable(value) else "")
        return
    is_called = not (value in RETURNED + SUBCLASSED or issubclass(value, Exception))
    yield name + (signature(value.__init__) if is_called else "")
    for member in sorted(set(vars(value)) - (CONTRACTS if issubclass(value, System | CovarianceMethod) else set())):
        if not member.startswith("_"):
            yield from described(f"{name}.{member}", getattr(value, member))


def command_line(name, command):
    """Flags, as they are typed, stand as keyword-only arguments."""
    places = [each.name for each in command.params if each.param_type_name == "argument"]
    flags = [
        flag.lstrip("-").replace("-", "_") + ("" if each.required else f"={each.default!r}")
        for each in command.params
        if each.param_type_name == "option"
        for flag in (*each.opts, *each.secondary_opts)
    ]
    return f"{name}({', '.join([*places, '*', *flags] if flags else places)})"


def public_api():
    named = {name: getattr(gj, name) for name in gj.__all__}
    named |= {
        f"{m}.{name}": getattr(getattr(gj, m), name)
        for m in ("datasets", "equations", "generators", "models", "random")
        for name in getattr(gj, m).__all__
    }
    named |= {kind.__name__: kind for kind in RETURNED}
    lines = [line for name in sorted(named) for line in described(name, named[name])]
    program = typer.main.get_command(app)
    commands = {"gee-jax": program} | {f"gee-jax {name}": each for name, each in sorted(program.commands.items())}
    return lines + [command_line(name, command) for name, command in commands.items()]


class Argument(NamedTuple):
    place: int | None  # None if it cannot be given by position
    by_name: bool
    default: str | None


def arguments_in(line):
    """None for a name that is not called."""
    if "(" not in line:
        return None
    parsed = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    placed = [*parsed.posonlyargs, *parsed.args]
    defaults = [None] * (len(placed) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    found = {
        each.arg: Argument(
            place if each in placed else None, each not in parsed.posonlyargs, default and ast.unparse(default)
        )
        for place, (each, default) in enumerate(zip([*placed, *parsed.kwonlyargs], defaults, strict=True))
    }
    rest = {"*args": parsed.vararg, "**kwargs": parsed.kwarg}
    return found | {name: Argument(None, False, "empty") for name, each in rest.items() if each}


def by_name(lines):
    return {line.partition("(")[0]: arguments_in(line) for line in lines}


def breaks(released, now):
    """What could stop a program that was written against `released`."""
    current = by_name(now)
    for name, before in by_name(released).items():
        if name not in current:
            yield f"{name} is gone"
        elif (before is None) != (current[name] is None):
            yield f"{name} changed between a value and a function"
        elif before is not None:
            after = current[name]
            yield from (f"{name} lost or changed {each}" for each in before if after.get(each) != before[each])
            yield from (f"{name} now requires {each}" for each in after.keys() - before if after[each].default is None)


if __name__ == "__main__":
    if found := list(breaks(LISTING.read_text(encoding="utf-8").splitlines(), public_api())):
        sys.exit("\n".join(found))
    LISTING.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
