"""Events in the term structure: finding them, and measuring each."""

import math
from collections.abc import Sequence

import numpy as np

from volfeed.fitting.term.forward_variance import ForwardVariance, Spans
from volfeed.numerics.arrays import Floats, Ints
from volfeed.surface.vol_clock import Event

# A stretch holds an event if its log forward variance is above its neighbours' by so much, and by
# so many standard deviations. One that was found before needs less, so that it does not flicker.
_FOUND, _KEPT = (0.35, 3.0), (0.15, 1.0)
_LONGEST = 50 / 365  # a longer stretch holds events as a matter of course
_MISPRICED = 4.0  # standard deviations below the neighbours
_LIKENESS = 0.35  # how far the variances of two events of one name differ, as a share


def find(model: ForwardVariance, rises: Floats, suspects: set[int]) -> list[int]:
    """The stretches that hold an event. They are left out of the model, with any mispriced ones.

    `rises` are of the total variance. `suspects` held an event the last time.
    """
    found: list[int] = []
    lengths, count = model.spans.ends - model.spans.starts, len(rises)
    least, sure = limits = np.repeat([_FOUND], count, axis=0).T
    limits[:, [*suspects]] = np.array(_KEPT)[:, None]
    if count > 2 and 0 not in suspects:  # after a crash the curve falls most steeply at its front
        least[0] += 2 * max(model.logs[1] - model.logs[2], 0.0)
    while np.count_nonzero(model.used) > 2:
        gaps, errors = model.surprises()
        scores = np.where(gaps > 0, gaps / errors / sure, -gaps / errors / _MISPRICED)
        scores *= (gaps < 0) | ((gaps > least) & (lengths < _LONGEST))
        if scores[j := int(scores.argmax())] < 1:
            break
        model.leave_out(j)
        if gaps[j] > 0:
            found.append(j)
    if not found:
        return []
    # A mispriced expiry takes from one stretch what it gives to the next.
    excess = -rises * np.expm1(model.expected(model.spans) - model.logs)
    lacking = np.minimum(np.concatenate([[0.0], excess, [0.0]]), 0.0)
    return [j for j in found if excess[j] > -2 * (lacking[j] + lacking[j + 2])]


def measure(
    events: Sequence[Event], places: Ints, model: ForwardVariance, rises: Floats, noise: Floats
) -> list[Event]:
    """Each is the variance that its stretch has beyond the model's, shared with any others there.

    Events of one name inform each other: that steadies far ones, and sizes those past the quotes.
    """
    inside = np.unique(places[places < len(rises)])
    spans = Spans(model.spans.starts[inside], model.spans.ends[inside])
    usual = rises[inside] * np.exp(model.expected(spans) - model.logs[inside])
    errors = np.sqrt(model.doubt(spans).diagonal() * usual**2 + (noise * rises**2)[inside])
    shown = np.array([np.maximum(rises[inside] - usual, 0.0), errors])
    sizes = dict(
        zip(inside.tolist(), (shown / np.bincount(places)[inside]).T.tolist(), strict=True)
    )
    own = [
        event._replace(variance=size[0], error=size[1]) if (size := sizes.get(j)) else event
        for event, j in zip(events, places.tolist(), strict=True)
    ]
    best: dict[str | None, Event] = {}
    for event in own:
        if event.name and event.error < best.get(event.name, event._replace(error=math.inf)).error:
            best[event.name] = event
    return [_informed(event, best.get(event.name, event)) for event in own]


def _informed(event: Event, best: Event) -> Event:
    if event is best:
        return event
    error = math.hypot(best.error, _LIKENESS * best.variance)
    if math.isnan(event.variance):
        return event._replace(variance=best.variance, error=error)
    trust = error**2 / (error**2 + event.error**2)
    variance = best.variance + trust * (event.variance - best.variance)
    return event._replace(variance=variance, error=event.error * math.sqrt(trust))
