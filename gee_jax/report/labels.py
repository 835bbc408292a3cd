"""Names for parameters."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.equation import LONE_BLOCK
from gee_jax.engine.layout import Block, Layout


def parameter_labels(layout: Layout, names: Mapping[str, Sequence[str]] | None = None) -> list[str]:
    """A label for every parameter: `term`, or `block.term` where several blocks are reported."""
    alone = sum(not block.nuisance for block in layout.blocks) == 1
    labels = []
    for block in layout.blocks:
        terms = (names or {}).get(block.name, block.names and (_matching_keys(block) or block.names))
        bare = alone and not block.nuisance and not block.part
        prefix = ".".join(block.part) if block.part and block.name == LONE_BLOCK else block.path
        if terms is not None:
            labels += [term if bare else f"{prefix}.{term}" for term in terms]
        else:
            paths = _paths(block)
            labels += [path[1:] if bare and path.startswith(".") else prefix + path for path in paths]
    return labels


def leaf_keys(block: Block) -> list[str]:
    """What `init` calls each parameter: "mu", "beta[0]", "layer.bias"."""
    return [path.removeprefix(".") for path in _paths(block)]


def names_are_keys(block: Block) -> bool:
    return _matching_keys(block) is not None


def _matching_keys(block: Block) -> list[str] | None:
    keys = leaf_keys(block)
    innermost = [key.rpartition(".")[2] for key in keys]
    return next((each for each in (keys, innermost) if sorted(each) == sorted(block.names or ())), None)


def _paths(block: Block) -> list[str]:
    return value_paths(jax.tree.unflatten(block.structure, [s if s is None else np.empty(s) for s in block.shapes]))


def value_paths(value: PyTree) -> list[str]:
    """Where each number sits in a pytree: "", "[0]", ".weight[1,2]"."""
    paths = []
    for path, leaf in jax.tree.leaves_with_path(value):
        keys = [getattr(entry, "idx", getattr(entry, "key", getattr(entry, "name", None))) for entry in path]
        stem = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
        paths += [stem + (f"[{','.join(map(str, index))}]" if index else "") for index in np.ndindex(np.shape(leaf))]
    return paths
