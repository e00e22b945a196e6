"""Computes deferred arrays, by running their schedule on the active backend."""

import math

from gpuops.backends.dispatch import current_run, note_step, run_primitive
from gpuops.backends.flows import Band, Flow, Fuser
from gpuops.core.arrays import Array
from gpuops.fusion.deferred import Deferred, Pending
from gpuops.fusion.loops import Loop
from gpuops.fusion.scheduling import Pass, Schedule


def evaluated(array: Array) -> Array:
    """An array in memory. Anything but a deferred one comes back as it is."""
    return all_evaluated(array)[0] if type(array) is Deferred else array


def all_evaluated(*arrays: Array) -> list[Array]:
    """Together, so that the work that they share is done once."""
    waiting = [array for array in arrays if type(array) is Deferred]
    if not waiting:
        return list(arrays)
    fuser = active_fuser()
    results = iter(computed([array.loop for array in waiting]))

    def in_shape(array: Deferred) -> Array:
        values = next(results)
        if array.channels > 1:
            values = fuser.planes(Loop.over(values), array.channels, math.prod(array.shape[1:]))
        return values.reshape(array.shape)

    return [in_shape(array) if type(array) is Deferred else array for array in arrays]


def settled(array: Array) -> Array:
    """Computed, for an array that several passes will read. Its channels stay interleaved."""
    if type(array) is not Deferred or array.channels == 1:
        return evaluated(array)
    (values,) = computed([array.loop])
    return Deferred(Loop.over(values), array.shape, array.channels)


def active_fuser() -> Fuser:
    fuser = current_run().fuser
    assert fuser is not None, "nothing is deferred on a backend that does not fuse"
    return fuser


def computed(loops: list[Loop]) -> list[Array]:
    """The elements of each loop. One that only reads an array gives that array itself."""

    def is_ready(loop: Loop) -> bool:
        return loop.is_copy and type(loop.operands[0].value) is not Pending

    waiting = [loop for loop in loops if not is_ready(loop)]
    with current_run().eagerly():
        results = iter(active_fuser().run(Schedule(waiting), _run) if waiting else ())
    return [loop.operands[0].value if is_ready(loop) else next(results) for loop in loops]


def note_fused(loop: Loop, where: str = "") -> None:
    if loop.names:
        note_step(" + ".join(loop.names), current_run().backend.name, "fused", where)


def _run(schedule: Schedule, band: Band | None) -> list[Array]:
    values: dict[int, Array] = {}
    last_use = {
        id(operand.value): each
        for each in schedule.passes
        for loop in each.loops
        for operand in loop.operands
    }
    kept = [id(result) for result in schedule.results]
    for each in schedule.passes:
        values[id(each.target)] = _run_pass(each, values, band)
        for spent in [key for key in values if last_use.get(key) is each and key not in kept]:
            del values[spent]
    return [values[key] for key in kept]


def _band_shape(shape: tuple[int, ...], band: Band | None) -> tuple[int, ...]:
    """A band is some whole images, or a part of one."""
    if band is None:
        return shape
    images, lines = divmod(band.last - band.first, shape[1])
    return (1, lines, *shape[2:]) if lines else (images, *shape[1:])


def _run_pass(each: Pass, values: dict[int, Array], band: Band | None) -> Array:
    def bound(loop: Loop) -> Loop:
        return (loop.part(*band) if band else loop).with_values(values)

    fuser, call = active_fuser(), each.call
    if call is None:
        note_fused(each.loads[0])
        return fuser.store(bound(each.loads[0]))

    shape = _band_shape(call.shape, band)
    flow, *others = (Flow(fuser, shape, call.channels, bound(load)) for load in each.loads)
    if call.primitive in fuser.inlining and not fuser.loads_within(call.primitive, flow.load):
        flow = flow.continued(flow.samples())
    if each.store:
        own = [operand.value is call for operand in each.store.operands].index(True)
        flow = flow._replace(store=bound(each.store), own=own)
    for load in each.loads:
        if not load.is_copy:
            is_inside = fuser.loads_within(call.primitive, load)
            note_fused(load, f"as {call.primitive} loads" if is_inside else "")
    is_plain = flow.load.is_copy and flow.channels == 1 and not flow.store
    stacks = (flow.samples() if is_plain else flow, *(other.samples() for other in others))
    result = run_primitive(call.primitive, *stacks, *call.arguments)
    if each.store:
        is_inside = call.primitive in fuser.inlining
        note_fused(each.store, f"as {call.primitive} stores" if is_inside else "")
    return result.ravel()
