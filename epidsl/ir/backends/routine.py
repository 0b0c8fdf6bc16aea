"""A back end for code that runs millions of times: a part of a program as optimised machine code.

It takes some tens of microseconds an instruction to compile, several times as long as `llvm` does. A routine is
`void routine(i64 generated, i64 unused, double* first, double* second, ...)`, where `generated` is the address of the
table back end's generated function, which does the rarer operations.
"""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from epidsl.ir.backends.llvm import MachineCode
from epidsl.ir.backends.table import OPCODES
from epidsl.ir.linear import Weights, long_sums, needs
from epidsl.ir.program import Program

# The number of an array among the routine's arguments, and an index into it.
Slot = tuple[int, int]
# LLVM's time grows faster than the length of a function, so the code is cut into pieces of so many instructions.
_PIECE = 250
# Longer code is not optimised.
_MOST_OPTIMISED = 40_000
# A block of a matrix has so many rows at most. It is kept dense unless a smaller share of it than this is filled.
_ROWS, _SPARSE = 32, 0.15
_NAN = "0x7FF8000000000000"


class Store(NamedTuple):
    slot: Slot
    register: int
    adds: bool = False


def _comparison(holds: str) -> str:
    return f"""{{r}}.h = fcmp {holds} double {{a}}, {{b}}
{{r}}.u = fcmp uno double {{a}}, {{b}}
{{r}}.t = select i1 {{r}}.h, double 1.0, double 0.0
{{r}} = select i1 {{r}}.u, double {_NAN}, double {{r}}.t"""


def _extreme(holds: str) -> str:
    return f"""{{r}}.h = fcmp {holds} double {{a}}, {{b}}
{{r}}.u = fcmp uno double {{a}}, 0.0
{{r}}.t = select i1 {{r}}.h, double {{a}}, double {{b}}
{{r}} = select i1 {{r}}.u, double {{a}}, double {{r}}.t"""


_TIMES = """{r}.p = fmul double {a}, {b}
{r}.u = fcmp uno double {r}.p, 0.0
{r}.o = fcmp ord double {a}, {b}
{r}.z = and i1 {r}.u, {r}.o
"""
_INTRINSICS = {"exp": "llvm.exp.f64", "log": "llvm.log.f64", "sqrt": "llvm.sqrt.f64", "absolute": "llvm.fabs.f64"}
_INTRINSICS |= {"log1p": "log1p", "expm1": "expm1"}
# These are the functions of `forms.scalars`.
_FORMS = {
    "plus": "{r} = fadd double {a}, {b}",
    "minus": "{r} = fsub double {a}, {b}",
    "negative": "{r} = fneg double {a}",
    "product": "{r} = fmul double {a}, {b}",
    "quotient": "{r}.d = fadd double {b}, 0.0\n{r} = fdiv double {a}, {r}.d",
    "times": _TIMES + "{r} = select i1 {r}.z, double 0.0, double {r}.p",
    "mass": _TIMES
    + """{r}.b = fcmp oeq double {b}, 0.0
{r}.e = or i1 {r}.z, {r}.b
{r} = select i1 {r}.e, double 0.0, double {r}.p""",
    "over": """{r}.d = fadd double {b}, 0.0
{r}.q = fdiv double {a}, {r}.d
{r}.a = fcmp oeq double {a}, 0.0
{r}.b = fcmp oeq double {b}, 0.0
{r}.z = and i1 {r}.a, {r}.b
{r} = select i1 {r}.z, double 0.0, double {r}.q""",
    "choose": f"""{{r}}.z = fcmp oeq double {{a}}, 0.0
{{r}}.u = fcmp uno double {{a}}, 0.0
{{r}}.t = select i1 {{r}}.z, double {{c}}, double {{b}}
{{r}} = select i1 {{r}}.u, double {_NAN}, double {{r}}.t""",
    "provided": f"{{r}}.h = fcmp one double {{a}}, 0.0\n{{r}} = select i1 {{r}}.h, double {{b}}, double {_NAN}",
    "negation": _comparison("oeq").replace("{b}", "0.0"),
    "both": f"""{{r}}.a = fcmp oeq double {{a}}, 0.0
{{r}}.b = fcmp oeq double {{b}}, 0.0
{{r}}.z = or i1 {{r}}.a, {{r}}.b
{{r}}.u = fcmp uno double {{a}}, {{b}}
{{r}}.t = select i1 {{r}}.u, double {_NAN}, double 1.0
{{r}} = select i1 {{r}}.z, double 0.0, double {{r}}.t""",
    **{name: _comparison(holds) for name, holds in (("less", "olt"), ("at_most", "ole"), ("equal", "oeq"))},
    **{name: _comparison(holds) for name, holds in (("greater", "ogt"), ("at_least", "oge"))},
    **{name: _extreme(holds) for name, holds in (("minimum", "ole"), ("maximum", "oge"))},
    **{name: f"{{r}} = call double @{function}(double {{a}})" for name, function in _INTRINSICS.items()},
}
_OPERANDS = "getelementptr ([3 x i32], [3 x i32]* @operands, i64 0, i64 0)"
_HEAD = [
    "@operands = private constant [3 x i32] [i32 1, i32 2, i32 3]",
    *(f"declare double @{function}(double)" for function in _INTRINSICS.values()),
]


