"""Translate a PTX module to C and build it: ptx_to_c.py MODULE.ptx MODULE.so

A kernel becomes a function that runs one thread. Where it meets a barrier, a warp-wide
operation or an atomic, it keeps its registers in a frame and returns to the scheduler.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from ptx_ops import Instruction, Unsupported, ctype, width

VARIABLE = re.compile(
    r"(?P<extern>\.extern\s+)?(?:\.(?:visible|weak|common)\s+)?\.(?P<space>global|const|shared|local|param)\s+"
    r"(?:\.align\s+(?P<align>\d+)\s+)?\.(?P<type>\w+)\s+(?:\.ptr\s+(?:\.\w+\s+)*?\.align\s+\d+\s+)?(?P<name>[\w$%]+)"
    r"(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<value>[^;]+))?"
)
FUNCTION = re.compile(
    r"(?:\.(?:visible|extern|weak)\s+)?\.(?P<kind>entry|func)\s*(?:\((?P<results>[^)]*)\))?\s*"
    r"(?P<name>[\w$]+)\s*(?:\((?P<params>[^)]*)\))?(?P<hints>[^;{]*)(?P<end>[;{])"
)
STATEMENT = re.compile(r"\s*([{}]|[\w$]+\s*:(?!:)|[^;]+;)")
OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")
SPECIAL = {
    f"%{name}.{axis}": f"T->{'' if name == 'tid' else 'block->'}{name}[{i}]"
    for name in ("tid", "ntid", "ctaid", "nctaid")
    for i, axis in enumerate("xyz")
} | {
    "%laneid": "(T->rank & 31)", "%warpid": "(T->rank / 32)", "WARP_SZ": "32",
    "%lanemask_lt": "low_bits(T->rank & 31)", "%lanemask_le": "low_bits((T->rank & 31) + 1)",
    "%dynamic_smem_size": "T->block->dynamic_size",
}  # fmt: skip
REDZONE = 256
ONLY_MOVING = ("ld", "st", "mov", "selp")


def aligned(offset, alignment):
    return -(-offset // alignment) * alignment


def size_and_alignment(variable):
    item = width(variable["type"]) // 8
    return item * int(variable["count"] or 1), int(variable["align"] or item)


def c_name(name):
    return "x_" + name.replace("$", "_S_")


def literal(text):
    return f"0x{text[2:]}ull" if text[:2].lower() in ("0f", "0d") else f"({text.rstrip('U')}ull)"


def place_shared(extents, variable):
    """Give a shared variable an offset past the others, and return it as C."""
    if variable["extern"]:
        return "T->block->dynamic_offset"
    extents.append((end_of(extents), size_and_alignment(variable)[0]))
    return str(extents[-1][0])


def end_of(extents):
    return aligned(sum(extents[-1]) if extents else 0, 16) + REDZONE


def pairs(items):
    return "(const u32[]){" + "".join(f"{a}, {b}, " for a, b in items) + "0}"


class Function:
    def __init__(self, module, header, body):
        self.module, self.header, self.body = module, header, body
        self.name, self.is_kernel = header["name"], header["kind"] == "entry"
        self.extents = list(module.extents) if self.is_kernel else module.extents
        self.scopes, self.labels = [{}], [{}]
        self.fields, self.used, self.branch_tables, self.params = {}, set(), {}, []
        self.waits, self.depot, self.calls = 0, None, False

    def declare(self, declaration):
        name = f"v{len(self.fields)}"
        self.fields[name] = declaration.format(name)
        return "@" + name  # '@' becomes the frame prefix once we know whether there is one

    def read(self, operand):
        if operand[0] == "!":
            return "!" + self.read(operand[1:])
        if operand[0] in "-0123456789":
            return literal(operand)
        name, plus, offset = operand.partition("+")
        for scope in (*reversed(self.scopes), self.module.symbols, SPECIAL):
            family = re.sub(r"\d+$", "<>", name)
            if name not in scope and family in scope:
                scope[name] = self.declare(scope[family] + " {}")
            if name in scope:
                return f"({scope[name]} + {offset})" if plus else scope[name]
        raise Unsupported(f"operand {operand}")

    def label(self, name):
        return next(scope[name] for scope in reversed(self.labels) if name in scope)

    def wait(self, kind):
        if not self.is_kernel:
            raise Unsupported(
                f"a barrier or warp operation in {self.name}: mark it __forceinline__"
            )
        self.waits += 1
        return f"T->resume = {self.waits}; return {kind}; resume{self.waits}:;"

    def pause(self):
        return self.wait("PAUSED") if self.is_kernel else ""

    def call(self, name, arguments):
        if name not in self.module.defined:
            raise Unsupported(f"call of {name}")
        self.calls = True
        return f"{c_name(name)}({', '.join(['T', *arguments])});"

    def signature(self):
        params = list(
            VARIABLE.finditer(f"{self.header['results'] or ''} {self.header['params'] or ''}")
        )
        for i, param in enumerate(params):
            size, alignment = size_and_alignment(param)
            self.params.append((aligned(sum(self.params[-1]) if i else 0, alignment), size))
            address = f"T->block->params + {self.params[-1][0]}" if self.is_kernel else f"a{i}"
            self.scopes[0][param["name"]] = f"(u64)({address})"
        extra = "" if self.is_kernel else "".join(f", u8 *a{i}" for i in range(len(params)))
        return f"static u32 {c_name(self.name)}(Thread *T{extra})"

    def directive(self, text):
        scope = self.scopes[-1]
        if registers := re.match(r"\.reg\s*\.(\w+)\s+(.*)", text, re.S):
            kind = ctype(registers[1]).replace("f", "u").replace("s", "u")
            for name in re.split(r"\s*,\s*", registers[2].strip()):
                scope[re.sub(r"<\d+>", "<>", name)] = (
                    kind if "<" in name else self.declare(kind + " {}")
                )
        elif variable := VARIABLE.match(text):
            size = size_and_alignment(variable)[0]
            if variable["space"] == "shared":
                scope[variable["name"]] = place_shared(self.extents, variable)
                return
            field = self.declare(f"_Alignas(16) u8 {{}}[{size}]")
            scope[variable["name"]] = f"(u64){field}"
            if variable["space"] == "local":
                self.depot = field
        elif not text.startswith((".pragma", ".branchtargets")):
            raise Unsupported(text)

    def statements(self):
        """The body as C lines, counting executed instructions once per basic block."""
        parts = [match[1] for match in STATEMENT.finditer(self.body)]
        label_scopes, stack = {}, [self.labels[0]]
        for i, part in enumerate(parts):
            if part == "{":
                stack.append(label_scopes.setdefault(i, {}))
            elif part == "}":
                stack.pop()
            elif part[-1] == ":":
                stack[-1][part[:-1].strip()] = f"l{i}"
            elif part.startswith(".branchtargets"):
                self.branch_tables[parts[i - 1][:-1].strip()] = re.findall(r"[\w$]+", part)[1:]
        lines, pending = [], 0
        for i, part in enumerate(parts):
            if part == "{":
                self.scopes.append({})
                self.labels.append(label_scopes[i])
            elif part == "}":
                self.scopes.pop()
                self.labels.pop()
            elif part[-1] == ":":
                guard = 'if (RARELY(T->executed > STEP_LIMIT)) T->fault(T, "endless loop", 0);'
                lines.append(f"T->executed += {pending}; l{i}: {guard}")
                pending = 0
            elif part[0] == ".":
                self.directive(part[:-1])
            else:
                condition, opcode, rest = re.match(
                    r"(?:@(\S+)\s+)?([\w.:]+)(.*);", part, re.S
                ).groups()
                operands = [operand.strip() for operand in OPERAND.findall(rest)]
                instruction = Instruction(self, opcode, operands)
                code = instruction.code()
                pending += instruction.cost()
                if "f64" in opcode and not opcode.startswith(ONLY_MOVING):
                    lines.append("T->doubles++;")
                if opcode.startswith(("bra", "brx", "ret", "exit")):
                    lines.append(f"T->executed += {pending};")
                    pending = 0
                lines.append(f"if ({self.read(condition)}) {{ {code} }}" if condition else code)
        return lines

    def translate(self, signature):
        lines = self.statements()
        fields = "".join(f"{field};\n" for field in self.fields.values())
        start = ""
        if self.is_kernel and self.depot:
            start += f"T->local = (u64){self.depot}; T->local_size = sizeof {self.depot};"
        if self.is_kernel and self.calls:
            start += "T->stack_top = (u64)__builtin_frame_address(0);"
        before, prefix = "", ""
        if self.waits:
            before, prefix = f"struct {c_name(self.name)} {{\n{fields}}};\n", "F->"
            cases = " ".join(f"case {i}: goto resume{i};" for i in range(1, self.waits + 1))
            fields = f"struct {c_name(self.name)} *restrict F = T->frame;"
            start += f"switch (T->resume) {{ {cases} }}"
        body = "\n".join([fields, start, *lines, "return DONE;"]).replace("@", prefix)
        return f"{before}{signature} {{\n{body}\n}}\n"

    def table_row(self, usage):
        bound = re.search(
            r"\.(?:max|req)ntid\s+(\d+)(?:,\s*(\d+))?(?:,\s*(\d+))?", self.header["hints"]
        )
        threads = " * ".join(filter(None, bound.groups())) if bound else 1024
        frame = f"sizeof(struct {c_name(self.name)}) + 1" if self.waits else 0
        registers, shared, stack = usage.get(
            self.name, (0, sum(size for _, size in self.extents), 0)
        )
        return (
            f'{{"{self.name}", {c_name(self.name)}, {frame}, {threads}, '
            f"{registers}, {shared}, {stack},"
            f" {end_of(self.extents)}, {sum(self.params[-1]) if self.params else 0}, "
            f"{len(self.params)},"
            f" {len(self.extents)}, {pairs(self.params)}, {pairs(self.extents)}}},\n"
        )


class Module:
    def __init__(self, ptx):
        self.symbols, self.extents, self.variables = {}, [], []
        rest = re.sub(r"//.*|^\s*\.(loc|file|version|target|address_size)\b.*", "", ptx, flags=re.M)
        bodies = []
        while header := FUNCTION.search(rest):
            self.declare_variables(rest[: header.start()])
            end = header.end()
            if header["end"] == "{":
                end += self.closing_brace(rest[end:])
                bodies.append((header, rest[header.end() : end - 1]))
            rest = rest[end:]
        self.declare_variables(rest)
        self.bodies = sorted(bodies, key=lambda item: item[0]["kind"] == "entry")
        self.defined = {header["name"] for header, _ in bodies}

    @staticmethod
    def closing_brace(text):
        depth = 1
        for brace in re.finditer("[{}]", text):
            depth += 1 if brace[0] == "{" else -1
            if depth == 0:
                return brace.end()
        raise Unsupported("unbalanced braces")

    def declare_variables(self, text):
        for variable in VARIABLE.finditer(text):
            if variable["space"] == "shared":
                self.symbols[variable["name"]] = place_shared(self.extents, variable)
            else:
                self.symbols[variable["name"]] = f"(u64)G.{c_name(variable['name'])}"
                self.variables.append(variable)

    def globals_in_c(self):
        fields = values = rows = ""
        for variable in self.variables:
            name = c_name(variable["name"])
            fields += f"_Alignas(16) u{width(variable['type'])} {name}[{variable['count'] or 1}];\n"
            rows += f'{{"{variable["name"]}", G.{name}, sizeof G.{name}}},\n'
            if variable["value"]:
                items = re.findall(r"[-\w$]+", variable["value"].replace("generic", ""))
                values += (
                    f".{name} = "
                    f"{{{', '.join(self.symbols.get(i) or literal(i) for i in items)}}},\n"
                )
        return (
            f"static struct {{ u8 first;\n{fields}}} G = {{0,\n{values}}};\n"
            "const u64 globals_begin = (u64)&G, globals_end = (u64)(&G + 1);\n"
            f"const Global globals[] = {{\n{rows}{{0}}}};\n"
        )

    def translate(self, usage):
        prototypes = definitions = rows = ""
        for header, body in self.bodies:
            function = Function(self, header, body)
            signature = function.signature()
            prototypes += signature + ";\n"
            definitions += function.translate(signature)
            rows += function.table_row(usage) if function.is_kernel else ""
        return (
            f'#include "kernel.h"\n{self.globals_in_c()}{prototypes}{definitions}'
            f"const Kernel kernels[] = {{\n{rows}{{0}}}};\n"
        )


def resource_usage(path):
    """Kernel name -> (registers, static shared bytes, stack bytes), as ptxas assigns them."""
    command = [os.environ.get("VGPU_PTXAS", "ptxas"), "-v", "-arch=sm_75", "-o", os.devnull, path]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise Unsupported(f"ptxas refuses it: {done.stderr.strip()}")
    usage = {}
    for part in done.stderr.split("Compiling entry function '")[1:]:
        found = (
            re.search(rf"(\d+) {unit}", part)
            for unit in ("registers", "bytes smem", "bytes stack frame")
        )
        usage[part.split("'")[0]] = tuple(int(match[1]) if match else 0 for match in found)
    return usage


def main(source, library):
    try:
        code = Module(Path(source).read_text()).translate(resource_usage(source))
    except Unsupported as error:
        sys.exit(f"vgpu: cannot translate {source}: {error}")
    flags = (
        "-O1 -march=native -w -shared -fPIC -fwrapv -fno-strict-aliasing "
        "-ffp-contract=off -fno-math-errno "
        # The tests compile thousands of kernels, on which these passes cost more than they save.
        "-fno-tree-dominator-opts -fno-tree-pta -fno-tree-dse -fno-dse"
    )
    command = [
        "gcc",
        *flags.split(),
        "-I",
        str(Path(__file__).parent),
        "-xc",
        "-",
        "-o",
        library,
        "-lm",
    ]
    sys.exit(subprocess.run(command, input=code, text=True).returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
