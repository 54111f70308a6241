"""Along the expiries: the term structure, and the forward with what carries it."""

import math
from typing import Any

import numpy as np

from volfeed.views.charts import Chart, Trace, axis, chart, error_bars, line, plain, time_axis
from volfeed.views.colours import FIT, MARKET, SERIES
from volfeed.views.scene import Scene

_QUARTER_DELTA = 0.6744897501960817  # the normal quantile of 0.75


def term_structure(scene: Scene) -> Chart:
    surface, rows = scene.surface, []
    for expiry in surface.expiries:
        forward, root = surface.forward(expiry), math.sqrt(scene.years(expiry))
        vols = np.full(3, surface.implied_vol(forward, expiry))
        for _ in range(4):
            sd = vols * root
            log_x = sd * (sd / 2 + np.array([-1, 0, 1]) * _QUARTER_DELTA) * [1, 0, 1]
            vols = surface.implied_vol(forward * np.exp(log_x), expiry)
        rows.append([*vols, surface.quality(expiry)["vol_error_bar"]])
    put, atm, call, bars = np.array(rows).T
    last = scene.years(surface.expiries[-1])
    beyond = np.linspace(last, min(1.5 * last, last + 1), 8).tolist()
    further = [surface.implied_vol(surface.forward(years), years) for years in beyond]
    doubts = [surface.vol_error_bar(surface.forward(years), years) for years in beyond]
    traces = [
        _by_expiry(scene, "25-delta put", put, SERIES[2], ".2%"),
        _by_expiry(scene, "at the money", atm, FIT, ".2%") | {"error_y": error_bars(bars, FIT, 1)},
        _by_expiry(scene, "25-delta call", call, SERIES[1], ".2%"),
        line("extrapolated", np.sqrt(beyond), further, FIT, "dot", hovertemplate="%{y:.2%}")
        | {"error_y": error_bars(doubts, FIT, 1)},
        *_events(scene),
    ]
    return _chart(scene, "term_structure", "Term structure", traces, "", "wide", ".1~%")


def _events(scene: Scene) -> list[Trace]:
    """Each is marked on the curve that leaves them out."""
    surface = scene.surface
    events = [own for own in surface.events if surface.as_of < own["time"] < surface.expiries[-1]]
    if not events:
        return []
    steady = [surface.ex_event_vol(expiry) for expiry in surface.expiries]
    times, texts = [scene.years(own["time"]) for own in events], []
    for own in events:
        move = "" if own["implied_move"] is None else f" ±{own['implied_move']:.1%}"
        when = " to ".join(map(scene.label, own["between"] or [own["time"]]))
        texts.append((f"{plain(own['name'] or 'found')}{move}", when))
    marks = {
        "mode": "markers+text",
        "marker": {"symbol": "diamond", "size": 9, "color": SERIES[3]},
        "text": [text for text, _ in texts],
        "textposition": "bottom right",
        "customdata": [when for _, when in texts],
        "hovertemplate": "%{text}<br>%{customdata}",
    }
    return [
        _by_expiry(scene, "without events", steady, SERIES[3], ".2%"),
        line("events", np.sqrt(times), [*map(surface.ex_event_vol, times)], SERIES[3]) | marks,
    ]


def forward_curve(scene: Scene) -> Chart:
    surface = scene.surface
    forwards = [surface.forward(expiry) for expiry in surface.expiries]
    traces = [_by_expiry(scene, "forward", forwards, FIT, ",.2f")]
    if surface.spot:
        marker = {"mode": "markers", "hovertemplate": "%{y:,.2f}", "marker": {"color": MARKET}}
        traces.append(line("spot", [0.0], [surface.spot], MARKET) | marker)
    return _chart(scene, "forward", "Forward", traces, "", "small", ",~r")


def dividend_curve(scene: Scene) -> Chart:
    """With no spot, the first expiry stands in for it."""
    surface = scene.surface
    worth = np.array([surface.forward(at) * surface.discount(at) for at in surface.expiries])
    traces = [_by_expiry(scene, "dividends", (surface.spot or worth[0]) - worth, SERIES[1], ",.2f")]
    note = f"Present value, from {'now' if surface.spot else 'the first expiry'}"
    return _chart(scene, "dividends", "Implied dividends", traces, note, "small", ",~r")


def rate_curve(scene: Scene) -> Chart:
    surface = scene.surface
    rates = np.array([-math.log(surface.discount(at)) / scene.years(at) for at in surface.expiries])
    traces = [_by_expiry(scene, "rate", rates, SERIES[3], ".2%")]
    drawn = _chart(scene, "rates", "Discount rate", traces, "Continuous", "small", ".2~%")
    drawn["figure"]["layout"]["yaxis"]["range"] = [rates.min() - 0.005, rates.max() + 0.005]
    return drawn


def _by_expiry(scene: Scene, name: str, values: Any, colour: str, form: str) -> Trace:
    expiries = scene.surface.expiries
    return line(name, np.sqrt([scene.years(at) for at in expiries]), values, colour) | {
        "mode": "lines+markers",
        "marker": {"size": 4},
        "text": [scene.label(at) for at in expiries],
        "hovertemplate": f"%{{text}}<br>%{{y:{form}}}",
    }


def _chart(
    scene: Scene, name: str, title: str, traces: list[Trace], note: str, size: str, form: str
) -> Chart:
    x = time_axis(scene.years(scene.surface.expiries[-1]))
    return chart(name, title, traces, note, size, xaxis=x, yaxis=axis("", form))
