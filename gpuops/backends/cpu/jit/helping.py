"""Lets the pool's threads help with a routine, without Python between its parts.

The caller posts an order and starts on it. Each thread works through a region of its own and then
through the others, so one that comes late costs the caller nothing. Waking a thread takes as long
as filtering a small image. So helpers stay for a moment after each order, and watch for the next.
"""

import array
import ctypes
import functools
import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuops.backends.cpu.jit import threads
from gpuops.backends.cpu.jit.target import CACHE_LINE
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine, Value, Variable, from_python

# Helpers watch for about a fifth of a millisecond, and between looks let any other thread run.
_LOOKS, _LOADS_PER_LOOK = 400, 200
_WATCHING_SECONDS = 2e-4
_WORTH_WAKING = 2**21  # work, in cheap steps
_LINE_WORDS = CACHE_LINE // INT64.itemsize  # each counter has a cache line to itself
# The counters that follow an order; there is one of parts taken for each region.
_ARRIVED, _TAKEN = _LINE_WORDS, 2 * _LINE_WORDS
# The words that all threads share: callers, the posted order, orders so far, and helpers at work.
_CALLERS, _POSTED, _SERIAL, _HELPING = (number * _LINE_WORDS for number in range(4))


class Order(NamedTuple):
    """The routine at `code` is called as (block, first, last, scratch, result)."""

    code: Any
    block: Any
    units: Any
    part: Any
    regions: Any
    scratch: Any
    scratch_bytes: Any
    result: Any


def _work_on(address: Value) -> None:
    routine, counters = address.routine, Memory(address, INT64)
    order = Order(*map(counters.load, range(len(Order._fields))))
    own = counters.add_atomically(_ARRIVED, 1)
    scratch = order.scratch + own * order.scratch_bytes
    parts = (order.units + order.part - 1) / order.part
    # There is scratch for only as many threads as regions.
    with routine.when(own < order.regions), routine.count(own, own + order.regions) as turn:
        region = turn % order.regions
        start, stop = (parts * at / order.regions for at in (region, region + 1))
        number = Variable(start)

        def took_one() -> Value:
            number.set(start + counters.add_atomically(_TAKEN + region * _LINE_WORDS, 1))
            return number.get() < stop

        with routine.repeat(took_one):
            first = number.get() * order.part
            last = (first + order.part).at_most(order.units)
            routine.call_at(order.code, order.block, first, last, scratch, order.result)


def _leading() -> Callable[..., int]:
    """The routine of the thread that hands out work.

    While another has the helpers, it works alone.
    """
    routine = Routine(3)
    order, address, give_way = routine.arguments
    shared = Memory(address, INT64)
    is_first = shared.add_atomically(_CALLERS, 1) == 0
    with routine.when(is_first):
        shared.add_atomically(_POSTED, order)
        shared.add_atomically(_SERIAL, 1)
    _work_on(order)
    with routine.when(is_first):
        shared.add_atomically(_POSTED, -order)
        loads = Variable(routine.constant(0, INT64))
        with routine.repeat(lambda: shared.load_atomically(_HELPING) > 0):
            loads.set(loads.get() + 1)
            with routine.when(loads.get() % (16 * _LOADS_PER_LOOK) == 0):
                routine.call_at(give_way)
    shared.add_atomically(_CALLERS, -1)
    return from_python(routine.finished(), 3)


def _following() -> Callable[..., int]:
    """The routine of a helper.

    It returns when no work comes, or when the pool gets a job in Python.
    """
    routine = Routine(4)
    address, give_way, jobs, jobs_so_far = routine.arguments
    shared = Memory(address, INT64)
    seen, looks = (Variable(routine.constant(start, INT64)) for start in (-1, 0))

    def goes_on() -> Value:
        return (looks.get() < _LOOKS) & (Memory(jobs, INT64).load_atomically(0) == jobs_so_far)

    with routine.repeat(goes_on):
        with routine.count(0, _LOADS_PER_LOOK):
            serial = shared.load_atomically(_SERIAL)
            with routine.when(serial != seen.get()):
                seen.set(serial)
                looks.set(routine.constant(0, INT64))
                # Counted before it reads, so the caller waits for any helper that finds the order.
                shared.add_atomically(_HELPING, 1)
                order = shared.load_atomically(_POSTED)
                with routine.when(order != 0):
                    _work_on(order)
                shared.add_atomically(_HELPING, -1)
        looks.set(looks.get() + 1)
        routine.call_at(give_way)
    return from_python(routine.finished(), 4)


def _giving_way() -> int:
    """The address of the system's function that lets another thread have the core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Helpers:
    def __init__(self) -> None:
        self._lead, self._follow = _leading(), _following()
        self._words = threads.lasting_words(4 * _LINE_WORDS)
        self._arguments = ctypes.addressof(self._words), _giving_way()
        self._awake: list[None] = []  # a list, since threads may add and remove at once
        self._last_done = 0.0

    def _help(self, jobs_so_far: int) -> None:
        self._follow(*self._arguments, ctypes.addressof(threads.python_jobs), jobs_so_far)
        self._awake.pop()

    def run(self, order: Order, work: int) -> None:
        missing = order.regions - 1 - len(self._awake)
        if missing > 0 and (
            work >= _WORTH_WAKING or time.perf_counter() - self._last_done < _WATCHING_SECONDS
        ):
            self._awake += [None] * missing
            job = functools.partial(self._help, threads.python_jobs[0])
            threads.pool.offer(job, missing, order.regions - 1)
        words = array.array("q", order)
        words.frombytes(bytes((order.regions + 1) * CACHE_LINE))
        self._lead(words.buffer_info()[0], *self._arguments)
        self._last_done = time.perf_counter()


helpers = functools.cache(_Helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=helpers.cache_clear)
