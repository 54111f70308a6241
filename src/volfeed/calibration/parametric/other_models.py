"""One round of the models beside Heston. It can be done here, or sent to another process."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from volfeed.calibration.document import model_fit
from volfeed.calibration.engine import Engine
from volfeed.calibration.parametric.family_fit import Smile, Tie, assessed, fit_family, smiles_of
from volfeed.calibration.parametric.heston_fit import ModelFit
from volfeed.errors import FitError

Outcome = tuple[dict[str, ModelFit], dict[str, str]]  # the fits, and why others failed


@dataclass(frozen=True)
class Round:
    names: list[str]
    smiles: list[Smile]
    last: dict[str, ModelFit]
    tie: Tie | None
    seed: int | None  # to anneal

    @classmethod
    def of(cls, engine: Engine, seed: int | None = None) -> Self:
        settings, history, tie = engine.settings, engine.history, None
        if history and engine.latest:
            curve = engine.latest.curve
            carry = math.log(curve.forward(1.0) / curve.forward(1e-6))
            tie = Tie(settings.history.penalty, carry, history.mean, history.volatility**2)
        smiles = smiles_of(engine.fits, engine.book.now, settings.heston)
        return cls(settings.side_models, smiles, engine.side_fits, tie, seed)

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

    def to_json(self) -> dict[str, Any]:
        smiles = [[*smile[:3], *(column.tolist() for column in smile[3:])] for smile in self.smiles]
        last = {name: asdict(fit) for name, fit in self.last.items()}
        return {
            "names": self.names,
            "smiles": smiles,
            "last": last,
            "tie": self.tie,
            "seed": self.seed,
        }

    @classmethod
    def from_json(cls, table: Mapping[str, Any]) -> Self:
        return cls(
            table["names"],
            [Smile._make([*own[:3], *map(np.array, own[3:])]) for own in table["smiles"]],
            {name: model_fit(fit) for name, fit in table["last"].items()},
            table["tie"] and Tie(*table["tie"]),
            table["seed"],
        )
