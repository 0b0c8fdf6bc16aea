"""What the heading of a column says about the times in it."""

import re
from dataclasses import dataclass

# From the finest to the coarsest.
UNITS = ("second", "minute", "hour", "day", "week", "month", "quarter", "year")
_WORDS = {
    "second": "seconds?|secs?",
    "minute": "minutes?|mins",
    "hour": "hours?|hrs?|stunden?|^h$",
    "day": "days?|tage?|jours?|d[ií]as?|giorno|день|^d$",
    "week": "weeks?|wks?|semaines?|semanas?|settimana|неделя",
    "woche": "wochen?|kw",
    "month": "months?|monate?|mois|mese?|месяц",
    "quarter": "quarters?|quartal",
    "year": "years?|yrs?|jahre?|ann[eé]e|añ?o|ann?o|год",
    "date": "dates?|datum|fecha|дата",
    "time": "times?|zeit|temps|tiempo|время|steps?|^t$",
    "start": "start(?:ing)?|begin(?:ning)?|commencing|from",
    "end": "end(?:ing|ed)?|^to$",
    "iso": "iso",
    "mmwr": "mmwr|cdc",
    "other": "epi(?:demiologic(?:al|a)?)?|calendar|kalender|melde|rep(?:ort(?:ing|ed)?)?|current|period|elapsed"
    "|number|num|no|nr|id|index|of|in|the|point|sim",
}
_WORD = "|".join(f"(?P<{name}>{pattern})" for name, pattern in _WORDS.items())
_COMPOUND = re.compile(f"(?:{'|'.join(_WORDS.values())})+")
_ORIGIN = re.compile(r"(?<=\w) (since|after|post|from|seit) .*")
_LONGEST_WORD = 40


@dataclass(frozen=True)
class ColumnHeading:
    """`words` are the keys of `_WORDS` that it has. It is `plain` if it has no others, like `Week no.`."""

    text: str
    words: frozenset[str]
    plain: bool

    @classmethod
    def of(cls, text: str) -> "ColumnHeading":
        spaced = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()))
        parts = _ORIGIN.sub("", spaced).split()
        if len(spaced) == 1:
            # A lone D or H is the dead or those in hospital.
            return cls(text, frozenset({"time"} if spaced == "t" else ()), spaced == "t")
        known = [part for part in parts if len(part) < _LONGEST_WORD and _COMPOUND.fullmatch(part)]
        words = {found.lastgroup or "" for part in known for found in re.finditer(_WORD, part)} - {"other"}
        # German weeks are those of ISO 8601.
        words |= {"week", "iso"} if "woche" in words else set()
        return cls(text, frozenset(words), len(known) == len(parts))

    @property
    def unit(self) -> str | None:
        """The finest unit that the heading names, as `week` in `year_week`."""
        return next((unit for unit in UNITS if unit in self.words), None)

    @property
    def counts(self) -> str | None:
        """The unit, where the column is named for that and for nothing else."""
        return self.unit if self.plain else None

    @property
    def is_time(self) -> bool:
        """Whether it is `t` or `time`, with or without a unit. A capital T may be a temperature."""
        form = r"t(ime)?([^a-z].*)?" if self.plain else r"time ?[(\[].*"
        return self.text != "T" and bool(re.fullmatch(form, self.text.casefold()))

    @property
    def is_about_time(self) -> bool:
        return self.plain and bool(self.words & {"time", "date", *UNITS})

    @property
    def calendar(self) -> str | None:
        named = self.words & {"iso", "mmwr"}
        return min(named) if len(named) == 1 else None

    def differs_from(self, unit: str | None) -> bool:
        """Whether it counts in another unit than the model's, where both are known."""
        own = ColumnHeading.of(unit or "").counts
        return bool(own and self.counts and own != self.counts)
