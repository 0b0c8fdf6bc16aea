"""The public face of a set of runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epidsl.results import frames
from epidsl.results.columns import UnknownColumnError, Variable, find, select
from epidsl.results.ensemble import Ensemble, Floats, Provenance
from epidsl.results.wording import counted, shortened
from epidsl.syntax.spelling import member_name, number_text

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

__all__ = ["Provenance", "Result", "ensemble_of"]


class Result:
    """What `Model.run` returns.

    `result["I"]` is an array of shape (runs, times), with one more axis for each index of a family;
    `result["I[0,1]"]` is one member. The arrays are read-only: copy one to change it.
    """

    __module__ = "epidsl"

    def __init__(
        self, t: ArrayLike, values: ArrayLike, variables: Sequence[Variable], events: ArrayLike, provenance: Provenance
    ) -> None:
        self._ensemble = Ensemble(
            _read_only(np.asarray(t, np.float64)),
            _read_only(np.ascontiguousarray(values, np.float64)),
            tuple(variables),
            _read_only(np.asarray(events, np.int64)),
            provenance,
        )

    @property
    def t(self) -> Floats:
        """The output times."""
        return self._ensemble.t

    @property
    def events(self) -> NDArray[np.int64]:
        """For each run, the number of firings of arrows, timed ones included."""
        return self._ensemble.events

    @property
    def seed(self) -> int:
        """The seed that gives these runs again."""
        return self._ensemble.provenance.seed

    @property
    def columns(self) -> tuple[str, ...]:
        """The name of each scalar and of each member of a family."""
        return self._ensemble.columns

    def __getitem__(self, name: str) -> Floats:
        variable, member = find(self._ensemble.variables, name)
        if member is None:
            return _read_only(self._ensemble.array(variable))
        return self._ensemble.column(member_name(variable.name, member))

    def __contains__(self, name: str) -> bool:
        try:
            find(self._ensemble.variables, name)
        except UnknownColumnError:
            return False
        return True

    # Without this, Python would iterate by asking for result[0], result[1] and so on.
    __iter__ = None

    def __repr__(self) -> str:
        ensemble, provenance = self._ensemble, self._ensemble.provenance
        names = ", ".join(member_name(variable.name, variable.indices) for variable in ensemble.variables)
        return (
            f"<epidsl.Result {provenance.title!r}: {counted(ensemble.runs, 'run')}, method {provenance.method}, "
            f"seed {self.seed}, {counted(len(self.t), 'time')} in {number_text(self.t[0])}..{number_text(self.t[-1])}; "
            f"{shortened(names, 120)}>"
        )

    def _repr_html_(self) -> str:
        from epidsl.results.overview import result_html

        return result_html(self._ensemble)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each run and time: `run`, `t`, the columns, and `date` if the model has dates. Needs pandas."""
        return frames.runs_frame(self._ensemble)

    def to_xarray(self) -> "xarray.Dataset":
        """One array for each variable, over `run`, `t` and its indices. Needs xarray."""
        return frames.to_dataset(self._ensemble)

    def summary(self, level: float = 0.95) -> "pandas.DataFrame":
        """Statistics over the runs, one row for each time and column. Needs pandas.

        The columns are `t, variable, mean, sd, ci_low, ci_high, q025, q25, q50, q75, q975`.
        The interval is Student's, for the mean, at `level`.
        """
        return frames.summary_frame(self._ensemble, level)

    def plot(self, vars: Sequence[str] | None = None) -> "Figure":
        """A figure of the named families and members; by default the observables, or else the compartments and vars.

        It shows the mean and the central 95% of the runs, or the paths of up to 10 runs.
        """
        from epidsl.results.plot import draw

        return draw(self._ensemble, None if vars is None else select(self._ensemble.variables, vars))


def ensemble_of(result: Result) -> Ensemble:
    """The way in for the package's own code, which keeps the public class small."""
    return result._ensemble


def _read_only(array: NDArray) -> NDArray:
    view = array.view()
    view.flags.writeable = False
    return view
