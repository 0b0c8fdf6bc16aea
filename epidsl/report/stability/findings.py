"""The results that a report is made from."""

from dataclasses import dataclass

from epidsl.analysis.findings import Analysis
from epidsl.analysis.scan.diagram import Scan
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

    @property
    def title(self) -> str:
        return self.network.spec.title or self.network.spec.source.name
