"""The component tree of an image: build once, filter many times."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuops.backends.placement import place_beside
from gpuops.backends.registry import get_backend
from gpuops.core import checks, limits
from gpuops.core.arrays import Array, copied, dtype_of, full, namespace
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadType, BadValue, named
from gpuops.core.layout import Axes, Layout
from gpuops.core.plans import Tree
from gpuops.graph.rules import dynamic_rule
from gpuops.operators.connected.area import checked_levels
from gpuops.operators.connected.node_attributes import NAMES, checked_attribute, node_attribute
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.connected.trees import grow_tree, nearest_kept, paint
from gpuops.runtime.context import Target, compact, computing_on, current_target
from gpuops.runtime.operations import opaque
from gpuops.runtime.views import stacked


def trees_of(stack: Array, connectivity: int, dark: bool, in_order: bool) -> Iterator[Tree]:
    """The trees of a stack, for as many images at a time as can be numbered in 32 bits."""
    images = max(limits.IMAGE_PIXELS // max(math.prod(stack.shape[1:]), 1), 1)
    for first in range(0, stack.shape[0], images):
        group = stack[first : min(first + images, stack.shape[0]), ...]
        yield grow_tree(group, connectivity, dark, in_order)


def through_trees(
    stack: Array, connectivity: int, dark: bool, in_order: bool, use: Callable[[Tree], Array]
) -> Array:
    """The stack that `use` makes of its trees."""
    parts = [use(tree) for tree in trees_of(stack, connectivity, dark, in_order)] or [stack]
    return parts[0] if len(parts) == 1 else namespace(stack).concat(parts)


def pruned(tree: Tree, keep: Array) -> Array:
    return paint(tree.node, paint(nearest_kept(keep, tree.parent), tree.level))


class ComponentTree:
    """The connected components of an image at every threshold, as a tree of nested nodes.

    The root comes first, and is the whole image. The others follow by level, and then by the first
    pixel whose `node` they are, so a parent precedes its children. Arrays have the type and device
    of the image. Make one with `component_tree`.
    """

    def __init__(self, tree: Tree, target: Target) -> None:
        self._tree = tree
        self._target = target

    def __len__(self) -> int:
        return self._tree.parent.shape[0]

    def __repr__(self) -> str:
        return f"<{len(self)} components of an image of shape {tuple(self._tree.node.shape[1:])}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_host, (Tree(*map(self._target.backend.download, self._tree)),)

    def _shown(self, array: Array) -> Array:
        """An array for the caller, read-only or copied, so that no caller can break the tree."""
        if isinstance(array, np.ndarray) and isinstance(
            self._target.restore(array[:0]), np.ndarray
        ):
            array = array.view()
            array.flags.writeable = False
            return array
        with computing_on(self._target):
            return self._target.restore(copied(array))

    @functools.cached_property
    def level(self) -> Array:
        """The highest threshold at which each node is a component; in a dark tree, the lowest."""
        return self._shown(self._tree.level)

    @functools.cached_property
    def parent(self) -> Array:
        """The smallest node that encloses each, or -1."""
        return self._shown(self._tree.parent)

    @functools.cached_property
    def node(self) -> Array:
        """For each pixel, the smallest node that holds it."""
        return self._shown(self._tree.node[0, ...])

    @documented()
    def attribute(self, name: str) -> Array:
        """For each node, an attribute of `attribute_opening` or `attribute_thinning`.

        Each costs a pass, but "inradius" an erosion for each radius or a distance transform for
        each level. That of the root is infinite.

        Parameters
        ----------
        name
            That of the attribute.

        Returns
        -------
        array
            One value for each node.

        See Also
        --------
        ComponentTree.filter, attribute_opening

        Examples
        --------
        >>> gpuops.component_tree([0, 5, 5, 0]).attribute("area")
        array([4, 2])
        """
        with named("ComponentTree.attribute"), computing_on(self._target):
            checked_attribute("name", name, NAMES, self._tree.node.ndim - 1)
            if len(self) == 0:
                return self._target.restore(full(self._tree.parent, 0, (0,), np.float64))
            return self._target.restore(compact(node_attribute(self._tree, name)))

    @documented()
    def filter(self, keep: Array) -> Array:
        """The image with each pixel at the level of its smallest node that is kept, or the root's.

        Parameters
        ----------
        keep
            One bool for each node.

        Returns
        -------
        array
            The filtered image, in its own shape and dtype.

        See Also
        --------
        ComponentTree.attribute, attribute_thinning

        Examples
        --------
        >>> tree = gpuops.component_tree([0, 5, 5, 0, 7, 0])
        >>> tree.filter(tree.attribute("area") > 1)
        array([0, 5, 5, 0, 0, 0])
        """
        with named("ComponentTree.filter"), computing_on(self._target):
            keep = place_beside(keep, self._target.backend, "keep")
            if dtype_of(keep).kind != "b":
                raise BadType(f"keep must hold bools, not {dtype_of(keep)}")
            if tuple(keep.shape) != (len(self),):
                raise BadValue(
                    f"keep must have one value for each of the {len(self)} nodes, "
                    f"but has shape {tuple(keep.shape)}"
                )
            return self._target.restore(pruned(self._tree, keep)[0, ...])


def _on_host(tree: Tree) -> ComponentTree:
    return ComponentTree(tree, Target.of(get_backend("numpy"), True, np.asarray))


def _each_image(forest: Tree) -> Iterator[Tree]:
    node, parent, level = forest
    xp = namespace(node)
    if node.shape[0] == 1:
        yield forest
        return
    roots = current_target().backend.download(xp.nonzero(parent < 0)[0]).tolist()
    for image, (first, beyond) in enumerate(itertools.pairwise([*roots, parent.shape[0]])):
        own = xp.maximum(parent[first:beyond] - first, full(parent, -1))
        yield Tree(node[image : image + 1, ...] - first, own, level[first:beyond])


@opaque(dynamic_rule)
def _component_trees(stack: Array, layout: Layout, connectivity: int, dark: bool) -> Any:
    forests = trees_of(stack, connectivity, dark, True)
    trees = [tree for forest in forests for tree in _each_image(forest)]
    if 0 in layout.image_shape:
        node = full(stack, 0, (1, *layout.image_shape), np.int32)
        empty = Tree(node, full(node, 0, (0,)), full(stack, 0, (0,)))
        trees = [empty] * math.prod(layout.batch_shape)
    found = [ComponentTree(tree, current_target()) for tree in trees]
    return found if layout.batch_shape else found[0]


@operator(
    "exact",
    result="other",
    stacked=False,
    takes="levels",
)
def component_tree(
    image: Array, *, dark: bool = False, connectivity: int = 1, axes: Axes = None
) -> Any:
    """The `ComponentTree` of the parts of {image >= t}, or if `dark` of {image <= t}, for all t.

    A batch gives a list. The cost is nearly linear in the pixels.

    Parameters
    ----------
    dark
        Whether to nest the dark components, in place of the bright ones.

    Returns
    -------
    ComponentTree
        The tree, or a list with one for each image of a batch.

    See Also
    --------
    attribute_opening, attribute_thinning

    Examples
    --------
    >>> tree = gpuops.component_tree([1, 7, 1, 5, 6, 1])
    >>> tree.level.tolist(), tree.parent.tolist(), tree.node.tolist()
    ([1, 5, 6, 7], [-1, 0, 1, 0], [0, 3, 0, 1, 2, 0])
    >>> tree.filter(tree.attribute("area") >= 2)
    array([1, 1, 1, 5, 5, 1])
    """
    layout = Layout.of(image.shape, axes)
    stack = stacked(image, layout)
    connectivity = checked_levels(stack, connectivity)
    return _component_trees(stack, layout, connectivity, checks.flag("dark", dark))
