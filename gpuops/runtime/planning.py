"""Makes a plan from a graph, for a backend that fuses."""

import collections
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from gpuops.backends.base import Backend
from gpuops.backends.buffers import Buffer, Program, Scalar, buffers_in
from gpuops.backends.fusing import FusedStack, Reduction
from gpuops.core.arrays import Array, Table
from gpuops.core.errors import Decline, Refusal, named
from gpuops.graph.expressions.loops import Loop
from gpuops.graph.nodes import Graph, Node, Traced
from gpuops.graph.parameters import Parameter
from gpuops.graph.passes.scheduling import Pass, PassOrder, Pending, pending_in
from gpuops.graph.passes.segments import segment_ends
from gpuops.graph.passes.sharing import share_equal_nodes
from gpuops.graph.rules import DYNAMIC, ArraySpec, Neighbourhood, Rule, each_result, listed
from gpuops.runtime import strips
from gpuops.runtime.context import Target, compact
from gpuops.runtime.explaining import ExplainedStep
from gpuops.runtime.fusing import Fusion, Unstored
from gpuops.runtime.operations import PRIMITIVES, kernel_for, run_primitive
from gpuops.runtime.plans import Plan

# Keeps the walks over pending calls far from Python's limit on recursion.
_LONGEST_CHAIN = 24


def _called(caller: str, function: Callable[..., Any], is_dynamic: bool, *arguments: Any) -> Any:
    try:
        result = function(*arguments)
    except Refusal:
        with named(caller):
            raise
    return result if is_dynamic else each_result(compact, result)


def _judge_all(
    backend: Backend, judges: Sequence[tuple[str, Callable[..., None], int]], *values: Array
) -> None:
    """Download the values of checks and run those.

    Each judge comes with its operator's name, and with how many of the values it takes.
    """
    on_host = iter(backend._download_all(values))
    for caller, judge, count in judges:
        _called(caller, judge, True, *itertools.islice(on_host, count))


