"""The weights by their paths, and as the matrices of layers that the optimisers work on."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float

from wfhub.ansatz.settings import USER_HEAD
from wfhub.errors import InputError, quoted, suggest

# Nested dicts of arrays. The top-level keys are the parts: embedding, jastrow and so on.
type Weights = dict[str, Any]
type Path = tuple[str, ...]


def matching(weights: Weights, patterns: Iterable[str]) -> set[Path]:
    """The arrays that a pattern names, by their own path or by one that leads to them."""
    forms = [form for x in patterns for form in (x, f"{x.rstrip('/')}/*")]
    paths = traverse_util.flatten_dict(weights)
    return {path for path in paths if any(fnmatchcase("/".join(path), form) for form in forms)}


def replaced(weights: Weights, others: Weights, patterns: Iterable[str]) -> Weights:
    """With the `others` where a pattern matches."""
    flat, theirs = traverse_util.flatten_dict(weights), traverse_util.flatten_dict(others)
    return traverse_util.unflatten_dict(flat | {x: theirs[x] for x in matching(weights, patterns)})


def check_patterns(weights: Weights, freeze: Iterable[str], reinit: Iterable[str]) -> None:
    names = list(traverse_util.flatten_dict(weights, sep="/"))
    for key, patterns in (("freeze", freeze), ("reinit", reinit)):
        for pattern in (x for x in patterns if not matching(weights, [x])):
            hint = suggest(pattern, [*weights, *names]) or f" A path is such as '{names[0]}'."
            raise InputError(f"{key}: {quoted(pattern)} matches no weight.{hint}")


def check_shapes(weights: Any, expected: Weights, label: str) -> None:
    if not isinstance(weights, dict):
        raise InputError(f"{label} must be nested dicts of arrays, not {type(weights).__name__}.")
    given, wanted = (
        {
            "/".join(map(str, path)): np.shape(x)
            for path, x in traverse_util.flatten_dict(tree).items()
        }
        for tree in (weights, expected)
    )
    for name in sorted(given.keys() - wanted.keys()):
        raise InputError(f"{label}: there is no weight {quoted(name)}.{suggest(name, wanted)}")
    for name in (name for name in wanted if given.get(name) != wanted[name]):
        found = f"has shape {given[name]}" if name in given else "is missing"
        raise InputError(f"{label}: '{name}' {found}, and must have shape {wanted[name]}.")


def as_matrix(x: Float[Array, "*shape"]) -> Float[Array, "inputs outputs"]:
    return x.reshape(-1, x.shape[-1] if x.ndim else 1)


def to_layers(weights: Weights) -> dict[Path, Float[Array, "inputs outputs"]]:
    """A bias is one more input. Each array of a user's head is a layer of its own."""
    flat, layers = traverse_util.flatten_dict(weights), {}
    for path, x in flat.items():
        if path[0] == USER_HEAD:
            layers[path] = as_matrix(x)
        elif path[-1] == "kernel":
            bias = flat.get((*path[:-1], "bias"))
            layers[path[:-1]] = x if bias is None else jnp.vstack([x, bias])
    return layers


def from_layers(
    layers: dict[Path, Float[Array, "*batch inputs outputs"]], like: Weights
) -> Weights:
    flat, found = traverse_util.flatten_dict(like), {}
    for path, x in layers.items():
        if path in flat:
            found[path] = x.reshape(*x.shape[:-2], *flat[path].shape)
        elif (*path, "bias") in flat:
            found |= {(*path, "kernel"): x[..., :-1, :], (*path, "bias"): x[..., -1, :]}
        else:
            found[*path, "kernel"] = x
    return dict(traverse_util.unflatten_dict(found))
