"""One C statement for each PTX instruction. `Instruction.code()` is the entry point."""

import re

TYPE = re.compile(r"([bsuf](8|16|32|64)|f16x2|pred)$")
PACKED = re.compile(r"v(add|sub|min|max|absdiff|avrg|set)[24]$")
SPACES = ("global", "shared", "local", "const", "param")
COMPARE = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARE |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
LOGIC = {"and": "&", "or": "|", "xor": "^"}
TO_WHOLE = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
FLOAT = {
    "add": "x + y", "sub": "x - y", "mul": "x * y", "div": "x / y", "rcp": "1 / x", "neg": "-x",
    "fma": "FMA(x, y, z)", "mad": "FMA(x, y, z)", "abs": "__builtin_fabs(x)",
    "min": "least(x, y)", "max": "greatest(x, y)", "copysign": "__builtin_copysign(y, x)",
    "sqrt": "__builtin_sqrt(x)", "rsqrt": "1 / __builtin_sqrt(x)", "ex2": "__builtin_exp2(x)",
    "lg2": "__builtin_log2(x)", "sin": "__builtin_sin(x)", "cos": "__builtin_cos(x)",
    "tanh": "__builtin_tanh(x)",
}  # fmt: skip


class Unsupported(Exception):
    """The PTX uses something that this translator lacks."""


def ctype(kind):
    return {"pred": "u8", "f16x2": "u32"}.get(kind) or kind.replace("b", "u")


def width(kind):
    return int(ctype(kind)[1:])


def limits(kind):
    bits = width(kind)
    if kind[0] == "s":
        return f"-((s128)1 << {bits - 1}), ((s128)1 << {bits - 1}) - 1"
    return f"0, ((s128)1 << {bits}) - 1"


