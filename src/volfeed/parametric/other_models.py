"""One round of the models beside Heston. It can be done here, or sent to another process."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from volfeed.errors import FitError
from volfeed.parametric.family_fit import Smile, assessed, fit_family
from volfeed.parametric.history_penalty import Tie
from volfeed.surface.calibration import ModelFit

Outcome = tuple[dict[str, ModelFit], dict[str, str]]  # the fits, and why others failed


@dataclass(frozen=True)
class Round:
    names: list[str]
    smiles: list[Smile]
    last: dict[str, ModelFit]
    tie: Tie | None
    seed: int | None  # to anneal

    def run(self, clock: Callable[[], float]) -> Outcome:
        """A model that fails takes no other with it."""
        fits, faults = {}, {}
        for name in self.names:
            started = clock()
            try:
                fit = fit_family(name, self.smiles, self.last.get(name), self.tie, self.seed)
                fits[name] = replace(fit, seconds=clock() - started)
            except (FitError, ArithmeticError, ValueError) as error:
                faults[name] = str(error)
        return fits, faults

    def heston_inside(self, fit: ModelFit) -> ModelFit:
        return (
            replace(fit, inside=assessed("heston", self.smiles, fit).inside) if self.smiles else fit
        )
