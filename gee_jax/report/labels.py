"""Names for parameters."""

import re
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


def in_words(label: str, references: Mapping[str, str], crossed: str) -> str:
    """For a plot: "C(dose)[T.high]" reads "dose: high vs low". `references` are by factor, and `crossed` is for ":"."""
    depth, parts = 0, [""]
    for symbol in label:
        depth += (symbol in "([") - (symbol in ")]")
        parts = [*parts, ""] if symbol == ":" and not depth else [*parts[:-1], parts[-1] + symbol]

    def plain(part: str) -> str:
        found = re.fullmatch(r"(.*?\)|[^\[(]*)\[(T\.)?(.*)\]", part)
        name, is_contrast, level = found.groups() if found else (part, None, None)
        against = f" vs {references[name]}" if is_contrast and name in references else ""
        name = re.sub(r"\b(?:C|factor|relevel)\(([^,()]+)(?:,.*)?\)$", r"\1", re.sub(r"^I\((.*)\)$", r"\1", name))
        name = re.sub(r" ?\*\* ?2\b", "²", re.sub(r"\b(np|jnp)\.", "", name)).replace("`", "").replace("_", " ")
        return name if level is None else f"{name}: {level}{against}"

    return crossed.join(map(plain, parts))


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
