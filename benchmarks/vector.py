"""Whether LLVM vectorised the loop that has one run in each lane."""

import platform
import re
import tempfile

from apart import AVX2, Apart
from measure import Row
from workloads import SIR_LARGE, VILAR


def rows() -> list[Row]:
    found = []
    for name, target in {"this CPU": {}, **({"AVX2 alone": AVX2} if platform.machine() == "x86_64" else {})}.items():
        # Code that comes from the cache cannot be inspected.
        with tempfile.TemporaryDirectory() as cache, Apart({**target, "EPIDSL_CACHE": cache}) as process:
            for workload in (SIR_LARGE, VILAR):
                width, registers = process.call(_inspect, workload.text, limit=300)
                measured = f"{width} runs an instruction, in {registers} registers" if width > 1 else "scalar"
                found.append(Row(f"The lanes loop of {workload.name}, {name}", measured, "vectorised", width > 1))
    return found


def _inspect(text: str) -> tuple[int, str]:
    """The width of the division of the wait by `abs` of the total rate, which no other loop of the kernel has."""
    import epidsl
    from epidsl.methods.exact.direct import plan as direct
    from epidsl.runtime import cache

    advance = cache.load(direct.plan(epidsl.parse(text)._network(None, None)).lanes_source, lambda: None).advance
    code, assembly = advance.inspect_llvm(advance.signatures[0]), advance.inspect_asm(advance.signatures[0])
    totals = set(re.findall(r"(%[\w.]+) = .*call .*@llvm\.fabs\.v\d+f64", code))
    divisions = re.findall(r"fdiv [\w ]*<(\d+) x double> [^,]+, (%[\w.]+)", code)
    width = max((int(width) for width, divisor in divisions if divisor in totals), default=1)
    return width, max(re.findall(r"divpd.*%([xyz]mm)", assembly), default="vector")
