"""Keeps the table of channels: who is in each compartment with timed arrows, and when they are to leave."""

import heapq
import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.ode.plan import TimedCompartment
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.methods.ode.renewal.stays.distribution import Cells, ContinuousPart, StayDistribution, tabulate
from epidsl.methods.ode.renewal.stays.entries import Epoch
from epidsl.results.ensemble import Floats

_FIRST_PIECES = 512
_MOST_NUMBERS = 40_000_000


def _snapped(time: float) -> float:
    return float(snap(time)) if math.isfinite(time) else time


class Channels:
    """`past` is what the kernel reads. It is told of changes by `publish`."""

    def __init__(
        self, timed_compartments: Sequence[TimedCompartment], start: float, end: float, tolerance: float
    ) -> None:
        owners, outflows = len(timed_compartments), [index for timed in timed_compartments for index in timed.outflows]
        self.past = History(
            states=[timed.state for timed in timed_compartments],
            arrivals=[timed.arrivals for timed in timed_compartments],
            hazards=[timed.hazard for timed in timed_compartments],
            outflows=outflows,
            mesh=np.full(_FIRST_PIECES, start),
            lengths=np.ones(_FIRST_PIECES),
            past=np.zeros(_FIRST_PIECES * owners * at.PIECE_TERMS),
            reliance=np.zeros(owners),
            crest=np.zeros(owners),
            fastest=np.zeros(owners),
            retired=np.zeros(owners),
            remote=np.zeros(owners),
            scheduled=np.zeros(len(outflows)),
            cell_low=(),
            cell_high=(),
            tails=(),
            cell_reach=(),
            reference=np.zeros(owners),
            steep_until=np.full(owners, -np.inf),
            weights=np.zeros(4 * _FIRST_PIECES),
            weighed_for=np.zeros(3),
        )
        self._timed_compartments, self._end, self._tolerance = timed_compartments, end, tolerance
        self._horizon = 1.001 * (end - start) + 1e-9
        # Each row, with the time after which it is empty.
        self._rows: list[tuple[list[float], float]] = []
        self._open: list[list[list[float]]] = [[] for _ in timed_compartments]
        self._cells: dict[ContinuousPart, tuple[Cells, int]] = {}
        self._stops: list[float] = []
        self._changed = True

    def make_room(self) -> bool:
        """For the next piece, unless the pieces would be too many."""
        past = self.past
        if past.pieces + 2 < len(past.mesh):
            return True
        if len(past.past) + 2 * len(past.mesh) > _MOST_NUMBERS / 2:
            return False
        for field in ("mesh", "lengths", "past", "weights"):
            setattr(past, field, np.pad(getattr(past, field), (0, len(getattr(past, field)))))
        return True

    def publish(self, time: float) -> None:
        if self._changed:
            self._rows = [pair for pair in self._rows if pair[1] >= time]
            # Channels that have one table come together, and so share their weights.
            self.past.channels, self._changed = sorted((row for row, _ in self._rows), key=itemgetter(at.CELL)), False

    def next_stop(self, time: float) -> float:
        while self._stops and self._stops[0] <= time:
            heapq.heappop(self._stops)
        return self._stops[0] if self._stops else math.inf

    def stop_at(self, time: float) -> None:
        if time <= self._end:
            heapq.heappush(self._stops, time)

    def _add(self, kind: int, owner: int, exit: int, expiry: float, fields: dict[int, float]) -> list[float]:
        row = [0.0] * at.COLUMNS
        row[at.KIND], row[at.OWNER], row[at.OUTFLOW] = kind, owner, self._timed_compartments[owner].outflows[exit]
        for column, value in fields.items():
            row[column] = value
        self._rows.append((row, expiry))
        self._changed = True
        return row

    def _tabulated(self, spread: ContinuousPart) -> tuple[Cells, dict[int, float]]:
        past = self.past
        if spread not in self._cells:
            cells = tabulate(spread, self._horizon, self._tolerance, bool(past.is_deep))
            self._cells[spread] = cells, len(past.cell_low)
            past.cell_low = np.append(past.cell_low, cells.edges[:-1])
            past.cell_high = np.append(past.cell_high, cells.edges[1:])
            past.tails = np.append(past.tails, cells.terms)
            past.cell_reach = np.append(past.cell_reach, cells.reach)
        cells, first = self._cells[spread]
        return cells, {at.CELL: first, at.END: first + len(cells.terms)}

    def deepen(self) -> None:
        """Tabulates the laws anew, as far into their tails as floats go."""
        if self.past.is_deep:
            return
        self.past.is_deep = 1
        spreads = {first: (spread, cells.edges[-1]) for spread, (cells, first) in self._cells.items()}
        self._cells = {}
        for index, (row, expiry) in enumerate(self._rows):
            if row[at.KIND] in (at.SPREAD, at.COHORT):
                spread, oldest = spreads[int(row[at.CELL])]
                cells, fields = self._tabulated(spread)
                row[at.CELL], row[at.END] = fields[at.CELL], fields[at.END]
                self._rows[index] = row, expiry + cells.edges[-1] - oldest
        self._changed = True

    def admit(self, owner: int, law: StayDistribution, number: float, time: float, hazard: float) -> None:
        """A number who enter together."""
        for atom in law.atoms:
            leave = max(_snapped(time + atom.stay), time)
            fields = {at.WEIGHT: number * atom.chance, at.LEAVE: leave, at.HAZARD: hazard}
            self._add(at.DUE, owner, atom.exit, math.inf, fields)
            self.stop_at(leave)
        for spread in law.spreads:
            cells, fields = self._tabulated(spread)
            fields |= {at.FIRST: time, at.WEIGHT: number, at.HAZARD: hazard}
            self._add(at.COHORT, owner, spread.exit, time + cells.edges[-1], fields)
            for age in cells.jumps(max(self._tolerance, spread.error)):
                self.stop_at(time + age)

    def close_epoch(self, owner: int, time: float) -> None:
        expiries = {}
        for row in self._open[owner]:
            row[at.LAST] = time
            last = row[at.LEAVE] + row[at.SLOPE] * (time - row[at.FIRST])
            if row[at.KIND] == at.SPREAD:
                expiries[id(row)] = time + self.past.cell_high[int(row[at.END]) - 1]
            elif row[at.KIND] == at.PASS:
                expiries[id(row)] = -math.inf
            elif row[at.SLOPE]:
                expiries[id(row)] = max(last, row[at.LEAVE])
            if row[at.KIND] == at.LAG:
                self.stop_at(_snapped(last))
        if self._open[owner]:
            self._rows = [(row, expiries.get(id(row), expiry)) for row, expiry in self._rows]
            self._open[owner], self._changed = [], True

    def open_epoch(self, owner: int, epoch: Epoch, time: float) -> None:
        """For all who flow in from now on."""
        window, rows = {at.FIRST: time, at.LAST: epoch.end}, self._open[owner]
        for atom, drift in zip(epoch.law.atoms, epoch.drifts, strict=True):
            leave = _snapped(time + atom.stay)
            kind = at.PASS if leave <= time and abs(drift) < 1e-9 else at.LAG
            fields = window | {at.WEIGHT: atom.chance, at.LEAVE: leave, at.SLOPE: 1 + drift}
            rows.append(self._add(kind, owner, atom.exit, math.inf, fields))
            self.stop_at(leave)
            if drift < -1:
                self.stop_at(_snapped(leave + (1 + drift) * (epoch.end - time)))
        for spread in epoch.law.spreads:
            cells, fields = self._tabulated(spread)
            rows.append(self._add(at.SPREAD, owner, spread.exit, math.inf, window | fields))
            # A pulse of arrivals shows in the departures as it passes a crest or a jump of the density.
            jumps = [(age, 0.0) for age in cells.jumps(max(self._tolerance, spread.error)) if age in spread.corners]
            for age, width in (*cells.crests, *jumps):
                fields = window | {at.WEIGHT: 1.0, at.LEAVE: time + age, at.SLOPE: 1.0, at.HAZARD: width}
                rows.append(self._add(at.CREST, owner, spread.exit, math.inf, fields))

    def follow_jump(self, owner: int, time: float) -> None:
        """The arrivals have jumped, and so will the departures after each fixed stay."""
        for row in self._open[owner]:
            if row[at.KIND] == at.LAG:
                self.stop_at(_snapped(row[at.LEAVE] + row[at.SLOPE] * (time - row[at.FIRST])))

    def take_due(self, time: float) -> list[Floats]:
        """Takes out the channels whose occupants all leave now."""
        latest = time + 1e-14 * abs(time)
        due = [
            row
            for row, _ in self._rows
            if row[at.LEAVE] <= latest and not row[at.SLOPE] and row[at.KIND] in (at.DUE, at.LAG)
        ]
        if due:
            gone = set(map(id, due))
            self._rows, self._changed = [pair for pair in self._rows if id(pair[0]) not in gone], True
        return [np.array(row) for row in due]
