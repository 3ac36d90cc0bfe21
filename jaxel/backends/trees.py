"""Arrays in nested tuples and lists, walked as `jax.tree` would but without importing JAX."""

from collections.abc import Callable, Iterator
from typing import Any


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple | list):
        for branch in tree:
            yield from leaves(branch)
    elif tree is not None:
        yield tree


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if not isinstance(tree, tuple | list):
        return None if tree is None else function(tree, *others)
    branches = [tree_map(function, *each) for each in zip(tree, *others, strict=True)]
    return tree._make(branches) if hasattr(tree, "_make") else type(tree)(branches)
