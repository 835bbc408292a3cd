"""The README and the manual, as code to run and the output that it must give."""

import re
from pathlib import Path

import jax

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^```(python|sh|diff)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
_DRAWS = re.compile(r"gj\.(random|generators)\.|\.calibrate\(")


def blocks_of(page):
    """Each as its language, its code and any output."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def gives_other_draws(code):
    """The stored outputs are from JAX 0.10, and by 0.12 its Philox generator had changed."""
    return bool(_DRAWS.search(code)) and jax.__version_info__ >= (0, 11)
