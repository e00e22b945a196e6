"""Writes vector code in Python's own notation, as LLVM IR.

A `Routine` takes 64-bit integers, of which some are addresses, and returns one. Its `Value`s are
scalars or vectors of a NumPy dtype. Unlike Numba's, they never widen, and their arithmetic is
rounded step by step unless it is written as `multiply_add`.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

from gpuops.backends.cpu.jit import linking
from gpuops.backends.cpu.jit.target import CACHE_LINE, CONVERTS_HALVES

Dtype: TypeAlias = np.dtype[Any]
Operand: TypeAlias = "Value | int | float | np.generic"
BOOL, BYTE, INT32, INT64 = map(np.dtype, (np.bool_, np.uint8, np.int32, np.int64))
_FLOATS = {2: ir.HalfType(), 4: ir.FloatType(), 8: ir.DoubleType()}
_LANE_NUMBER = ir.IntType(32)


def _type(dtype: Dtype, lanes: int) -> ir.Type:
    """LLVM's type for so many lanes of a dtype. No lanes make a scalar."""
    if dtype.kind == "f":
        element = _FLOATS[dtype.itemsize]
    else:
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return ir.VectorType(element, lanes) if lanes else element


def _suffix(dtype: Dtype, lanes: int) -> str:
    """How the name of one of LLVM's intrinsics tells its type."""
    element = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return f"v{lanes}{element}" if lanes else element


def _binary(real: str, signed: str, unsigned: str = "") -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.matched(other)
        name = {"f": real, "u": unsigned or signed}.get(self.dtype.kind, signed)
        return a.like(getattr(self.routine.builder, name)(a.ir, b.ir))

    return method


def _comparison(sign: str) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.matched(other)
        builder = self.routine.builder
        # As in NumPy, NaN differs from everything.
        real = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        compare = {"f": real, "i": builder.icmp_signed}.get(a.dtype.kind, builder.icmp_unsigned)
        return a.like(compare(sign, a.ir, b.ir), BOOL)

    return method


