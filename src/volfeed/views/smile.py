"""One expiry: its smile against the market, and its density."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from volfeed.market.instants import from_iso, to_instant
from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_densities
from volfeed.pricing import black
from volfeed.pricing.families import FAMILIES
from volfeed.pricing.implied_vol import implied_sd
from volfeed.views.charts import Chart, Trace, axis, chart, error_bars, line, plain, points, steady
from volfeed.views.colours import BAD, BAND, BROKER, FIT, MARKET, SERIES
from volfeed.views.scene import Scene

_SHOWN = (-5.0, 3.0)  # standard deviations, at first


class Smile:
    """`expiry` is the listed one at these years, if there is one."""

    def __init__(self, scene: Scene, years: float, expiry: datetime | None) -> None:
        self._scene, self._surface, self._expiry = scene, scene.surface, expiry
        self._at: datetime | float = expiry or years
        self._years, self._root = years, math.sqrt(years)
        self._forward = self._surface.forward(self._at)
        self._sd = self._surface.implied_vol(self._forward, self._at) * self._root
        self._error_bar = self._surface.vol_error_bar(self._forward, self._at)
        self._book = self._options()
        low, high = self._forward * np.exp(np.clip(np.array(_SHOWN) * self._sd, -1.2, 0.9))
        sound = self._book["strike"][self._book["rejected"].isna()]
        if len(sound) > 4 and sound.min() < self._forward < sound.max():
            margin = 0.04 * (min(high, sound.max()) - max(low, sound.min()))
            low, high = max(low, sound.min() - margin), min(high, sound.max() + margin)
        self._range = low, high = np.maximum(steady(low, high), low / 2).tolist()
        self._strikes = np.linspace(low, high, 161)
        ends = [*self._book["strike"], low, high]
        outer = np.geomspace(min(ends), max(ends), 60)
        self._all = np.union1d(self._strikes, outer[(outer < low) | (outer > high)])

    def smile(self) -> Chart:
        strikes, at = self._all, self._at
        vols = self._surface.implied_vol(strikes, at)
        outside = self._surface.is_extrapolated(strikes, at)
        shown = self._surface.implied_vol(self._strikes, at)
        room = 0.08 * np.ptp(shown) + 0.005 + self._error_bar
        limits = steady(max(shown.min() - room, 0.0), shown.max() + room)
        edge = outside | np.append(outside[1:], False) | np.append(False, outside[:-1])
        hover = {"hovertemplate": "%{x:,.6~g}: %{y:.2%}"}
        traces = [
            *self._band(strikes, vols),
            line("fit", strikes, np.where(outside, np.nan, vols), FIT, **hover),
            line("extrapolated", strikes, np.where(edge, vols, np.nan), FIT, "dot", **hover),
            *self._market(relative=False),
            *self._brokers(),
            *self._rejected(limits),
            *(
                line(name, self._strikes, own, SERIES[1 + n % 6], "dash", **hover)
                | {"meta": {"model": name}}
                for n, (name, fit) in enumerate(self._scene.models.items())
                if (own := self._model_vols(name, fit)) is not None
            ),
        ]
        vol_axis = axis("implied volatility", ".1~%", range=limits)
        return self._chart("smile", "Smile", traces, self._note(), vol_axis, size="wide")

    def residuals(self) -> Chart:
        traces = self._market(relative=True)
        seen = self._book[self._book["strike"].between(self._range[0], self._range[1])]
        gaps = abs(seen[["bid_vol", "ask_vol"]].sub(seen["fit_vol"], axis=0)).max(axis=1).dropna()
        reach = steady(0.0, 100 * max(1.2 * gaps.quantile(0.9) if len(gaps) else 0.0, 0.001))[1]
        gap_axis = axis("vol points", range=[-reach, reach], zeroline=True, zerolinecolor=FIT)
        note = "A bar that crosses the line is priced inside its spread."
        return self._chart("residuals", "Market less fit", traces, note, gap_axis, showlegend=False)

    def density(self) -> Chart:
        strikes, sd = self._all, self._sd
        lognormal = normal_densities(np.log(strikes / self._forward) / sd + sd / 2)
        traces = [
            line("implied", strikes, self._surface.density(strikes, self._at), FIT)
            | {"fill": "tozeroy", "fillcolor": BAND},
            line("lognormal", strikes, lognormal / (strikes * sd), MARKET, "dot"),
        ]
        moments = self._surface.moments(self._at)
        note = f"Log return: skewness {moments['skewness']:.2f}, kurtosis {moments['kurtosis']:.1f}"
        height = axis("", showticklabels=False, rangemode="tozero")
        return self._chart("density", "Implied density", traces, note, height)

    def _chart(
        self, name: str, title: str, traces: list[Trace], note: str, y: dict[str, Any], **more: Any
    ) -> Chart:
        style = {"color": MARKET, "width": 1, "dash": "dot"}
        forward = {"type": "line", "x0": self._forward, "x1": self._forward, "line": style}
        forward |= {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
        x = axis("strike", ",~r", range=self._range)
        return chart(name, title, traces, note, xaxis=x, yaxis=y, shapes=[forward], **more)

    def _note(self) -> str:
        told = [f"Forward {self._forward:,.2f}", f"at the money {self._sd / self._root:.2%}"]
        if self._expiry:
            quality = self._surface.quality(self._expiry)
            if quality["inside"] is not None:
                inside = round(quality["inside"] * quality["two_sided"])
                told.append(f"{inside} of {quality['two_sided']} inside bid-ask")
            told.append(f"{quality['rejected']} rejected")
        return " · ".join(told)

    def _band(self, strikes: Floats, vols: Floats) -> list[Trace]:
        bar = self._surface.vol_error_bar(strikes, self._at)
        x, y = np.append(strikes, strikes[::-1]), np.append(vols + bar, (vols - bar)[::-1])
        look = {"fill": "toself", "fillcolor": BAND, "hoverinfo": "skip", "line": {"width": 0}}
        return [line(f"error band ±{self._error_bar:.2%}", x, y, FIT) | look]

    def _options(self) -> pd.DataFrame:
        """The expiry's quotes that are out of the money or rejected, in volatility.

        A price is read as its distance from the model's. That takes out whatever the model price
        has in it: the right to exercise early, and the level at which the quote was made.
        """
        names = ["strike", "rejected", "bid_vol", "ask_vol", "last_vol", "fit_vol"]
        book = self._scene.quotes
        if book is None or self._expiry is None:
            return pd.DataFrame(columns=names, dtype=float)
        book = book[(book["expiry"] == self._expiry) & book["kind"].isin(["call", "put"])]
        wanted = ((book["kind"] == "call") == (book["strike"] >= self._forward)) | (
            ~book["strike"].duplicated(keep=False)
        )
        priced = book[["bid", "ask", "last"]].notna().any(axis=1)
        book = book[(wanted | book["rejected"].notna()) & priced]
        strikes = book["strike"].to_numpy(float)
        x, vols = strikes / self._forward, self._surface.implied_vol(strikes, self._at)
        value, coin = black.time_value(x, vols * self._root), book["premium"] == "coin"
        unit = np.where(coin, 1.0, self._surface.discount(self._at) * self._forward)
        found = {"fit_vol": vols}
        for side in ("bid", "ask", "last"):
            own = value + (book[side] - book["model_price"]).to_numpy(float) / unit
            usable = (own > 0) & (own < np.minimum(x, 1))
            sds = implied_sd(x, np.where(usable, own, 1e-9 * np.minimum(x, 1)))
            found[f"{side}_vol"] = np.where(usable, sds / self._root, np.nan)
        return book.assign(**found)

    def _market(self, relative: bool) -> list[Trace]:
        book = self._book[self._book["rejected"].isna()]
        if not len(book):
            return []
        vols = book[["bid_vol", "ask_vol", "last_vol"]]
        vols = 100 * vols.sub(book["fit_vol"], axis=0) if relative else vols
        bid, ask, last = (vols[name] for name in vols)
        both, closes = bid.notna() & ask.notna(), book["bid"].isna() & book["ask"].isna()
        groups: list[tuple[str, Any, Any, Trace]] = [
            ("bid-ask", both, (bid + ask) / 2, {"size": 2 if relative else 3.5}),
            ("ask only", bid.isna(), ask, {"size": 5, "symbol": "triangle-down-open"}),
            ("bid only", ask.isna(), bid, {"size": 5, "symbol": "triangle-up-open"}),
            ("last", closes & bool(closes.all()), last, {"size": 5, "symbol": "circle-open"}),
        ]
        traces = []
        for name, chosen, y, marker in groups:
            if len(own := book[chosen & y.notna()]):
                text = [_told(row) for row in own.itertuples()]
                trace = points(name, own["strike"], y[own.index], marker | {"color": MARKET}, text)
                bars = {"error_y": error_bars((ask - bid)[own.index] / 2, MARKET, 1.1)}
                traces.append(trace | bars if name == "bid-ask" else trace)
        return traces

    def _rejected(self, limits: list[float]) -> list[Trace]:
        """One with no volatility, or a wild one, sits at the chart's edge."""
        book = self._book[self._book["rejected"].notna()]
        if not len(book):
            return []
        vols = book[["bid_vol", "ask_vol"]].mean(axis=1).fillna(book["last_vol"])
        dear = book[["bid", "ask"]].mean(axis=1).fillna(book["last"]) > book["model_price"]
        inset = 0.015 * (limits[1] - limits[0])
        y = vols.fillna(dear * 10.0).clip(limits[0] + inset, limits[1] - inset)
        text = [f"<b>rejected: {row.rejected}</b><br>{_told(row)}" for row in book.itertuples()]
        marker = {"symbol": "x-thin", "size": 7, "color": BAD, "line": {"color": BAD, "width": 1.6}}
        return [points("rejected", book["strike"], y, marker, text)]

    def _brokers(self) -> list[Trace]:
        """Each leg is drawn at the volatility that would give the structure its quoted price."""
        book, legs = self._scene.quotes, []
        if book is None or "legs" not in book:
            return []
        for row in book[book["kind"] == "structure"].to_dict("records"):
            own = [leg for leg in row["legs"] if leg["expiry"] == self._expiry]
            if not own or math.isnan(row["model_price"]):
                continue
            vega = sum(abs(leg["ratio"]) * self._vega(leg, row["premium"]) for leg in row["legs"])
            sides = np.array([row["bid"], row["ask"]], float)
            sides = (sides[np.isfinite(sides)] - row["model_price"]) / max(vega, 1e-12)
            told = (
                f"<b>{plain(row['code'] or 'structure')}</b> {plain(row['source'])}<br>"
                f"{_price(row['bid'])} / {_price(row['ask'])}, model {_price(row['model_price'])}"
                + (f"<br>rejected: {row['rejected']}" if pd.notna(row["rejected"]) else "")
            )
            colour = BAD if pd.notna(row["rejected"]) else BROKER
            for leg in own if len(sides) else ():
                vol = self._surface.implied_vol(leg["strike"], self._at)
                shift = math.copysign(1, leg["ratio"]) * sides.mean()
                legs.append((leg["strike"], vol + shift, np.ptp(sides) / 2, told, colour))
        if not legs:
            return []
        x, y, halves, text, colours = map(list, zip(*legs, strict=True))
        marker = {"symbol": "diamond", "size": 8, "color": colours}
        return [points("broker", x, y, marker, text, error_y=error_bars(halves, BROKER, 1.1))]

    def _vega(self, leg: Mapping[str, Any], premium: str) -> float:
        surface, at = self._surface, leg["expiry"]
        vega = float(surface.greeks(leg["strike"], at, leg["kind"])["vega"])
        return vega / (surface.forward(at) * surface.discount(at)) if premium == "coin" else vega

    def _model_vols(self, name: str, fit: Mapping[str, Any]) -> Floats | None:
        params = fit["params"]
        if FAMILIES[name].per_expiry:
            at = self._expiry and to_instant(self._expiry)
            own = (own["params"] for own in fit["expiries"] if from_iso(own["expiry"]) == at)
            if (params := next(own, None)) is None:
                return None
        x = self._strikes / self._forward
        value = FAMILIES[name].price(np.array([*params.values()], float), self._years, x)
        sds = implied_sd(x, np.clip(np.nan_to_num(value), 1e-9, np.minimum(x, 1) * 0.999))
        return np.where(value > 1e-8, sds / self._root, np.nan)


def _told(row: Any) -> str:
    source = f" · {plain(row.source)}" if pd.notna(row.source) else ""
    prices, vols = f"{_price(row.bid)} / {_price(row.ask)}", (row.bid_vol, row.ask_vol)
    if math.isnan(row.bid) and math.isnan(row.ask):
        prices, vols = f"last {_price(row.last)}", (row.last_vol,)  # type: ignore[assignment]
    in_vol = " / ".join("-" if math.isnan(vol) else f"{vol:.2%}" for vol in vols)
    return (
        f"{row.strike:,g} {row.kind}{source}<br>{prices}, model {_price(row.model_price)}<br>"
        f"{in_vol}, fit {row.fit_vol:.2%}"
    )


def _price(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:,.6g}"
