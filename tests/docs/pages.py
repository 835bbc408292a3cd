"""The README and the manual, as code to run and the output that it must give."""

import re
from pathlib import Path

import jax
import numpy as np

import gee_jax as gj

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^```(python|sh|diff)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
_DRAWS = re.compile(r"gj\.(random|generators)\.|\.calibrate\(")


def blocks_of(page):
    """Each as its language, its code and any output."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def gives_other_draws(code):
    """The stored outputs are from JAX 0.10, whose Philox generator later versions changed."""
    return bool(_DRAWS.search(code)) and not np.isclose(
        gj.random.correlated_normal(jax.random.key(0), 0, (1,))[0], -0.255816
    )