class Value:
    def __init__(self, routine: Routine, value: ir.Value, dtype: Dtype) -> None:
        self.routine = routine
        self.ir = value
        self.dtype = dtype
        self.lanes: int = getattr(value.type, "count", 0)

    def like(self, value: ir.Value, dtype: Dtype | None = None) -> Value:
        return Value(self.routine, value, dtype or self.dtype)

    def matched(self, *others: Operand) -> list[Value]:
        """This and the others, as values with equally many lanes. Numbers take this dtype."""
        values = [self]
        for other in others:
            is_value = isinstance(other, Value)
            values.append(other if is_value else self.routine.constant(other, self.dtype))  # type: ignore[arg-type]
        lanes = max(value.lanes for value in values)
        return [value.spread(lanes) for value in values]

    def spread(self, lanes: int) -> Value:
        """A scalar in every lane."""
        if self.lanes == lanes:
            return self
        blank = ir.Constant(_type(self.dtype, 1), ir.Undefined)
        alone = self.routine.builder.insert_element(blank, self.ir, _LANE_NUMBER(0))
        return self.like(alone).shuffled([0] * lanes)

    def shuffled(self, lanes: Sequence[int], second: Value | None = None) -> Value:
        """Some lanes of this vector, followed by those of `second`."""
        chosen = ir.Constant(ir.VectorType(_LANE_NUMBER, len(lanes)), list(lanes))
        return self.like(self.routine.builder.shuffle_vector(self.ir, (second or self).ir, chosen))

    def __getitem__(self, lane: int) -> Value:
        return self.like(self.routine.builder.extract_element(self.ir, _LANE_NUMBER(lane)))

    def view(self, dtype: Any) -> Value:
        """The same bits."""
        dtype = np.dtype(dtype)
        lanes = self.lanes * self.dtype.itemsize // dtype.itemsize
        return self.like(self.routine.builder.bitcast(self.ir, _type(dtype, lanes)), dtype)

    def astype(self, dtype: Any) -> Value:
        """As in C. A float must fit the integer that it becomes."""
        source, dtype = self.dtype, np.dtype(dtype)
        if dtype == source:
            return self
        if dtype.kind == "b":
            return self != 0
        if np.float16 in (source, dtype) and not CONVERTS_HALVES:  # LLVM would call a library
            if source == np.float16:
                return _from_half(self).astype(dtype)
            return _to_half(self.astype(np.float32))
        if "f" in (source.kind, dtype.kind) and source.kind != dtype.kind:
            whole = dtype if source.kind == "f" else source
            if whole.itemsize < 4:  # processors convert 32-bit integers, and best signed ones
                return self.astype(INT32).astype(dtype)
            signed, unsigned = ("fptosi", "fptoui") if whole is dtype else ("sitofp", "uitofp")
            name = signed if whole.kind == "i" else unsigned
        elif dtype.itemsize < source.itemsize:
            name = "fptrunc" if dtype.kind == "f" else "trunc"
        else:
            name = {"f": "fpext", "i": "sext"}.get(source.kind, "zext")
        wanted = _type(dtype, self.lanes)
        if wanted == self.ir.type:
            return self.like(self.ir, dtype)
        return self.like(getattr(self.routine.builder, name)(self.ir, wanted), dtype)

    def intrinsic(self, name: str, *others: Operand) -> Value:
        """One of LLVM's functions whose arguments and result have one type, such as "sqrt"."""
        values = self.matched(*others)
        full_name = f"llvm.{name}.{_suffix(self.dtype, values[0].lanes)}"
        return self.like(self.routine.call(full_name, values[0].ir.type, *(v.ir for v in values)))

    def in_each_lane(self, name: str, *others: Operand) -> Value:
        """A function of the C library."""
        values = self.matched(*others)
        result = values[0].ir
        for lane in range(values[0].lanes):
            scalars = [value[lane].ir for value in values]
            found = self.routine.call(name, scalars[0].type, *scalars)
            result = self.routine.builder.insert_element(result, found, _LANE_NUMBER(lane))
        return self.like(result)

    def multiply_add(self, factor: Operand, term: Operand) -> Value:
        """Rounded once or twice, whichever is faster."""
        return self.intrinsic("fmuladd", factor, term)

    def where(self, chosen: Value, otherwise: Operand) -> Value:
        a, b = chosen.spread(max(self.lanes, chosen.lanes)).matched(otherwise)
        return a.like(self.routine.builder.select(self.ir, a.ir, b.ir))

    def at_least(self, other: Operand) -> Value:
        """The maximum, which is `other` if either is NaN."""
        return (self > other).where(self, other)

    def at_most(self, other: Operand) -> Value:
        return (self < other).where(self, other)

    def bits(self) -> Value:
        """A vector of up to 64 flags as the bits of an integer."""
        builder = self.routine.builder
        packed = builder.bitcast(self.ir, ir.IntType(self.lanes))
        return self.like(builder.zext(packed, ir.IntType(64)), INT64)

    def flags(self) -> Value:
        """The inverse of `bits`, for a 64-bit integer."""
        return self.like(self.routine.builder.bitcast(self.ir, _type(BOOL, 64)), BOOL)

    def __abs__(self) -> Value:
        if self.dtype.kind == "f":
            return self.intrinsic("fabs")
        return (self < 0).where(-self, self)

    def __neg__(self) -> Value:
        return self.like(self.routine.builder.fneg(self.ir)) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> Value:
        return self.like(self.routine.builder.not_(self.ir))

    def __rsub__(self, other: Operand) -> Value:
        return self.matched(other)[1] - self

    def __rtruediv__(self, other: Operand) -> Value:
        return self.matched(other)[1] / self

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__ = _binary("fsub", "sub")
    __truediv__ = _binary("fdiv", "sdiv", "udiv")  # towards zero, for integers
    __mod__ = _binary("frem", "srem", "urem")
    __and__ = _binary("", "and_")
    __or__ = _binary("", "or_")
    __xor__ = _binary("", "xor")
    __lshift__ = _binary("", "shl")
    __rshift__ = _binary("", "ashr", "lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]


def _from_half(half: Value) -> Value:
    bits = half.view(np.uint16).astype(np.uint32)
    magnitude = bits & 0x7FFF
    # The product corrects the exponent's bias, and makes subnormals normal.
    scaled = ((magnitude << 13).view(np.float32) * 2.0**112).view(np.uint32)
    wide = (magnitude >= 0x7C00).where(scaled | 0x7F800000, scaled)  # infinity and NaN stay so
    return (wide | (bits & 0x8000) << 16).view(np.float32)


def _to_half(value: Value) -> Value:
    """Rounded half to even."""
    size, bits = abs(value), abs(value).view(np.uint32)
    normal = (bits - (112 << 23) + 0xFFF + (bits >> 13 & 1)) >> 13
    # Beside 0.5, the last place of a float32 is that of a subnormal float16.
    subnormal = (size + 0.5).view(np.uint32) & 0xFFFF
    narrow = (size < 2.0**-14).where(subnormal, normal.at_most(0x7C00))
    narrow = (size != size).where(narrow | 0x200, narrow)
    return (narrow | value.view(np.uint32) >> 16 & 0x8000).astype(np.uint16).view(np.float16)


class Memory:
    """Elements from an address on. They need no alignment, and flags are stored as bytes."""

    def __init__(self, address: Value, dtype: Any) -> None:
        self.address = address
        self.dtype: Dtype = np.dtype(dtype)
        self._stored = BYTE if self.dtype.kind == "b" else self.dtype
        self._builder = address.routine.builder

    def __add__(self, index: Operand) -> Memory:
        return Memory(
            self.address + self.address.matched(index)[1] * self.dtype.itemsize, self.dtype
        )

    def _pointer(self, index: Operand, kind: ir.Type) -> ir.Value:
        start = self._builder.inttoptr(self.address.ir, _type(self._stored, 0).as_pointer())
        element = self._builder.gep(start, [self.address.matched(index)[1].ir])
        return self._builder.bitcast(element, kind.as_pointer())

    def load(self, index: Operand, lanes: int = 0) -> Value:
        loaded = self._builder.load(self._pointer(index, _type(self._stored, lanes)), align=1)
        return self.address.like(loaded, self._stored).astype(self.dtype)

    def store(self, index: Operand, value: Value) -> None:
        stored = value.astype(self._stored).ir
        self._builder.store(stored, self._pointer(index, stored.type), align=1)

    def prefetch(self, index: Value, count: int) -> None:
        """Ask for elements that will be needed soon. Those beyond an array do no harm."""
        for ahead in range(0, count, CACHE_LINE // self.dtype.itemsize):
            pointer = self._pointer(index + ahead, ir.IntType(8))
            hints = map(_LANE_NUMBER, (0, 2, 1))  # to read, into the second cache, as data
            self.address.routine.call("llvm.prefetch.p0", ir.VoidType(), pointer, *hints)

    def add_atomically(self, index: Operand, amount: Operand) -> Value:
        """Returns the word that was there."""
        word = self.address.matched(amount)[1].ir
        pointer = self._pointer(index, word.type)
        return self.address.like(self._builder.atomic_rmw("add", pointer, word, "seq_cst"))

    def load_atomically(self, index: Operand) -> Value:
        pointer = self._pointer(index, self.address.ir.type)
        return self.address.like(self._builder.load_atomic(pointer, "seq_cst", 8))

    def gather(self, index: Value, scale: int | None = None, exactly: bool = False) -> Value:
        """Each index is worth `scale` bytes. Unless `exactly`, at least four are read for each."""
        word = self._stored if exactly or self._stored.itemsize >= 4 else np.dtype(np.uint32)
        routine, lanes = self.address.routine, index.lanes
        scale = scale or self.dtype.itemsize
        kind, flags, pointers = _type(word, lanes), _type(BOOL, lanes), f"<{lanes} x ptr>"
        intrinsic = f"llvm.masked.gather.{_suffix(word, lanes)}.v{lanes}p0"
        name = f"gather_{_suffix(word, lanes)}_{index.dtype}_{scale}"
        # llvmlite cannot write a vector of pointers from one address, so this is spelled out.
        text = f"""
define internal {kind} @{name}(i64 %address, {index.ir.type} %index) alwaysinline {{
  %start = inttoptr i64 %address to ptr
  %places = getelementptr i{8 * scale}, ptr %start, {index.ir.type} %index
  %found = call {kind} @{intrinsic}({pointers} %places, i32 1, {flags(True)}, {kind} undef)
  ret {kind} %found
}}"""
        routine.define(name, text)
        routine.define(intrinsic, f"declare {kind} @{intrinsic}({pointers}, i32, {flags}, {kind})")
        found = index.like(routine.call(name, kind, self.address.ir, index.ir), word)
        bits = found if word == self._stored else found.astype(f"u{self._stored.itemsize}")
        return bits.view(self._stored).astype(self.dtype)


class Variable:
    """A value that changes within a loop."""

    def __init__(self, initial: Value) -> None:
        builder = initial.routine.builder
        with builder.goto_entry_block():
            self._slot = builder.alloca(initial.ir.type)
        self._like = initial
        self.set(initial)

    def get(self) -> Value:
        return self._like.like(self._like.routine.builder.load(self._slot))

    def set(self, value: Value) -> None:
        self._like.routine.builder.store(value.ir, self._slot)


class Routine:
    def __init__(self, arguments: int) -> None:
        self._module = ir.Module()
        self._definitions: dict[str, str] = {}
        word = ir.IntType(64)
        function = ir.Function(
            self._module, ir.FunctionType(word, [word] * arguments), linking.ENTRY
        )
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        body = function.append_basic_block()
        self.builder.branch(body)  # the first block is for variables alone
        self.builder.position_at_end(body)
        self.arguments = [Value(self, argument, INT64) for argument in function.args]

    def constant(self, number: int | float | np.generic, dtype: Any, lanes: int = 0) -> Value:
        dtype = np.dtype(dtype)
        plain = float(dtype.type(number)) if dtype.kind == "f" else int(number)
        return Value(self, ir.Constant(_type(dtype, 0), plain), dtype).spread(lanes)

    def lane_numbers(self, dtype: Any, lanes: int) -> Value:
        dtype = np.dtype(dtype)
        numbers = np.arange(lanes, dtype=dtype).tolist()
        return Value(self, ir.Constant(_type(dtype, lanes), numbers), dtype)

    def define(self, name: str, text: str) -> None:
        """A function that is given as text."""
        self._definitions[name] = text

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        if name not in self._module.globals:
            # One that is defined as text must not be declared too, so it goes to a module apart.
            home = ir.Module() if name in self._definitions else self._module
            return self.builder.call(ir.Function(home, kind, name), arguments)
        return self.builder.call(self._module.globals[name], arguments)

    def call_at(self, address: Value, *arguments: Value) -> Value:
        """Another routine."""
        kind = ir.FunctionType(address.ir.type, [address.ir.type] * len(arguments))
        function = self.builder.inttoptr(address.ir, kind.as_pointer())
        return address.like(self.builder.call(function, [argument.ir for argument in arguments]))

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A `while` loop."""
        test, body, end = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().ir, body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(end)

    @contextlib.contextmanager
    def count(self, start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
        """A `for` loop over a rising range."""
        index = Variable(self.constant(0, INT64) + start)
        with self.repeat(lambda: index.get() < stop):
            yield index.get()
            index.set(index.get() + step)

    @contextlib.contextmanager
    def cover(self, start: Operand, stop: Value, lanes: int) -> Iterator[Value]:
        """Vectors over a range that holds at least one. The last overlaps the one before."""
        with self.count(start, stop, lanes) as step:
            yield step.at_most(stop - lanes)

    def when(self, condition: Value) -> contextlib.AbstractContextManager[None]:
        return self.builder.if_then(condition.ir)

    def finished(self, result: Value | None = None) -> int:
        """Compile it, and give its address."""
        self.builder.ret((result or self.constant(0, INT64)).ir)
        return linking.address_of("\n".join([str(self._module), *self._definitions.values()]))


@functools.cache
def from_python(address: int, arguments: int) -> Callable[..., int]:
    """A routine as a function that releases the GIL."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arguments)(address)


def concatenated(parts: Sequence[Value]) -> Value:
    total = sum(part.lanes for part in parts)
    parts = list(parts)
    while len(parts) > 1:
        parts += parts[-1:] * (len(parts) % 2)
        both = range(2 * parts[0].lanes)
        parts = [a.shuffled(both, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0] if parts[0].lanes == total else parts[0].shuffled(range(total))


def interleaved(parts: Sequence[Value]) -> Value:
    lanes = parts[0].lanes
    order = [part * lanes + lane for lane in range(lanes) for part in range(len(parts))]
    return concatenated(parts).shuffled(order)
