"""Writes Erlang stays as the chains of exponential stages that they are, which leaves their transforms no poles."""

from dataclasses import replace

import numpy as np

from epidsl.analysis.spectrum.characteristic import Characteristic, Delay

# The rows that stages may add: where no other stay is left, and where the roots must still be searched for.
_MOST_ALONE, _MOST_BESIDE = 150, 24


def in_stages(whole: Characteristic) -> tuple[Characteristic, set[int]]:
    """The same matrix in other unknowns, and the rows of the chains that have several stages."""
    chains = _chains(whole.stays)
    gone = {row for stay in chains for row in stay.rows}
    kept = [row for row in range(len(whole.rates)) if row not in gone]
    size = len(kept) + sum(map(len, chains.values()))
    old = np.zeros((len(whole.rates), size))
    old[kept, range(len(kept))] = 1
    places = np.split(np.arange(size), np.cumsum([len(kept), *map(len, chains.values())]))[1:-1]
    for (stay, leaving), rows in zip(chains.items(), places, strict=True):
        count, flux = stay.rows
        old[count, rows], old[flux, rows[-1]] = 1, leaving[-1]
    rates, doubt, paces = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    rates[: len(kept)], doubt[: len(kept)] = whole.rates[kept] @ old, whole.doubt[kept] @ old
    paces[: len(kept)] = whole.paces[kept]
    for (stay, leaving), rows in zip(chains.items(), places, strict=True):
        paces[rows] = leaving + stay.hazard
        counts = stay.entries * np.cumprod(leaving / paces[rows]) / leaving
        rates[rows] = -np.outer(counts, stay.hazard_slopes @ old)
        rates[rows[0]] += stay.entry_slopes @ old
        rates[rows, rows] -= paces[rows]
        rates[rows[1:], rows[:-1]] += leaving[:-1]
        doubt[rows] = whole.doubt[next(iter(stay.rows))] @ old + 1e-13 * np.abs(rates[rows])
    others = tuple(
        replace(
            it,
            rows={kept.index(row): kind for row, kind in it.rows.items()},
            entry_slopes=it.entry_slopes @ old,
            hazard_slopes=it.hazard_slopes @ old,
        )
        for it in whole.stays
        if it not in chains
    )
    return Characteristic(rates, doubt, paces, others), {row for rows in places if len(rows) > 1 for row in rows}


def _chains(stays: tuple[Delay, ...]) -> dict[Delay, np.ndarray]:
    """The rate of leaving each stage, for as many stays as there is room for."""
    laws = sorted(((it, it.law.gamma) for it in stays if it.law.gamma), key=lambda pair: pair[1].stages)
    added = np.cumsum([law.stages - 2 for _, law in laws])
    most = _MOST_ALONE if len(laws) == len(stays) and added[-1] <= _MOST_ALONE else _MOST_BESIDE
    return {
        stay: np.array([rate for shape, rate in law.parts for _ in range(round(shape))])
        for (stay, law), rows in zip(laws, added, strict=True)
        if rows <= most
    }
