"""Decides how the stays of each compartment are found, and makes their tables."""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from epidsl.methods.cohorts.kernel.records import ASKED, ATOM, CERTAIN, DRAWN, TABLED
from epidsl.methods.exact.general.kernel.records import Tables
from epidsl.model import network as net
from epidsl.model.means import is_random
from epidsl.results.ensemble import Floats

if TYPE_CHECKING:
    from epidsl.methods.cohorts.stays import Stays

_REMEMBERED, _BINS_FOR_AGES = 1024, 512


class StayTables:
    """Fills in what `tables` says of stays. `lasting` has the atoms that hold for the whole of every run."""

    def __init__(self, network: net.Network, tables: Tables, horizon: float, bins: int | None) -> None:
        self._network, self._tables, self._horizon, self._bins = network, tables, horizon, bins
        self._laws: dict[int, Stays] = {}
        self._made, self._lock = lru_cache(_REMEMBERED)(self._make), threading.Lock()
        self._estimated: set[int] = set()
        kinds, reads_time = [CERTAIN] * network.time, [False] * network.time
        lasting = [np.zeros((0, ATOM))] * network.time
        for state, exits in network.exits().items():
            needed = network.needs(it.value for it in exits)
            reads_time[state] = network.time in needed or any(it.arrow.kind != "stay" for it in exits)
            random = any(is_random(network, it.value) for it in exits)
            if random or tables.age_program[state] >= 0:
                self._laws[state] = self._law(state, exits, reads_time[state])
            if random:
                kinds[state], lasting[state] = self._kind(state)
        tables.stay_kind, tables.stay_reads_time = kinds, reads_time
        tables.atom_start = np.cumsum([0, *map(len, lasting)])
        self.lasting = np.concatenate([np.zeros((0, ATOM)), *lasting]).ravel()
        self.asks = ASKED in kinds or bool((tables.age_program >= 0).any())

    def _law(self, state: int, exits: list[net.Transition], reads_time: bool) -> "Stays":
        from epidsl.methods.cohorts.stays import Stays

        return Stays(self._network, state, exits, self._horizon, reads_time)

    def _kind(self, state: int) -> tuple[int, Floats]:
        """The exact method takes only exact tables."""
        law, none = self._laws[state], np.zeros((0, ATOM))
        strict = self._tables.stepped and not self._tables.fractional
        if strict and not law.is_enumerable:
            return DRAWN, none
        if law.vars or law.reads_time:
            return ASKED, none
        atoms = self._make(state, False, (), self._network.start)[0]
        return (DRAWN, none) if strict and state in self._estimated else (TABLED, atoms)

    @property
    def remarks(self) -> tuple[str, ...]:
        limit = self._tables.fractional
        rough = [state for state, law in self._laws.items() if limit and not law.is_enumerable]
        names = sorted({self._network.state(state).family for state in rough})
        return tuple(f"the stays in {name} by quasi-random points" for name in names)

    def ask(self, state: int, aged: bool, values: Floats) -> tuple[Floats, float]:
        """The atoms for the present vars and time; and for occupants with ages, one that is impossible."""
        law = self._laws[state]
        entry = float(values[self._network.time]) if law.reads_time else self._network.start
        with self._lock:
            return self._made(state, aged, tuple(values[law.vars].tolist()), entry)

    def _make(self, state: int, aged: bool, values: tuple[float, ...], entry: float) -> tuple[Floats, float]:
        from epidsl.methods.cohorts.atoms import atom_table

        law = self._laws[state]
        known = dict(zip(law.vars, values, strict=True))
        with np.errstate(all="ignore"):
            fates, age = law.of_occupants(known) if aged else (law.of_entrants(known, entry), np.nan)
            if not fates.exact:
                self._estimated.add(state)
            # Occupants are placed only once in a run, so a finer table costs little.
            bins = max(self._bins, _BINS_FOR_AGES) if self._bins and aged else self._bins
            return atom_table(fates, self._tables.exit_start[state], bins, bool(self._tables.fractional)), age
