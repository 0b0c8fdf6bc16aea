"""A forecast, as users see it, and its files."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic, printable
from epidsl.inference.forecast.driver import Prediction
from epidsl.inference.result import PICTURES, aligned, check_output
from epidsl.io.atomic import StrPath, whole_file
from epidsl.io.extras import require
from epidsl.results.files import quoted_cell
from epidsl.results.overview import rounded_text, row_names
from epidsl.results.result import Result
from epidsl.results.summary import quantiles
from epidsl.results.wording import counted
from epidsl.syntax.spelling import number_text

if TYPE_CHECKING:
    import pandas

    from epidsl.results.figure import StandaloneFigure

TABLES, FORMATS = (".csv", ".json"), ("quantiles", "hubverse")
_HUB_COLUMNS = ("reference_date", "target", "horizon", "target_end_date", "output_type", "output_type_id", "value")


def check_forecast_output(path: StrPath, endings: tuple[str, ...], form: str = "quantiles") -> str:
    if form not in FORMATS:
        raise UsageError(f"format is quantiles or hubverse, not {form!r}")
    return check_output(
        path, (".csv",) if form == "hubverse" else endings, f"a forecast{' for a hub' * (form == 'hubverse')}"
    )


class Forecast:
    """What `Model.forecast` returns. Printing it gives the end of the forecast, and the scores.

    `forecast["cases"]` has the shape (runs, times), and an axis more for each index of a family.
    """

    __module__ = "epidsl"

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, runs = prediction, prediction.runs
        self._result = Result(runs.t, runs.values, runs.variables, runs.events, runs.provenance)

    @property
    def t(self) -> np.ndarray:
        """The data's times, and then those of the forecast."""
        return self._result.t

    @property
    def columns(self) -> tuple[str, ...]:
        return self._result.columns

    @property
    def seed(self) -> int:
        return self._result.seed

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """For each `data` line with hidden values: `wis`, `mae`, `mape` in percent, `coverage_50` and `coverage_95`."""
        return {name: dict(scores) for name, scores in self._prediction.scores.items()}

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._prediction.warnings

    def __getitem__(self, name: str) -> np.ndarray:
        return self._result[name]

    def __contains__(self, name: str) -> bool:
        return name in self._result

    # Without this, Python would iterate by asking for forecast[0], forecast[1] and so on.
    __iter__ = None

    def to_pandas(self) -> "pandas.DataFrame":
        """The quantiles, as in the CSV file. Needs pandas."""
        return require("to_pandas()", "pandas").DataFrame(self._rows())

    def to_dict(self) -> dict[str, Any]:
        """What `epidsl forecast --out` writes as JSON."""

        def cleaned(row: dict[str, Any]) -> dict[str, Any]:
            return {
                key: None if isinstance(value, float) and not math.isfinite(value) else value
                for key, value in row.items()
            }

        scores = {name: cleaned(scores) for name, scores in self.scores.items()}
        return {"quantiles": list(map(cleaned, self._rows())), "scores": scores, "seed": self.seed}

    def plot(self) -> "StandaloneFigure":
        """A matplotlib figure: the data over the median and the 50% and 95% bands of each column."""
        from epidsl.inference.forecast.plot import draw

        return draw(self._prediction)

    def save(self, path: StrPath, format: str = "quantiles") -> None:
        """By the ending: `.csv` or `.json`; `.png`, `.svg` or `.pdf` for the plot. `format="hubverse"` is for a hub."""
        ending = check_forecast_output(path, (*TABLES, *PICTURES), format)
        if ending in PICTURES:
            content = self.plot().render(ending.removeprefix("."))
        elif ending == ".json":
            content = (json.dumps(self.to_dict(), ensure_ascii=False) + "\n").encode()
        else:
            content = csv_text(self, format).encode()
        with whole_file(path) as file:
            file.write(content)

    def _quantiles(self) -> np.ndarray:
        """By time, column and level."""
        return np.stack(quantiles(self._prediction.runs.values, self._prediction.levels), axis=-1)

    def _rows(self) -> list[dict[str, Any]]:
        calendar = self._prediction.network.spec.calendar
        dates = [{"date": str(date)} for date in calendar.dates(self.t)] if calendar else [{}] * len(self.t)
        return [
            {"t": time, "variable": name, "quantile": level, "value": value, **date}
            for time, date, table in zip(self.t.tolist(), dates, self._quantiles().tolist(), strict=True)
            for name, values in zip(self.columns, table, strict=True)
            for level, value in zip(self._prediction.levels, values, strict=True)
        ]

    def _hub_rows(self) -> Iterator[dict[str, Any]]:
        prediction, variables = self._prediction, self._prediction.runs.variables
        indices = {
            index: f"{index} (index)" if index in _HUB_COLUMNS else index for one in variables for index in one.indices
        }
        targets = [
            {"target": one.name}
            | {
                heading: dict(zip(one.indices, member, strict=True)).get(index, "NA")
                for index, heading in indices.items()
            }
            for one in variables
            for member in one.members
        ]
        reference, *ends = self._last_days()[prediction.used - 1 :]
        for horizon, (end, table) in enumerate(
            zip(ends, self._quantiles()[prediction.used :].tolist(), strict=True), 1
        ):
            for target, values in zip(targets, table, strict=True):
                task = {"reference_date": reference, **target, "horizon": horizon, "target_end_date": end}
                for level, value in zip(prediction.levels, values, strict=True):
                    if not math.isnan(value):
                        yield task | {"output_type": "quantile", "output_type_id": level, "value": value}

    def _last_days(self) -> list[str]:
        """The date of each row, or the last day of a period that starts then. Without dates it is the time."""
        calendar, periods = self._prediction.calendar, self._prediction.series.periods
        if calendar is None:
            return list(map(number_text, self.t))
        days = calendar.dates(self.t)
        if periods is not None:
            days = np.where(periods[1] > self.t, calendar.dates(periods[1]) - 1, days)
        return list(map(str, days))

    def __repr__(self) -> str:
        prediction, runs = self._prediction, self._prediction.runs
        last, end = (self._last_days()[row] for row in (prediction.used - 1, -1))
        how = "each with a draw of the params" if prediction.has_draws else "all with the same params"
        lines = [f"{runs.provenance.title} on {prediction.series.name}; forecast from {last} to {end}", ""]
        rows = [[f"at {end}", "median", "50% interval", "95% interval"]]
        for name in row_names(runs.variables, everything=False):
            found = quantiles(runs.column(name)[:, -1], [0.5, 0.25, 0.75, 0.025, 0.975])
            median, *ends = (rounded_text(float(value)) for value in found)
            rows.append([name, median, " to ".join(ends[:2]), " to ".join(ends[2:])])
        lines += aligned(rows)
        if prediction.scores:
            rows = [["hidden rows", "values", "WIS", "MAE", "MAPE", "in 50%", "in 95%"]]
            for name, scores in prediction.scores.items():
                errors = [*(rounded_text(scores[key]) for key in ("wis", "mae")), f"{scores['mape']:.3g}%"]
                shares = [f"{scores[key]:.0%}" for key in ("coverage_50", "coverage_95")]
                rows.append([name, str(scores["values"]), *errors, *shares])
            lines += ["", *aligned(rows)]
        lines += ["", f"{counted(runs.runs, 'run')}, {how}; {', '.join(runs.provenance.choices)}, seed {self.seed}"]
        return "\n".join(map(printable, lines))


def csv_text(forecast: Forecast, form: str) -> str:
    def cell(value: object) -> str:
        return repr(value + 0.0).removesuffix(".0") if isinstance(value, float) else quoted_cell(str(value))

    rows = list(forecast._hub_rows()) if form == "hubverse" else forecast._rows()
    lines = [rows[0] if rows else _HUB_COLUMNS, *(row.values() for row in rows)]
    return "".join(",".join(map(cell, line)) + "\n" for line in lines)
