"""What a model says of the estimated params beforehand: priors and ranges, their own and those of what follows them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epidsl.distributions import numeric
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.inference.observations import refusal
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Member
from epidsl.model.network import Network
from epidsl.model.parameters import Key, ParameterProgram
from epidsl.model.spec import Family
from epidsl.syntax.spelling import member_name


def program_of(network: Network, estimated: Sequence[Key]) -> ParameterProgram:
    return ParameterProgram(network.constants, {key: position for position, key in enumerate(estimated)})


class Declared:
    """What is declared of one member of a param, as registers of a program of the estimated params."""

    def __init__(self, parameters: ParameterProgram, family: Family, member: Member) -> None:
        self.family, self.key, self._parameters = family, (family.name, member), parameters
        self._binding: Binding = dict(zip(family.repeat.indices, member, strict=True))
        self.value = parameters.member(self.key)
        ends = (family.limits.low, family.limits.high) if family.limits else ()
        self.ends = [parameters.lower(end.expr, self._binding) for end in ends]

    def prior_arguments(self) -> list[int]:
        prior = self.family.prior
        assert prior is not None
        law = prior.expr
        is_plain = law.copies == 1 and not any(isinstance(it, ex.Draw) for arg in law.operands for it in ex.walk(arg))
        if not is_plain or DISTRIBUTIONS[law.form].discrete:
            message = f"the prior of '{member_name(*self.key)}' has no density on the real numbers"
            raise refusal("E1222", message, prior.span, "write one law such as LogNormal, Gamma, Beta or Uniform")
        return [self._parameters.lower(part, self._binding) for part in law.arguments]


class Priors:
    """It is true if there are any, ranges aside."""

    def __init__(self, network: Network, estimated: Sequence[Key]) -> None:
        parameters = self._parameters = program_of(network, estimated)

        def follows(*registers: int) -> bool:
            return not all(map(parameters.program.is_literal, registers))

        self._priors, self._ranges = [], []
        for family in network.spec.of_kind("param"):
            for member in network.constants.members[family.name] if family.prior or family.limits else ():
                declared, prior = Declared(parameters, family, member), family.prior
                moves = follows(declared.value)
                # The prior of a param that is held fixed counts too, if it reads an estimated one.
                if prior and (moves or (parameters.is_read_by(prior.expr) and follows(*declared.prior_arguments()))):
                    self._priors.append((prior.expr.form, [declared.value, *declared.prior_arguments()]))
                if declared.ends and (follows(*declared.ends) or (moves and declared.key not in parameters.free)):
                    self._ranges.append([declared.value, *declared.ends])

    def __bool__(self) -> bool:
        return bool(self._priors)

    def log_density(self, values: np.ndarray) -> Any:
        """The last axis is that of the params. Outside a range it is minus infinity."""
        total: Any = 0
        for form, registers in self._priors:
            value, *arguments = self._parameters.at(registers, values)
            total = total + numeric.log_density(form, value, arguments)
        for registers in self._ranges:
            value, low, high = self._parameters.at(registers, values)
            total = np.where((value < low) | (value > high), -np.inf, total)
        return total
