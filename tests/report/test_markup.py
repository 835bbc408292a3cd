import pandas as pd
from markdown_it import MarkdownIt

from gee_jax.report.table import Table

NASTY = r"a|b *c* <i>d</i> [e](f) `g` \h $1 & 5% #_{}~^"
TABLE = Table(
    pd.DataFrame({NASTY: [NASTY, "[T.x]"], "p_value": [1e-9, 0.5], "b": [-1.5, 2]}), ["1. " + NASTY], ["- φ\nΩ"]
)


def test_markdown_renders_every_label_as_it_is():
    tokens = MarkdownIt().enable("table").parse(TABLE.to_markdown())
    texts = [[(child.type, child.content) for child in token.children] for token in tokens if token.type == "inline"]
    cells = [NASTY, "p_value", "b", NASTY, "<0.0001", "-1.500", "[T.x]", "0.5000", "2.000"]
    assert texts == [[("text", text)] for text in ("1. " + NASTY, *cells, r"- φ\nΩ")]


def test_latex_escapes_every_special_character():
    escaped = r"a$|$b {*}c{*} $<$i$>$d$<$/i$>$ {[}e{]}(f) {`}g{`} \textbackslash{}h \$1 \& 5\% \#\_\{\}"
    lines = TABLE.to_latex().splitlines()
    assert escaped + r"$\sim$\textasciicircum{} & $<$0.0001 & $-$1.500 \\" in lines
    assert r"{[}T.x{]} & 0.5000 & 2.000 \\" in lines and r"\begin{tabular}{lrr}" in lines
    assert TABLE.to_latex().isascii()
