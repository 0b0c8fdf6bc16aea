"""What the kernels that keep cohorts add to the general kernel's tables."""

from epidsl.model import network as net
from epidsl.runtime.cohorts.counts import poisson_tables
from epidsl.runtime.cohorts.records import BulkTables


def plan_pools(network: net.Network, tables: BulkTables) -> None:
    pools = {state: pool for pool, state in enumerate(sorted(network.exits()))}
    tables.pooled, tables.pool = list(pools), [pools.get(state, -1) for state in range(network.time)]
    tables.poisson_sums, tables.poisson_guide = poisson_tables()
    # These kernels place the occupants who have ages themselves.
    tables.aged = 0
