"""What a model says of the estimated params beforehand: priors and ranges, their own and those of what follows them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidsl.fit import densities
from epidsl.fit.formulas import Formulas, Key
from epidsl.fit.observations import refusal
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Member
from epidsl.model.network import Network
from epidsl.model.rebind_reach import followers, mentions
from epidsl.model.spec import Family
from epidsl.syntax.spelling import member_name


class Declared:
    """One member of a param, with the params in `given` at other values than the model's."""

    def __init__(self, formulas: Formulas, family: Family, member: Member) -> None:
        self.family, self.key, self._formulas = family, (family.name, member), formulas
        self._binding: Binding = dict(zip(family.repeat.indices, member, strict=True))

    def value(self, given: Mapping[Key, Any]) -> Any:
        return self._formulas.member(self.key, given)

    def ends(self, given: Mapping[Key, Any]) -> list[Any]:
        if not (limits := self.family.limits):
            return [-np.inf, np.inf]
        return [self._formulas.value(end, self._binding, given) for end in (limits.low, limits.high)]

    def prior_arguments(self, given: Mapping[Key, Any]) -> list[Any]:
        prior = self.family.prior
        assert prior is not None
        law = prior.expr
        is_plain = law.copies == 1 and not any(isinstance(it, ex.Draw) for arg in law.operands for it in ex.walk(arg))
        if not (is_plain and densities.has_density(law.form)) or densities.is_count(law.form):
            message = f"the prior of '{member_name(*self.key)}' has no density on the real numbers"
            raise refusal("E1222", message, prior.span, "write one law such as LogNormal, Gamma, Beta or Uniform")
        return [self._formulas.value(replace(prior, expr=part), self._binding, given) for part in law.arguments]


class Priors:
    """It is true if there are any, ranges aside."""

    def __init__(self, network: Network, estimated: Sequence[Key]) -> None:
        self._estimated, formulas = estimated, Formulas(network.constants)
        # Whatever follows an estimated param comes out as an array.
        given = dict.fromkeys(estimated, np.ones(2))
        changed = followers(network.constants, {name for name, _ in estimated})
        self._with_priors, self._with_ranges = [], []
        for family in network.spec.of_kind("param"):
            for member in network.constants.members[family.name] if family.prior or family.limits else ():
                it = Declared(formulas, family, member)
                moves = np.ndim(it.value(given)) > 0
                if family.prior and (moves or _reads_estimates(it, changed, given)):
                    self._with_priors.append((it, family.prior.expr.form))
                if family.limits and (any(map(np.ndim, it.ends(given))) or (moves and it.key not in given)):
                    self._with_ranges.append(it)

    def __bool__(self) -> bool:
        return bool(self._with_priors)

    def log_density(self, values: np.ndarray) -> Any:
        """The last axis is that of the params. Outside a range it is minus infinity."""
        given = {key: values[..., place] for place, key in enumerate(self._estimated)}
        total: Any = sum(
            densities.log_density(form, it.value(given), it.prior_arguments(given)) for it, form in self._with_priors
        )
        for it in self._with_ranges:
            (low, high), value = it.ends(given), it.value(given)
            total = np.where((value < low) | (value > high), -np.inf, total)
        return total


def _reads_estimates(it: Declared, changed: set[str], given: Mapping[Key, Any]) -> bool:
    """Whether the prior of a param that is held fixed reads an estimated one."""
    prior = it.family.prior
    assert prior is not None
    return mentions(prior.expr, changed) and any(map(np.ndim, it.prior_arguments(given)))
