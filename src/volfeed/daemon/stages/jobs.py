"""What the calibrator asks of the annealer and the modeller, and what they answer."""

from dataclasses import dataclass

from volfeed.parametric.annealing import Contest
from volfeed.parametric.family_fit import Outcome, Round
from volfeed.parametric.heston_objective import HestonProblem
from volfeed.store.serialisation import Codec
from volfeed.surface.calibration import ModelFit


@dataclass(frozen=True)
class Search:
    thinned: HestonProblem
    whole: HestonProblem
    incumbent: ModelFit
    seed: int
    awaited: bool  # by a replay


SearchResult = Contest | tuple[()]  # empty if the search failed

SEARCH = Codec[Search]("a search", Search)
SEARCH_RESULT = Codec[SearchResult]("a search's result", SearchResult)
ROUND = Codec[Round]("a round of fits", Round)
ROUND_RESULT = Codec[Outcome]("a round's result", Outcome)
