"""Only `tracing/` knows what a jaxpr is, so a new JAX can break no other folder through its internals."""

import ast
import re
from pathlib import Path

import pytest

import gee_jax as gj

PACKAGE = Path(gj.__file__).parent
MODULES = re.compile(r"(jax\.(extend|interpreters|core|_src|make_jaxpr)|gee_jax\.tracing\.jaxprs)\b")
MEMBERS = {"jaxpr", "eqns", "operations", "primitive", "params", "invars", "outvars", "aval", "reached_from"}


def knows_a_jaxpr(node):
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        return any(MODULES.match(prefix + each.name) for each in node.names)
    if isinstance(node, ast.Attribute):
        return node.attr in MEMBERS or bool(MODULES.match(ast.unparse(node)))
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("uses", "count"):
        return any(isinstance(argument, ast.Constant | ast.Lambda) for argument in node.args[1:])
    return False


def offending_lines(source):
    return sorted({node.lineno for node in ast.walk(ast.parse(source)) if knows_a_jaxpr(node)})


def test_no_other_folder_knows_a_jaxpr():
    files = {file.relative_to(PACKAGE).as_posix(): file for file in PACKAGE.rglob("*.py")}
    outside = [name for name in files if not name.startswith("tracing/")]
    found = [f"{name}:{line}" for name in outside for line in offending_lines(files[name].read_text("utf-8"))]
    assert len(outside) > 100
    assert not found, "Move these lines to gee_jax/tracing, and give them a plain name there."


@pytest.mark.parametrize(
    "line",
    [
        "import jax.extend.core",
        "from jax import core",
        "from jax._src.lax import lax",
        "from gee_jax.tracing.jaxprs import Code",
        "isinstance(x, jax.core.Tracer)",
        "jax.make_jaxpr(f)(x)",
        "operation.primitive.name == 'or'",
        "uses(problem, 'while')",
    ],
)
def test_such_a_line_is_found(line):
    assert offending_lines(f"import jax.numpy\n{line}") == [2]