def elements(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


class Instruction:
    def __init__(self, function, opcode, operands):
        self.function, self.opcode, self.operands = function, opcode, operands
        self.name, *self.flags = re.sub(r"::\w+", "", opcode).split(".")
        self.types = [flag for flag in self.flags if TYPE.match(flag)]
        self.type = self.types[-1] if self.types else None

    def code(self):
        if self.name in FLOAT and self.type[0] == "f":
            return self.floating()
        if PACKED.match(self.name):
            return self.packed()
        if self.name in LOGIC:
            return self.put(f"{self.get(1)} {LOGIC[self.name]} {self.get(2)}")
        method = getattr(self, "op_" + self.name, None)
        if method is None:
            raise Unsupported(self.opcode)
        return method()

    def cost(self):
        """Current GPUs expand most packed instructions, so those count once per lane."""
        return int(self.name[-1]) if PACKED.match(self.name) else 1

    # Operands

    def flag(self, *names):
        return next((flag for flag in self.flags if flag in names), None)

    def get(self, operand, kind=None):
        kind = kind or self.type
        bits = self.function.read(self.operands[operand] if isinstance(operand, int) else operand)
        if kind in ("f16", "f32", "f64"):
            value = f"as_{kind}({bits})"
            return f"ftz({value})" if kind == "f32" and "ftz" in self.flags else value
        return f"(({bits}) != 0)" if kind == "pred" else f"(({ctype(kind)}){bits})"

    def put(self, value, kind=None, operand=None):
        kind, operand = kind or self.type, operand or self.operands[0]
        if operand == "_":
            return ""
        if kind in ("f16", "f32", "f64"):
            value = f"saturate({value})" if "sat" in self.flags else value
            value = f"ftz({value})" if kind == "f32" and "ftz" in self.flags else value
            return f"{self.function.read(operand)} = bits_{kind}({value});"
        return f"{self.function.read(operand)} = ({ctype(kind)})({value});"

    # Arithmetic

    def floating(self):
        kind, formula = self.type, FLOAT[self.name]
        formula = formula.replace("FMA", "__builtin_fmaf" if kind == "f32" else "__builtin_fma")
        if "NaN" in self.flags:
            formula = f'x != x || y != y ? __builtin_nan("") : {formula}'
        count = len(self.operands) - 1
        if kind == "f16x2":
            halves = []
            for shift in (0, 16):
                names = ", ".join(
                    f"{name} = as_f16({self.get(i + 1)} >> {shift})"
                    for i, name in enumerate("xyz"[:count])
                )
                halves.append(f"(u32)bits_f16(({{ f64 {names}; {formula}; }})) << {shift}")
            return self.put(" | ".join(halves))
        x, y, z = [self.get(i + 1) for i in range(count)] + ["0"] * (3 - count)
        if mode := self.flag("rz", "rm", "rp"):
            return self.put(f"ROUNDED(MODE_{mode}, {kind}, {kind}, {x}, {y}, {z}, {formula})")
        return f"{{ {kind} x = {x}, y = {y}, z = {z}; {self.put(formula)} }}"

    def summed(self, left, sign, right):
        """`left sign right` with PTX's carry and saturation rules."""
        unsigned, bits = "u" + self.type[1:], width(self.type)
        if "sat" in self.flags:
            return self.put(f"clamp((s128){left} {sign} {right}, {limits(self.type)})")
        carry = f" {sign} T->carry" if self.name[-1] == "c" else ""
        if "cc" not in self.flags:
            return self.put(f"{left} {sign} {right}{carry}")
        total = f"(u128)({unsigned}){left} {sign} ({unsigned}){right}{carry}"
        return f"{{ u128 t = {total}; T->carry = t >> {bits} & 1; {self.put('t')} }}"

    def op_add(self):
        return self.summed(self.get(1), "+", self.get(2))

    def op_sub(self):
        return self.summed(self.get(1), "-", self.get(2))

    def op_mul(self):
        bits, double = width(self.type), f"{self.type[0]}{2 * width(self.type)}"
        product = f"(({double}){self.get(1)} * {self.get(2)})"
        if "wide" in self.flags:
            addend = f" + {self.get(3, double)}" if len(self.operands) > 3 else ""
            return self.put(product + addend, double)
        product = (
            f"({product} >> {bits})" if "hi" in self.flags else f"({self.get(1)} * {self.get(2)})"
        )
        return (
            self.summed(product, "+", self.get(3)) if len(self.operands) > 3 else self.put(product)
        )

    def op_mul24(self):
        x, y = (f"(s64)({self.get(i)} << 8 >> 8)" for i in (1, 2))
        addend = f" + {self.get(3)}" if len(self.operands) > 3 else ""
        return self.put(f"({x} * {y} >> {16 if 'hi' in self.flags else 0}){addend}")

    op_addc, op_subc, op_mad, op_madc, op_mad24 = op_add, op_sub, op_mul, op_mul, op_mul24

    def op_div(self):
        x, y, is_div = self.get(1), self.get(2), self.name == "div"
        value = f"{x} {'/' if is_div else '%'} {y}"
        if self.type[0] == "s":
            value = f"{y} == -1 ? {'-' + x if is_div else 0} : {value}"
        return self.put(f"{y} == 0 ? -1 : {value}")

    op_rem = op_div

    def op_min(self):
        x, y = self.get(1), self.get(2)
        return self.put(f"{x} {'<' if self.name == 'min' else '>'} {y} ? {x} : {y}")

    op_max = op_min

    def op_abs(self):
        return self.put(f"{self.get(1)} < 0 ? -{self.get(1)} : {self.get(1)}")

    def op_neg(self):
        return self.put(f"-{self.get(1)}")

    def op_sad(self):
        x, y = self.get(1), self.get(2)
        return self.put(f"{self.get(3)} + ({x} < {y} ? {y} - {x} : {x} - {y})")

    def op_dp4a(self):
        left, right = (kind[0] + "8" for kind in self.types)
        terms = (
            f"({left})({self.get(1)} >> {s}) * ({right})({self.get(2)} >> {s})"
            for s in range(0, 32, 8)
        )
        return self.put(" + ".join([self.get(3), *terms]))

    def packed(self):
        """The SIMD-in-a-word instructions behind `__vminu4` and its kin."""
        bits, name = 32 // int(self.name[-1]), self.name[1:-1]
        formula = {
            "add": "x + y", "sub": "x - y", "min": "x < y ? x : y", "max": "x > y ? x : y",
            "absdiff": "x < y ? y - x : x - y", "avrg": "(x + y + (x + y >= 0)) >> 1",
        }.get(name) or f"x {COMPARE[self.flag(*COMPARE)]} y"  # fmt: skip
        if "sat" in self.flags:
            formula = f"clamp({formula}, {limits(self.types[0][0] + str(bits))})"
        lanes = []
        for shift in range(0, 32, bits):
            x, y = (f"({self.types[i - 3][0]}{bits})({self.get(i)} >> {shift})" for i in (1, 2))
            lane = f"({{ s32 x = {x}, y = {y}; {formula}; }})"
            lanes.append(lane if "add" in self.flags else f"((u32)(u{bits}){lane} << {shift})")
        return self.put(" + ".join(lanes + [self.get(3)] * ("add" in self.flags)))

    # Bits

    def op_not(self):
        return self.put(("!" if self.type == "pred" else "~") + self.get(1))

    def op_shl(self):
        count = self.get(2, "u32")
        return self.put(f"{count} >= {width(self.type)} ? 0 : {self.get(1)} << {count}")

    def op_shr(self):
        count, bits = self.get(2, "u32"), width(self.type)
        beyond = f"{self.get(1)} >> {bits - 1}" if self.type[0] == "s" else "0"
        return self.put(f"{count} >= {bits} ? {beyond} : {self.get(1)} >> {count}")

    def op_shf(self):
        count = (
            f"({self.get(3)} & 31)" if "wrap" in self.flags else f"(u32)clamp({self.get(3)}, 0, 32)"
        )
        pair = f"((u64){self.get(2)} << 32 | {self.get(1)})"
        return self.put(f"{pair} << {count} >> 32" if "l" in self.flags else f"{pair} >> {count}")

    def op_lop3(self):
        table = int(self.operands[4].rstrip("U"), 0)
        terms = [
            " & ".join(("" if row >> (3 - i) & 1 else "~") + self.get(i) for i in (1, 2, 3))
            for row in range(8)
            if table >> row & 1
        ]
        return self.put(" | ".join(f"({term})" for term in terms) or "0")

    def op_prmt(self):
        if len(self.flags) > 1:
            raise Unsupported(self.opcode)
        return self.put(f"permute({self.get(1)}, {self.get(2)}, {self.get(3)})")

    def op_bfe(self):
        at, count = self.get(2, "u8"), self.get(3, "u8")
        return self.put(
            f"extract({self.get(1)}, {at}, {count}, {width(self.type)}, {int(self.type[0] == 's')})"
        )

    def op_bfi(self):
        at = self.get(3, "u8")
        mask = f"(low_bits({self.get(4, 'u8')}) << {at})"
        inserted = f"({self.get(2)} & ~{mask}) | ((u64){self.get(1)} << {at} & {mask})"
        return self.put(f"{at} >= {width(self.type)} ? {self.get(2)} : {inserted}")

    def op_bfind(self):
        x = f"(u64)({self.get(1)} < 0 ? ~{self.get(1)} : {self.get(1)})"
        top = f"(63 - __builtin_clzll({x}))"
        top = f"{width(self.type) - 1} - {top}" if "shiftamt" in self.flags else top
        return self.put(f"{x} ? {top} : -1", "u32")

    def op_clz(self):
        bits = width(self.type)
        return self.put(
            f"{self.get(1)} ? __builtin_clzll({self.get(1)}) - {64 - bits} : {bits}", "u32"
        )

    def op_popc(self):
        return self.put(f"__builtin_popcountll({self.get(1)})", "u32")

    def op_brev(self):
        return self.put(f"reverse({self.get(1)}, {width(self.type)})")

    # Comparison, moves and conversion

    def comparison(self, negate=False):
        x, y, test = self.get(1), self.get(2), self.flags[0]
        if self.type == "f16x2":
            raise Unsupported(self.opcode)
        missing = f"({x} != {x} || {y} != {y})"
        if test in ("num", "nan"):
            holds = missing if test == "nan" else f"!{missing}"
        elif self.type[0] != "f":
            holds = f"({x} {COMPARE[test]} {y})"
        elif test[2:] == "u":
            holds = f"({missing} || {x} {COMPARE[test[:2]]} {y})"
        else:
            holds = f"(!{missing} && {x} {COMPARE[test]} {y})"
        holds = f"!{holds}" if negate else holds
        return (
            f"({holds} {LOGIC[join]} {self.get(3, 'pred')})"
            if (join := self.flag(*LOGIC))
            else holds
        )

    def op_setp(self):
        targets = self.operands[0].split("|")
        values = ", ".join(f"p{i} = {self.comparison(bool(i))}" for i in range(len(targets)))
        stores = "".join(
            self.put(f"p{i}", "pred", target.strip()) for i, target in enumerate(targets)
        )
        return f"{{ u8 {values}; {stores} }}"

    def op_set(self):
        return self.put(
            f"{self.comparison()} ? {1 if self.types[0][0] == 'f' else -1} : 0", self.types[0]
        )

    def op_selp(self):
        raw = "b" + self.type[1:]
        return self.put(f"{self.get(3, 'pred')} ? {self.get(1, raw)} : {self.get(2, raw)}", raw)

    def op_testp(self):
        test = {
            "finite": "isfinite",
            "infinite": "isinf",
            "notanumber": "isnan",
            "normal": "isnormal",
        }
        return self.put(f"__builtin_{test[self.flags[0]]}({self.get(1)}) != 0", "pred")

    def op_mov(self):
        raw = "pred" if self.type == "pred" else f"b{width(self.type)}"
        target, source = self.operands
        parts = elements(source if source[0] == "{" else target)
        bits = width(raw) // len(parts)
        if source[0] == "{":
            return self.put(
                " | ".join(
                    f"(u64){self.get(p, f'b{bits}')} << {i * bits}" for i, p in enumerate(parts)
                ),
                raw,
            )
        if target[0] == "{":
            stores = "".join(
                self.put(f"t >> {i * bits}", f"b{bits}", p) for i, p in enumerate(parts)
            )
            return f"{{ u64 t = {self.get(1, raw)}; {stores} }}"
        return self.put(self.get(1, raw), raw)

    def op_cvt(self):
        if len(self.types) != 2 or len(self.operands) != 2:
            raise Unsupported(self.opcode)
        to, source = self.types
        value = self.get(1, source)
        if whole := self.flag(*TO_WHOLE):
            value = f"__builtin_{TO_WHOLE[whole]}({value})"
        if to[0] != "f" and source[0] == "f":
            value = f"to_integer({value}, {limits(to)})"
        elif to[0] != "f" and "sat" in self.flags:
            value = f"clamp({value}, {limits(to)})"
        elif mode := self.flag("rz", "rm", "rp"):
            value = f"ROUNDED(MODE_{mode}, {to}, {ctype(source)}, {value}, 0, 0, x)"
        return self.put(value, to)

    def op_cvta(self):
        if "shared" not in self.flags:
            return self.put(self.get(1))
        return self.put(f"{self.get(1)} {'-' if 'to' in self.flags else '+'} (u64)T->block->shared")

    # Memory

    def access(self, operand, size, use, fresh="0"):
        """(statement that may yield first, checked pointer)."""
        base, _, offset = operand.strip("[] ").partition("+")
        address = f"(u64){self.function.read(base.strip())} + {offset or 0}"
        space = self.flag(*SPACES) or "generic"
        address = f"(u32)({address})" if space == "shared" else address
        ordered = self.name in ("atom", "red") or self.flag(
            "volatile", "relaxed", "acquire", "release", "cv"
        )
        pause = self.function.pause() if ordered else ""
        return pause, f"at_{space}(T, {address}, {size}, {'ORDERED' if ordered else use}, {fresh})"

    def op_ld(self):
        kind, targets = self.type.replace("f", "b"), elements(self.operands[0])
        pause, pointer = self.access(self.operands[1], width(kind) // 8 * len(targets), "READ")
        loads = "".join(self.put(f"p[{i}]", kind, target) for i, target in enumerate(targets))
        return f"{pause} {{ {ctype(kind)} *p = {pointer}; {loads} }}"

    op_ldu = op_ld

    def op_st(self):
        kind = self.type.replace("f", "b")
        values = ", ".join(self.get(part, kind) for part in elements(self.operands[1]))
        pause, pointer = self.access(self.operands[0], "sizeof v", "WRITE", "v")
        copy = f"__builtin_memcpy({pointer}, v, sizeof v);"
        return f"{pause} {{ {ctype(kind)} v[] = {{{values}}}; {copy} }}"

    def op_atom(self):
        if self.name == "red":
            self.operands = ["_", *self.operands]
        formulas = {
            "add": "x + y", "min": "x < y ? x : y", "max": "x > y ? x : y", "exch": "y",
            "inc": "x >= y ? 0 : x + 1", "dec": "x == 0 || x > y ? y : x - 1",
            "cas": "x == y ? z : x",
        } | {name: f"x {sign} y" for name, sign in LOGIC.items()}  # fmt: skip
        pause, pointer = self.access(self.operands[1], width(self.type) // 8, "WRITE", "T")
        z = self.get(3) if "cas" in self.flags else "0"
        names = f"{ctype(self.type)} *p = {pointer}, x = *p, y = {self.get(2)}, z = {z};"
        return f"{pause} {{ {names} *p = {formulas[self.flag(*formulas)]}; {self.put('x')} }}"

    op_red = op_atom

    def op_membar(self):
        return ""

    op_fence = op_prefetch = op_nanosleep = op_membar

    # Barriers and warp-wide operations

    def warp(self, kind, mask, value="0"):
        return f"T->mask = {self.get(mask, 'b32')}; T->value = {value}; {self.function.wait(kind)}"

    def op_bar(self):
        if "warp" in self.flags:
            return self.warp("BALLOT", 0)
        if "red" not in self.flags:
            if len(self.operands) > 1 or "arrive" in self.flags:
                raise Unsupported(f"{self.opcode} over part of a block")
            return f"T->value = 0; {self.function.wait('BARRIER')}"
        result = {"popc": "T->result", "or": "T->result != 0", "and": "T->result == T->arrived"}
        return (
            f"T->value = {self.get(-1, 'pred')}; {self.function.wait('BARRIER')} "
            f"{self.put(result[self.flag(*result)])}"
        )

    op_barrier = op_bar

    def op_shfl(self):
        target, _, valid = self.operands[0].partition("|")
        lane, inside = {
            "up": ("lane - b", ">="), "down": ("lane + b", "<="),
            "bfly": ("lane ^ b", "<="), "idx": ("(lane & segment) | (b & ~segment)", "<="),
        }[self.flag("up", "down", "bfly", "idx")]  # fmt: skip
        return (
            f"{{ s32 lane = T->rank & 31, b = {self.get(2)} & 31, c = {self.get(3)},"
            " segment = c >> 8 & 31,"
            f" j = {lane}, ok = j {inside} ((lane & segment) | (c & 31 & ~segment));"
            f" T->source = ok ? j : lane; {self.put('ok', 'pred', valid.strip() or '_')} }}"
            f"{self.warp('SHUFFLE', 4, self.get(1))} "
            f"{self.put('T->result', operand=target.strip())}"
        )

    def op_vote(self):
        result = {
            "ballot": "T->result", "any": "T->result != 0", "all": "T->result == T->arrived",
            "uni": "T->result == 0 || T->result == T->arrived",
        }  # fmt: skip
        return self.warp("BALLOT", 2, self.get(1, "pred")) + self.put(result[self.flag(*result)])

    def op_match(self):
        if "any" not in self.flags:
            raise Unsupported(self.opcode)
        return self.warp("MATCH", 2, self.get(1)) + self.put("T->result", "b32")

    def op_activemask(self):
        return self.put("1u << (T->rank & 31)")  # lanes may always be scheduled one by one

    # Control

    def op_bra(self):
        return f"goto {self.function.label(self.operands[0])};"

    def op_brx(self):
        labels = map(self.function.label, self.function.branch_tables[self.operands[1]])
        cases = " ".join(f"case {i}: goto {label};" for i, label in enumerate(labels))
        return f"switch ({self.get(0, 'u32')}) {{ {cases} }}"

    def op_ret(self):
        return "return DONE;"

    def op_exit(self):
        if not self.function.is_kernel:
            raise Unsupported("exit inside a function that is not inlined")
        return "return DONE;"

    def op_trap(self):
        return 'T->fault(T, "trap", 0);'

    def op_call(self):
        name = next(operand for operand in self.operands if operand[0] != "(")
        groups = (operand.strip("()") for operand in self.operands if operand[0] == "(")
        arguments = [
            f"(u8 *){self.function.read(a.strip())}"
            for g in groups
            for a in g.split(",")
            if a.strip()
        ]
        if name == "__assertfail":
            return f"T->fault(T, *(char **){arguments[0]}, 0);"
        if name == "vprintf":
            return f'printf("%s", *(char **){arguments[1]});'
        return self.function.call(name, arguments)