class Planner(Fusion):
    """Goes through the nodes in order, fuses what it can, and has the kernels prepare launches."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.target = target
        self.program = Program()
        self.notes: dict[int, list[ExplainedStep]] = collections.defaultdict(list)
        #: The parameters that the plan takes after its arrays.
        self.parameters: list[Parameter] = []
        #: Whether it calls functions that ask for the backend in use.
        self.has_eager_steps = False
        self._caller = ""
        self._unobserved: list[tuple[Callable[[Array], object], Reduction, Unstored]] = []
        self._unread_checks: list[tuple[str, Callable[..., None], list[Buffer]]] = []

    def note(self, name: str, implementation: str, reason: str = "") -> None:
        self.notes[len(self.program.instructions)].append(
            ExplainedStep(name, self.backend.name, implementation, reason)
        )

    def number(self, value: Any) -> Any:
        if type(value) is not Parameter:
            return value
        self.parameters.append(value)
        return self.program.input(ArraySpec.of(value.value), Scalar)

    def _eagerly(self, function: Callable[..., Any], arguments: Sequence[Any], rule: Rule) -> Any:
        """Add a call on arrays. It may read their values, so they must have passed their checks."""
        self._read_checks()
        self.has_eager_steps = True
        call = functools.partial(_called, self._caller, function, rule.result is DYNAMIC)
        elements = max(each.size for each in buffers_in(arguments))
        return self.program.call(call, arguments, rule.result, elements * rule.scratch_bytes)

    def _read_checks(self) -> None:
        if self._unread_checks:
            judges = [(caller, judge, len(values)) for caller, judge, values in self._unread_checks]
            values = [each for _, _, values in self._unread_checks for each in values]
            self.program.call(functools.partial(_judge_all, self.backend, judges), values)
        self._unread_checks.clear()

    def _kernel(self, name: str, stack: Array | FusedStack, *arguments: Any) -> Any:
        """Prepare a primitive's launches, or else leave it to run as it would without a plan."""

        def again(stack: Array | FusedStack) -> Any:
            return self._kernel(name, stack, *arguments)

        if isinstance(stack, FusedStack) and name not in self.fuser.taking_fused:
            return stack.by_planes(again)
        if (
            isinstance(stack, FusedStack)
            and stack.channels > 1
            and name not in self.fuser.taking_channels
        ):
            return stack.in_planes(again)
        if name in self.fuser.prepared:
            count = len(self.program.instructions)
            try:
                result = kernel_for(name, self.target)(stack, *arguments)
            except Decline:
                del self.program.instructions[count:]
            else:
                self.note(name, "kernel")
                return result

        def eagerly(planes: Array) -> Any:
            rule = PRIMITIVES[name].rule(planes, *arguments)
            return self._eagerly(run_primitive, (name, planes, *arguments), rule)

        return stack.by_planes(eagerly) if isinstance(stack, FusedStack) else eagerly(stack)

    def prepare_pass(
        self, each: Pass, bound: Callable[[Loop], Loop], shape: tuple[int, ...]
    ) -> Array:
        """Prepare one pass's launches.

        `bound` gives each loop its buffers, for a stack of `shape`.
        """
        fuser, call = self.fuser, each.call
        if call is None:
            self.note_fused(each.loads[0])
            return fuser.store(bound(each.loads[0]))
        name = call.primitive
        fused, *others = (
            FusedStack(fuser, shape, call.channels, bound(load)) for load in each.loads
        )
        if name in fuser.storing_within and not fuser.loads_within(name, fused.load):
            fused = fused.continued(fused.samples())
        if each.store:
            own = [operand.value is call for operand in each.store.operands].index(True)
            fused = fused._replace(store=bound(each.store), own=own)
        for load in each.loads:
            if not load.is_copy:
                self.note_fused(load, f"as {name} loads" if fuser.loads_within(name, load) else "")
        is_plain = fused.load.is_copy and fused.channels == 1 and not fused.store
        stacks = (fused.samples() if is_plain else fused, *(other.samples() for other in others))
        result = self._kernel(name, *stacks, *call.arguments)
        if each.store:
            self.note_fused(each.store, f"as {name} stores" if name in fuser.storing_within else "")
        return result.ravel()

    def observe(
        self, observer: Callable[[Array], object], kind: Reduction, stack: Array
    ) -> list[Any]:
        self._unobserved.append((observer, kind, self.unstored(stack)))
        if not pending_in(self._unobserved[-1][2].loop):
            self.store_all([])
        return []

    def store_all(self, waiting: Sequence[Loop]) -> list[Array]:
        """Store the loops together with those that observers wait for, to share primitives."""
        observed, self._unobserved = self._unobserved, []
        riding = [stack for *_, stack in observed if waiting and pending_in(stack.loop)]
        loops = [*waiting, *(stack.loop for stack in riding)]
        found = self._store_together(loops) if loops else []
        stored = dict(zip(riding, found[len(waiting) :], strict=True))
        for observer, kind, stack in observed:
            if stack in stored:
                stack = dataclasses.replace(stack, loop=Loop.over(stored[stack]))
            self.program.call(observer, self.reduce([kind], stack) or ())
        return found[: len(waiting)]

    def _store_together(self, waiting: Sequence[Loop]) -> list[Array]:
        schedule = PassOrder(waiting)
        if cuts := strips.cuts_for(schedule, self.fuser):
            return strips.prepare(self, schedule, cuts)
        values: dict[int, Array] = {}
        for each in schedule.passes:
            shape = each.call.shape if each.call else ()
            values[id(each.target)] = self.prepare_pass(
                each, lambda loop: loop.with_values(values), shape
            )
        return [values[id(result)] for result in schedule.results]

    def _pending(self, node: Node, arguments: Sequence[Any], count: int) -> Unstored:
        """Put off a primitive that can load its first `count` arguments as loops."""
        pixels = math.prod(arguments[0].shape[1:])
        stacks = [self.unstored(stack, pixels) for stack in arguments[:count]]
        depth = max((each.depth for stack in stacks for each in pending_in(stack.loop)), default=0)
        channels = max(stack.channels for stack in stacks)
        if depth >= _LONGEST_CHAIN or (count > 1 and channels > 1):
            return self._pending(node, [*self.in_memory(*stacks), *arguments[count:]], count)
        (result,), region = node.outputs, node.rule.region
        is_local = isinstance(region, Neighbourhood) and not region.wraps
        pending = Pending(
            primitive=node.function.__name__,
            stacks=tuple(stack.loop for stack in stacks),
            shape=(stacks[0].shape[0] // channels, *stacks[0].shape[1:]),
            channels=channels,
            arguments=tuple(self.in_memory(*arguments[count:])),
            dtype=result.dtype,
            size=result.size,
            halo=region.halo[0] if is_local else None,  # type: ignore[union-attr]
            depth=depth + 1,
        )
        pixels = math.prod(result.shape[1:]) if channels > 1 else 0
        return Unstored(Loop.over(pending), result.shape, channels, pixels)

    def check(self, judge: Callable[..., None], kinds: Sequence[Reduction], *stacks: Array) -> Any:
        values = self.reduce(kinds, *stacks)
        if values is None:
            return None
        self._unread_checks.append((self._caller, judge, values))
        if not self.fuser.is_asynchronous:
            self._read_checks()
        return []

    def constant(self, values: Any) -> list[Buffer]:
        return [self.program.constant(self.backend._resident(values))]

    def _fused(self, node: Node, arguments: list[Any]) -> list[Any] | None:
        match node.kind:
            case "opaque":
                return None
            case "pointwise":
                return self.pointwise(node.function.__wrapped__, arguments)  # type: ignore[attr-defined]
            case "primitive" if count := node.function.fused_inputs:  # type: ignore[attr-defined]
                return [self._pending(node, arguments, count)]
            case "primitive":
                return listed(self._kernel(node.function.__name__, *self.in_memory(*arguments)))
        return getattr(self, node.kind)(*arguments)

    def add_node(self, node: Node, arguments: list[Any]) -> list[Any]:
        self._caller = node.caller
        found = self._fused(node, arguments)
        if found is not None:
            return found

        def argument(value: Any) -> Any:
            if type(value) is Table:
                return Table(*self.in_memory(value.entries))
            return self._as_given(value) if type(value) is Parameter else value

        arrays = list(map(argument, self.in_memory(*arguments)))
        return listed(self._eagerly(node.function, arrays, node.rule))

    def _as_given(self, parameter: Parameter) -> Buffer:
        """A parameter as a Python number, for a function that is not fused."""
        self.parameters.append(parameter)
        return self.program.input(DYNAMIC)

    def finished(self, result: Any) -> Plan:
        """The plan for a result.

        That is the caller's to change, so it shares memory with nothing.
        """
        arrays = iter(self.in_memory(*listed(result)))
        taken = {buffer.storage for buffer in self.program.inputs}
        taken |= {self.program.storages[slot] for slot in self.program.constants}

        def own(_: object) -> Buffer:
            buffer = next(arrays)
            if buffer.storage in taken:
                return self.program.call(
                    operator.methodcaller("copy"), [buffer], ArraySpec.of(buffer)
                )
            taken.add(buffer.storage)
            return buffer

        result = each_result(own, result)
        self.store_all([])
        self._read_checks()
        return Plan(self.backend, self.program, result, self.notes)


def plan(graph: Graph, target: Target) -> tuple[Plan, Planner]:
    """Plan a graph, by these passes in their order.

    Tracing has turned operators into primitives.
    """
    graph = share_equal_nodes(graph)
    ends = segment_ends(graph)
    planner = Planner(target)  # fuses each segment, chooses its kernels and cuts it into strips
    values: dict[Traced, Any] = {
        each: planner.program.input(ArraySpec.of(each)) for each in graph.inputs
    }
    for node in graph.nodes:
        found = planner.add_node(node, node.arguments_from(values))
        values.update(zip(node.outputs, found, strict=True))
        waiting = [each for each in node.outputs if each in ends and type(values[each]) is Unstored]
        values.update(zip(waiting, planner.stored(*map(values.__getitem__, waiting)), strict=True))
    finished = planner.finished(each_result(values.__getitem__, graph.result))  # assigns buffers
    return finished, planner
