from volfeed.config.calibration import AnnealingSettings
from volfeed.market.instants import SECOND
from volfeed.parametric.annealing_schedule import Schedule


def test_the_annealing_schedule():
    schedule, calm, alert = Schedule(AnnealingSettings()), frozenset(), frozenset({"an id"})
    moments = [(0, 0.01, calm), (10, 0.02, calm), (21, 0.02, calm), (50, 0.02, alert)]
    moments += [(80, 0.02, alert), (351, 0.02, alert)]
    causes = [schedule.due(seconds * SECOND, *rest) for seconds, *rest in moments]
    assert causes == ["start", None, "error", "alert", None, "timer"]
