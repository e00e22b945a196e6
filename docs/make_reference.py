"""Prints docs/operators.md, from the operators' declarations."""

import inspect
import re
import sys

import numpy as np

import gpuops
from gpuops.core.docstrings import entries, sections
from gpuops.graph.nodes import Graph
from gpuops.graph.passes.regions import RegionAnalysis, dimensions_of
from gpuops.graph.rules import ArraySpec
from gpuops.operators.declaration.calling import result_of
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import OPERATORS
from gpuops.runtime.context import on_host
from gpuops.tiling.tiles import takes_a_pass

FAMILIES = {
    "Rank filters": "rank roots",
    "Local statistics": "local_statistics",
    "Bilateral filter": "bilateral",
    "Denoising and deconvolution": "denoising deconvolution",
    "Suppression and peaks": "suppression",
    "Area and attribute filters": "area attributes component_tree",
    "Reconstruction and watershed": "geodesic basins splitting",
    "Linear filters": "linear smoothing diffusion",
    "Derivatives": "derivatives",
    "Edges and corners": "edges corners",
    "Ridges and blobs": "ridges blobs",
    "Morphology": "morphology shapes",
    "Regions and distances": "regions region_tables texture filtering label_tools",
    "Outlines": "contours polygons overlays",
    "Tone and thresholds": "point histograms thresholds illumination",
    "Geometry": "resizing blocks warping framing projection",
    "Registration": "registration templates",
    "Colour": "colour colour_spaces",
    "Measures": "measures",
    "Smoothers of signals": "signals",
    "LULU and the pulse transform": "smoothers transform",
}
INTRODUCTION = """# Operators

<!-- Written by docs/make_reference.py from the declarations. Run `make docs` to update it. -->

[Conventions](conventions.md) explains the shared arguments: `axes`, `size`, `footprint`, `mode`,
`cval`, `dtype` and `nan_policy`. It also says how far exact, computed and decided results agree
between backends. `help` and `gpuops list NAME` give all parameters, and an example.
"""


def members(modules):
    return [
        each
        for module in modules.split()
        for each in OPERATORS.values()
        if each.body.__module__.endswith(f".{module}")
    ]


def prose(function):
    return sections(inspect.getdoc(function))[""].partition(">>>")[0].strip()


def one_line(text):
    return " ".join(text.split())


def link(name):
    return f"[{name}](#{name.replace('.', '')})" if name in OPERATORS else f"`{name}`"


def details(function, body):
    """Of the parameters, only those that the docstring in the source explains."""
    found = sections(body.__doc__)
    own = {head.partition(" : ")[0] for head in entries(found.get("Parameters", ""))}
    for head, text in entries(sections(function.__doc__)["Parameters"]).items():
        name, _, kind = head.partition(" : ")
        choices = re.search(r"\{(.*)\}", kind)
        if name in own:
            listed = f" One of {choices[1]}." if choices and '"' not in prose(body) + text else ""
            yield f"- `{name}`: {one_line(text)}{listed}"
        elif name == "method":
            yield f"- `method`: One of {choices[1]}."
    (returned,) = entries(found["Returns"]).values()
    yield f"- Returns: {one_line(returned)}"
    yield f"- See also {', '.join(map(link, found['See Also'].split(', ')))}."


def traced_example(operator, on_mask=False):
    """The graph of its first example, on bytes, or on a mask if it takes nothing else."""
    graph, shape = Graph(), (64, 64, 3) if operator.needs_colour else (64, 64)
    spec = ArraySpec(shape, np.dtype(bool if on_mask or operator.takes == "mask" else np.uint8))
    images = {name: graph.input(spec) for name in operator.images if name not in operator.defaults}
    arguments = arguments_for(operator.examples[0], Subject((64, 64), 255))
    with on_host():
        graph.result = result_of(operator, arguments | images)
    return graph


def tiling_of(graph):
    regions = RegionAnalysis(graph)
    grid = set(dimensions_of(regions.axes[graph.result][:2]))
    blamed = [node for node in graph.nodes if regions.needs[node].whole & grid]
    if not blamed:
        return "tiles"
    return "tiles in passes" if all(map(takes_a_pass, blamed)) else "needs the whole image"


def facts(operator):
    words = [operator.values, *["planar"] * operator.planar]
    words += ["planes and volumes"] * operator.two_or_three_axes
    words += ["for pipelines"] * operator.chains
    graph = traced_example(operator)
    words += [tiling_of(graph)] if operator.chains else []
    if operator.chains and operator.takes == "levels":
        of_mask = tiling_of(traced_example(operator, on_mask=True))
        words[-1] += f", but a mask {of_mask}" * (of_mask != words[-1])
    names = dict.fromkeys(
        node.function.__name__ for node in graph.nodes if node.kind == "primitive"
    )
    primitives = f" Primitives: {', '.join(names)}." * bool(names)
    return f"*{'; '.join(words).capitalize()}.{primitives}*"


def lines():
    assert sum(len(members(modules)) for modules in FAMILIES.values()) == len(OPERATORS)
    yield from (INTRODUCTION, "| family | operators |", "| --- | --- |")
    for title, modules in FAMILIES.items():
        links = (link(each.name) for each in members(modules))
        yield f"| {title} | {', '.join(links)} |"
    for title, modules in FAMILIES.items():
        yield f"\n## {title}"
        for each in members(modules):
            yield f"\n### {each.name}\n\n`{each.usage}`\n\n{prose(each.body)}\n"
            yield from details(each.function, each.body)
            yield f"\n{facts(each)}"
    yield "\n## Filters as matrices\n\n`filter_matrix(weights, shape, *, mode='reflect')`\n"
    yield prose(gpuops.filter_matrix)
    yield "\n## Component trees\n"
    yield prose(gpuops.ComponentTree) + "\n"
    for name in ("level", "parent", "node", "attribute", "filter"):
        yield f"- `{name}`: {one_line(prose(getattr(gpuops.ComponentTree, name)))}"
    yield "\n## Footprints\n\nThese are in `gpuops.footprints`.\n"
    for name in gpuops.footprints.__all__:
        function = getattr(gpuops.footprints, name)
        yield f"- `{name}({', '.join(inspect.signature(function).parameters)})`: {prose(function)}"


if __name__ == "__main__":
    sys.stdout.reconfigure(encoding="utf-8")
    print("\n".join(lines()))
