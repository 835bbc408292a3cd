"""`names=` follows a dict's sorted keys, which need not be the order that the user had in mind."""

from collections.abc import Iterator

from gee_jax.checks.subject import Subject
from gee_jax.report.labels import leaf_keys, names_are_keys

_SHOWN = 8


def doubtful_names(subject: Subject) -> Iterator[str]:
    for block in subject.problem.layout.blocks:
        if block.names is None or names_are_keys(block):
            continue
        pairs = list(zip(leaf_keys(block), block.names, strict=True))
        keys = {key for key, _ in pairs}
        if block.written_order is not None or any(name in keys and name != key for key, name in pairs):
            shown = ", ".join(f"{key} is {name!r}" for key, name in pairs[:_SHOWN]) + " …" * (len(pairs) > _SHOWN)
            yield (
                f"In block {block.name!r}, names follow the sorted keys of init, and not the order written: {shown}. "
                "Use the keys themselves as names, or write init and names in sorted order."
            )
