"""What a probe has shown of each step, from the connection to a first surface."""

import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

from volfeed.adapters.context import Context
from volfeed.adapters.live.feed import Step
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings
from volfeed.daemon.doctor.probe import Probe
from volfeed.daemon.doctor.remedies import remedy_for
from volfeed.errors import FitError
from volfeed.filtering.screen import screen
from volfeed.market.instants import to_iso
from volfeed.market.quotes import Batch
from volfeed.monitors.monitored_engine import monitored_engine

Verdict = Literal["ok", "failed", "warning", "skipped"]

_CLOCK_SLACK = 3.0  # seconds: some venues tell only whole ones, and the way here takes time


class Finding(NamedTuple):
    step: str
    verdict: Verdict
    detail: str
    remedy: str = ""


def findings_of(probe: Probe, settings: Settings) -> list[Finding]:
    heard = probe.heard()
    parsed = parse_messages(heard.records, Context(settings.spec, probe.source.name))
    batches = defaultdict(list)
    for batch in (*parsed.batches, *heard.batches):
        batches[batch.underlying].append(batch)
    found = [*_connection(probe), _clock(probe, settings)]
    if probe.quoted_after is None:
        found.append(Finding("first surface", "skipped", "there are no quotes"))
    else:
        names = sorted({*batches, *probe.source.markets})
        found += [_surface(name, batches[name], settings) for name in names]
    if causes := [*heard.faults, *(fault.cause for fault in parsed.malformed)]:
        count = heard.faults.total() + len(parsed.malformed)
        found.append(
            Finding("messages", "warning", f"{count:,} were not used, such as: {causes[0]}")
        )
    return [
        own._replace(remedy=remedy_for(probe.source, own.step, own.detail))
        if own.verdict in ("failed", "warning")
        else own
        for own in found
    ]


def _connection(probe: Probe) -> Iterator[Finding]:
    """A failure is that of the first step that began and did not pass."""
    cause = "; ".join(filter(None, (*probe.problems, probe.error)))
    stuck = next((step for step, detail in probe.steps.items() if detail is None), None)
    whole = probe.quoted_after is not None or probe.steps.get("subscribe") is not None
    for step in get_args(Step):
        if (detail := probe.steps.get(step)) is not None:
            yield Finding(step, "ok", detail)
        elif step == stuck:
            yield Finding(step, "failed", cause or f"no end after {probe.elapsed:.0f} s")
        else:
            needless = whole and step not in probe.steps
            yield Finding(step, "skipped", "not needed" if needless else "not reached")
    if probe.quoted_after is not None:
        yield Finding("first quote", "ok", f"after {probe.quoted_after:.1f} s")
        if cause and not stuck:
            yield Finding("stream", "failed", cause)
    elif stuck:
        yield Finding("first quote", "skipped", "not reached")
    elif probe.opens is not None and not cause:
        yield Finding("first quote", "warning", f"the market is closed until {to_iso(probe.opens)}")
    else:
        yield Finding("first quote", "failed", cause or f"none within {probe.elapsed:.0f} s")


def _clock(probe: Probe, settings: Settings) -> Finding:
    offset, late = probe.offset, 0.0
    if offset is None:
        offset, late = probe.quote_offset, settings.filter.delay_of(probe.source.name)
    if offset is None:
        return Finding("clock offset", "skipped", "the venue has not told its time")
    whose = "the freshest quote" if probe.offset is None else "the venue's clock"
    detail = f"{whose} is {abs(offset):.3f} s {'ahead of' if offset > 0 else 'behind'} this host"
    if -_CLOCK_SLACK - late <= offset <= _CLOCK_SLACK:
        return Finding("clock offset", "ok", detail)
    usable = -settings.stale_seconds - late < offset < settings.filter.max_clock_ahead_seconds
    return Finding("clock offset", "warning" if usable else "failed", detail)


def _surface(name: str, batches: list[Batch], settings: Settings) -> Finding:
    if not batches:
        return Finding("first surface", "failed", f"{name}: no quote has come")
    own = settings.calibration(name).model_copy(update={"models": ()})
    monitored = monitored_engine(name, settings, own, None)
    for batch in batches:
        monitored = monitored.for_quotes(batch, settings)
        monitored.engine.apply(screen(batch, own.filter, time.time_ns()))
    try:
        monitored.engine.fit_surface()
    except FitError as error:
        return Finding("first surface", "failed", f"{name}: {error}")
    calibration = monitored.engine.calibration()
    surface, qualities = calibration.surface, [own.assess() for own in calibration.slices]
    two_sided = sum(own["two_sided"] for own in qualities)
    inside = sum(own["two_sided"] * (own["inside"] or 0.0) for own in qualities) / max(two_sided, 1)
    month = min(surface.expiries, key=lambda at: abs((at - surface.as_of).days - 30))
    detail = (
        f"{name}: {len(qualities)} expiries, {sum(own['quotes'] for own in qualities):,} quotes, "
        f"{inside:.1%} inside; {month:%Y-%m-%d} has a forward of {surface.forward(month):,.2f} and "
        f"a volatility of {surface.implied_vol(surface.forward(month), month):.1%}"
    )
    if calibration.status == "live":
        return Finding("first surface", "ok", detail)
    why = "; ".join(calibration.skipped.values())
    return Finding("first surface", "warning", f"{detail}; {calibration.status}: {why}")
