"""A source image."""

from .pytree import Array, MaybeNone, pytree


@pytree
class SourceImage:
    """The inner loop's answer at `points`: `source` after the last prox and `unshrunk` before it.

    Both are (frequency, node, term). `values` and `unshrunk_values` are their images, one number a node.
    `change` is the relative change of the source in the last iteration.
    """

    nodes: Array
    points: Array | MaybeNone
    source: Array
    unshrunk: Array
    values: Array
    unshrunk_values: Array
    change: Array | float = 0.0
