from pathlib import Path

import gee_jax as gj


def test_the_tests_mirror_the_folders():
    source = {file.parent.name for file in Path(gj.__file__).parent.glob("*/__init__.py")}
    tested = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert tested == source | {"crossing", "docs"}