def _number(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex()}"


class Routine:
    """Reads the registers of `loads`, and makes the `stores`. No slot that is loaded may be stored to.

    With `finds_sums`, long weighted sums are computed as products of a matrix and a vector.
    """

    def __init__(
        self,
        program: Program,
        arrays: int,
        loads: Mapping[int, Slot],
        stores: Sequence[Store],
        finds_sums: bool = False,
    ) -> None:
        self._program, self._slots, self._scratch = program, dict(loads), arrays
        roots = [store.register for store in stores]
        self._sums = long_sums(program, roots) if finds_sums else {}
        pieces = self._pieces(roots)
        self.computed = {register for piece in pieces for register in piece}
        self._stores: dict[int, list[Store]] = {}
        for store in stores:
            self._stores.setdefault(store.register, []).append(store)
        # A value that a later piece reads is kept on the stack, after the operands of the generated function.
        size = 4
        for piece in pieces:
            for operand in sorted({at for register in piece for at in self._operands(register)}.difference(piece)):
                if operand in self.computed and operand not in self._slots:
                    self._slots[operand], size = (arrays, size), size + 1
        given = [register for register in self._stores if register not in self.computed]
        pieces += [given[first : first + _PIECE] for first in range(0, len(given), _PIECE)]
        arguments = ", ".join(f"double* noalias %array{number}" for number in range(arrays))
        passed = f"i64 %generated, {arguments}, double* noalias %array{arrays}"
        lines = [f"define void @compute(i64 %generated, i64 %unused, {arguments}) {{"]
        lines.append(f"%array{arrays} = alloca double, i64 {size}")
        if len(pieces) == 1:
            lines += [*self._body(pieces[0]), "ret void\n}"]
        else:
            lines += [*(f"call void @piece{number}({passed})" for number in range(len(pieces))), "ret void\n}"]
            for number, piece in enumerate(pieces):
                lines += [f"define private void @piece{number}({passed}) {{", *self._body(piece), "ret void\n}"]
        self._code = MachineCode("\n".join([*_HEAD, *lines]), len(self.computed) <= _MOST_OPTIMISED)
        self.address = self._code.address

    def _operands(self, register: int) -> Sequence[int]:
        return list(self._sums[register]) if register in self._sums else self._program.operands[register]

    def _pieces(self, roots: Sequence[int]) -> list[list[int]]:
        """The instructions in order. Sums that do not depend on one another come together, as rows of one matrix."""
        program, needed = self._program, needs(self._program, roots, self._sums, self._slots)
        depths: dict[int, int] = {}
        for register in sorted(needed):
            if program.operations[register] and register not in self._slots:
                deepest = max(depths.get(operand, 0) for operand in self._operands(register))
                depths[register] = (deepest + 1) | 1 if register in self._sums else deepest + deepest % 2
        pieces = []
        for depth, group in groupby(sorted(depths, key=depths.__getitem__), depths.__getitem__):
            registers, length = list(group), _ROWS if depth % 2 else _PIECE
            pieces += [registers[first : first + length] for first in range(0, len(registers), length)]
        return pieces

    def _body(self, piece: Sequence[int]) -> list[str]:
        program, lines, known = self._program, list[str](), self.computed.intersection(piece)

        def pointer(slot: Slot) -> str:
            lines.append(f"%p{len(lines)} = getelementptr double, double* %array{slot[0]}, i64 {slot[1]}")
            return f"%p{len(lines) - 1}"

        def value(register: int) -> str:
            if program.is_literal(register):
                return _number(program.values[register])
            if register not in known:
                known.add(register)
                lines.append(f"%r{register} = load double, double* {pointer(self._slots[register])}")
            return f"%r{register}"

        def store(number: str, slot: Slot, adds: bool = False) -> None:
            target = pointer(slot)
            if adds:
                lines.append(f"{target}.old = load double, double* {target}")
                lines.append(f"{target}.new = fadd double {target}.old, {number}")
            lines.append(f"store double {f'{target}.new' if adds else number}, double* {target}")

        if piece[0] in self._sums:
            for line in self._matrix({register: self._sums[register] for register in piece}, value):
                lines.append(line)
        for register in piece:
            operation, name = program.operations[register], f"%r{register}"
            if operation and register in self.computed and register not in self._sums:
                operands = [value(operand) for operand in program.operands[register]]
                if operation.name in _FORMS:
                    lines.append(_FORMS[operation.name].format(r=name, **dict(zip("abc", operands, strict=False))))
                else:
                    for position, operand in enumerate(operands, 1):
                        store(operand, (self._scratch, position))
                    scratch = f"double* %array{self._scratch}"
                    lines.append(f"{name}.f = inttoptr i64 %generated to void (i64, i64, i32*, double*)*")
                    lines.append(f"call void {name}.f(i64 {OPCODES[operation]}, i64 0, i32* {_OPERANDS}, {scratch})")
                    lines.append(f"{name} = load double, {scratch}")
            if register in self.computed and register in self._slots:
                store(name, self._slots[register])
            for slot, _, adds in self._stores.get(register, ()):
                store(value(register), slot, adds)
        return lines

    def _matrix(self, rows: Mapping[int, Weights], value: Callable[[int], str]) -> Iterator[str]:
        """A dense block is added up column by column in one wide vector, and a sparse one row by row."""
        columns, width = sorted({term for weights in rows.values() for term in weights}), -(-len(rows) // 4) * 4
        if len(rows) < 3 or sum(map(len, rows.values())) < _SPARSE * width * len(columns):
            for row, weights in rows.items():
                yield from _dot(f"%r{row}", [(value(term), weight) for term, weight in weights.items()])
            return
        name, kind, total = f"m{next(iter(rows))}", f"<{width} x double>", "zeroinitializer"
        for column in columns:
            entries = [*(weights.get(column, 0.0) for weights in rows.values()), 0.0, 0.0, 0.0][:width]
            numbers, at = ", ".join(f"double {_number(entry)}" for entry in entries), f"{name}.{column}"
            yield f"%{at}.x = insertelement {kind} poison, double {value(column)}, i32 0"
            yield f"%{at}.all = shufflevector {kind} %{at}.x, {kind} poison, <{width} x i32> zeroinitializer"
            yield f"%{at}.p = fmul {kind} %{at}.all, <{numbers}>"
            yield f"%{at} = fadd {kind} {total}, %{at}.p"
            total = f"%{at}"
        for position, row in enumerate(rows):
            yield f"%r{row} = extractelement {kind} {total}, i32 {position}"


def _dot(name: str, terms: Sequence[tuple[str, float]]) -> Iterator[str]:
    """Adds in pairs, which lets the processor overlap the additions."""
    pending = [term if weight == 1 else f"{name}.{k}" for k, (term, weight) in enumerate(terms)]
    for k, (term, weight) in enumerate(terms):
        if weight != 1:
            yield f"{name}.{k} = fmul double {term}, {_number(weight)}"
    for k in range(len(terms) - 1):
        pending.append(name if k == len(terms) - 2 else f"{name}.s{k}")
        yield f"{pending[-1]} = fadd double {pending[2 * k]}, {pending[2 * k + 1]}"
