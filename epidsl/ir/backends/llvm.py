"""The LLVM back end: the code of the table back end, and some weighted sums of its values, as machine code.

It takes milliseconds, since LLVM is asked for no optimisation, and nothing is reassociated. The result is that of the
interpreter to the bit, or else NaN: `0 * inf` is left as IEEE 754 has it, and the caller then asks the interpreter.
Only arithmetic is written out. Any other operation is a call of the table back end's generated function.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from llvmlite import binding

from epidsl.ir.backends.opcodes import DOT, RAMPS, WIDTH
from epidsl.ir.backends.table import OPCODES
from epidsl.ir.operations import OPERATIONS

_FORMS = {
    "plus": "{r} = fadd double {a}, {b}",
    "minus": "{r} = fsub double {a}, {b}",
    "negative": "{r} = fneg double {a}",
    **dict.fromkeys(("times", "product", "mass"), "{r} = fmul double {a}, {b}"),
    # The divisor of 0/0, and of nothing else, is raised by 1. Adding 0 turns -0 into 0, as `scalars.over` does.
    "over": """{r}.a = fcmp oeq double {a}, 0.0
{r}.one = select i1 {r}.a, double 1.0, double 0.0
{r}.b = fcmp oeq double {b}, 0.0
{r}.raise = select i1 {r}.b, double {r}.one, double 0.0
{r}.divisor = fadd double {b}, {r}.raise
{r} = fdiv double {a}, {r}.divisor""",
}
_BY_OPCODE = {OPCODES[OPERATIONS[name]]: form for name, form in _FORMS.items()}
_HEAD = """define void @compute(i64 %address, i64 %unused, i32* %code, double* %values, double* %sums) {
%generated = inttoptr i64 %address to void (i64, i64, i32*, double*)*"""


class MachineCode:
    """The function at `address` lasts as long as this object.

    It takes the address of the generated function, a number that it ignores, the code, the values and the sums. It
    leaves out RAMPS, whose values the caller must have put in place.
    """

    def __init__(self, text: str, is_optimised: bool = False) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target, host = binding.Target.from_triple(binding.get_process_triple()), {}
        if is_optimised:
            host = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
        machine = target.create_target_machine(opt=int(is_optimised), jit=True, **host)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("compute")


def compile_code(code: np.ndarray, starts: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> MachineCode:
    """Sum number k adds up `weights` times the values of the registers `terms`, from `starts[k]` to the next start."""
    return _compiled(*(tuple(array.tolist()) for array in (code, starts, terms, weights)))


@lru_cache(maxsize=32)
def _compiled(*arrays: tuple) -> MachineCode:
    """Constants are read from the values, so models that differ only in their numbers share their machine code."""
    return MachineCode("\n".join([_HEAD, *_body(*arrays), "ret void\n}"]))


def _body(code: tuple, starts: tuple, terms: tuple, weights: tuple) -> Iterator[str]:
    count = 0

    def load(register: int) -> Iterator[str]:
        """A value is loaded anew for each use, which is quicker to compile and to run than keeping it in a register."""
        nonlocal count
        count += 1
        yield f"%p{count} = getelementptr double, double* %values, i64 {register}"
        yield f"%v{count} = load double, double* %p{count}"

    def store(value: str, array: str, index: int) -> str:
        pointer = f"%{array}{index}"
        return (
            f"{pointer} = getelementptr double, double* %{array}, i64 {index}\nstore double {value}, double* {pointer}"
        )

    for at in range(0, len(code), WIDTH):
        opcode, register, a, b = code[at : at + 4]
        assert opcode != DOT, "code with weighted sums is left to the interpreter"
        if opcode in _BY_OPCODE:
            yield from (*load(a), *load(b))
            yield _BY_OPCODE[opcode].format(r=f"%r{register}", a=f"%v{count - 1}", b=f"%v{count}")
            yield store(f"%r{register}", "values", register)
        elif opcode != RAMPS:
            yield f"%operands{at} = getelementptr i32, i32* %code, i64 {at + 2}"
            yield f"call void %generated(i64 {opcode}, i64 {register}, i32* %operands{at}, double* %values)"
    for row, (first, end) in enumerate(pairwise(starts)):
        total = "0.0"
        for register, weight in zip(terms[first:end], weights[first:end], strict=True):
            yield from load(register)
            term = f"%v{count}"
            if abs(weight) != 1:
                yield f"%w{count} = fmul double {term}, 0x{struct.pack('>d', abs(weight)).hex()}"
                term = f"%w{count}"
            yield f"%s{count} = {'fsub' if weight < 0 else 'fadd'} double {total}, {term}"
            total = f"%s{count}"
        yield store(total, "sums", row)
