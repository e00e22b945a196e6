"""Turns a small selection network into machine code that keeps its values in registers.

The code is straight-line, so it takes a tenth of a second to make.
"""

import functools
from typing import Any

import numpy as np

from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BOOL, BYTE, INT64, Memory, Routine, Value, Variable
from gpuops.backends.shared.networks import selection_network
from gpuops.core.windows import Window


def assemble(
    window: Window, index: int, rows: int, channels: int, dtype: np.dtype[Any], suppress: bool
) -> int:
    """The address of code for `rows` rows. The window has three axes, and two taps or more.

    It takes the address of each row of samples, by plane and row; and outputs with their pitch and
    their number in a row, which must fill a register.
    It returns whether a pixel's own sample was NaN.
    """
    network = selection_network(window, index, (1, rows, 1))
    routine = Routine(4)
    addresses, result, result_pitch, length = routine.arguments
    dtype = BYTE if dtype == BOOL else dtype
    lanes = REGISTER_BYTES // dtype.itemsize
    height = window.shape[1] + rows - 1
    starts = [Memory(addresses, INT64).load(row) for row in range(window.shape[0] * height)]
    saw_nan = Variable(routine.constant(False, BOOL, lanes))

    with routine.cover(0, length, lanes) as at:
        outputs = Memory(result, dtype) + at
        steps: dict[int, Value] = {}

        @functools.cache  # each is loaded once, and as late as possible
        def sample(z: int, y: int, x: int) -> Value:
            return Memory(starts[z * height + y], dtype).load(at + x * channels, lanes)

        def value(number: int) -> Value:
            return steps[number] if number in steps else sample(*network.inputs[number])

        def finish(row: int, output: Value) -> None:
            own = sample(window.before[0], window.before[1] + row, window.before[2])
            saw_nan.set(saw_nan.get() | (own != own))
            outputs.store(
                result_pitch * row, (~(own < output)).where(own, 0) if suppress else output
            )

        for number, (kind, a, b) in enumerate(network.steps, len(network.inputs)):
            steps[number] = (Value.at_most if kind == "min" else Value.at_least)(value(a), value(b))
            for row, output in enumerate(network.outputs):
                if output == number:
                    finish(row, steps[number])
    return routine.finished(saw_nan.get().bits())
