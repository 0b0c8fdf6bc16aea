"""The results that a report is made from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.findings import Analysis
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.scan.diagram import Scan, scan
from epidsl.analysis.scan.ranges import Range
from epidsl.analysis.scan.region import Region
from epidsl.model.network import Network


@dataclass(frozen=True)
class Findings:
    network: Network
    analysis: Analysis
    scan: Scan | None
    region: Region | None
    # The central 95% of R0 over the draws of a posterior. It is empty if there are draws, but it cannot be found.
    r0_interval: tuple[float, ...] | None = None

    @cached_property
    def sketch(self) -> tuple[Scan, list[list[float | None]]] | None:
        """The branches for the small bifurcation diagram, and R0 at each of their samples."""
        if (plan := self.analysis.sketch) is None:
            return None
        system, varied = (
            NumericSystem(plan.system),
            Range(plan.param, (plan.param,), plan.low, plan.high, plan.probes[0][0]),
        )
        system.anchor = np.array(plan.probes[0][1][0])[system.uninfected] if plan.probes[0][1] else None
        found = scan(system, varied, [(value, list(map(np.array, states))) for value, states in plan.probes])
        with np.errstate(all="ignore"):
            return found, [
                [system.at({plan.param: one.value}).radius for one in branch.samples] for branch in found.branches
            ]

    @property
    def title(self) -> str:
        return self.network.spec.title or self.network.spec.source.name
