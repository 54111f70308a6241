"""Fitting all expiries in calendar order, redoing only what changed."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from volfeed.errors import FitError
from volfeed.fitting.smile.expiry_fit import Brief, Evidence, ExpiryFit, fit_run, unfitted
from volfeed.fitting.smile.outcomes import may_be_lumpy, outcomes_of
from volfeed.fitting.smile.quadratic_programme import CALENDAR_TOLERANCE
from volfeed.fitting.smile.wing_repair import repair
from volfeed.market.instants import YEAR
from volfeed.pricing.components import diffused
from volfeed.pricing.mixture import Mixture, lognormal
from volfeed.surface.term_structure import TermStructure
from volfeed.surface.vol_clock import VolClock

# Between expiries, variance grows everywhere by at least this share of its at-the-money rate.
# It keeps local volatility positive.
_LEAST_GROWTH = 0.02
_LONGEST_RUN = 6
_LONG_CHAIN = 50
_MISSED = 0.03  # the share of its quotes that a fit in lumps may miss


def fit_surface(
    evidence: Sequence[Evidence],
    clock: VolClock,
    kept: Mapping[int, ExpiryFit],
    renewed: Callable[[int], Evidence],
    ordered: bool,
) -> dict[int, ExpiryFit]:
    """Those `kept` are in order among themselves, and stay unless a new neighbour needs them to
    give way. A repair keeps their `evidence`. That is old, so a solve takes the `renewed`.

    Expiries that are not `ordered` only lend each other a shape, where one is thin.
    """
    fitter = _Fitter(clock.now, renewed, ordered)
    fits = [None if (fit := kept.get(own.expiry)) and fit.interpolated else fit for own in evidence]
    cleared = {later.expiry: kept.get(own.expiry) for own, later in pairwise(evidence)}
    for j, (fit, own) in enumerate(zip(fits, evidence, strict=True)):
        before = fitter.fits[-1] if fitter.fits else None
        if fit is None or (fit.missed and fit.pressed and not all(fits[max(j - 1, 0) : j + 2])):
            fitter.fit(renewed(own.expiry))
        elif before is None or not ordered or before is cleared[own.expiry]:
            fitter.fits.append(fit)
        elif above := fitter.above(fit, before.mixture):
            fitter.fits.append(above)
        else:
            fitter.fit(renewed(own.expiry))
    if not fitter.fits:
        raise FitError("no expiry could be fitted free of arbitrage")

    found = {fit.evidence.expiry: fit for fit in fitter.fits}
    if len(found) < len(evidence):
        laws = TermStructure([*found], [fit.mixture for fit in fitter.fits], clock)
        for expiry in {own.expiry for own in evidence} - found.keys():
            found[expiry] = unfitted(renewed(expiry), laws.mixture_at((expiry - clock.now) / YEAR))
    return dict(sorted(found.items()))


class _Fitter:
    """The fits so far, earliest first."""

    def __init__(self, now: int, renewed: Callable[[int], Evidence], ordered: bool) -> None:
        self.now, self._renewed, self._ordered = now, renewed, ordered
        self.fits: list[ExpiryFit] = []
        self._outcomes: dict[int, Mixture] = {}

    def floor(self, back: int = 0) -> Mixture | None:
        return self.fits[-1 - back].mixture if self._ordered and len(self.fits) > back else None

    def above(self, fit: ExpiryFit, floor: Mixture) -> ExpiryFit | None:
        """The fit, with its far wings raised if need be. None if that is not enough."""
        law, sd = fit.mixture.table.copy(), fit.mixture.atm_sd
        below = diffused(floor.table, self._margin(fit.evidence.expiry, sd, self.fits) / 8)
        ordered, changed = repair(law, below, sd, CALENDAR_TOLERANCE)
        if not ordered:
            return None
        return fit._replace(mixture=Mixture(law)) if changed else fit

    def fit(self, evidence: Evidence) -> None:
        """Add an expiry. If the earlier ones keep it from its quotes, fit them again with it."""
        brief = self._brief(evidence, self.fits)
        brief, run = self._in_lumps(brief) or (brief, self._run([brief]))
        if run is None:
            return
        self.fits += run
        # A miss or two in the wing of a long chain is not worth fitting its neighbours again.
        slack = 0 if brief.structures else min(evidence.two_sided // _LONG_CHAIN, 2)
        if run[0].missed <= slack or len(self.fits) == 1 or not self._ordered:
            return
        unavoidable = 0
        if not any(len(quote.legs) > 1 for quote in brief.structures):
            free = fit_run([brief], None, {}) if run[0].pressed else None
            if free is None or free[0].missed + slack >= run[0].missed:
                return
            unavoidable = free[0].missed
        self._share_the_conflict([brief], run[0].missed - unavoidable)

    def _in_lumps(self, brief: Brief) -> tuple[Brief, list[ExpiryFit]] | None:
        """Fit with two modes or a spike, if the quotes suggest them and are then held."""
        evidence = brief.evidence
        if not may_be_lumpy(evidence.bands):
            return None
        bands = evidence.bands.copy()
        bands["distrust"], bands["arbitrage"] = 0.0, False
        evidence = evidence._replace(bands=bands, suspect=bands["spiked"].copy())
        if outcomes := outcomes_of(bands, evidence.suspect, evidence.sd):
            self._outcomes[evidence.expiry] = outcomes
            run = self._run([lumpy := self._brief(evidence, self.fits)])
            if run and run[0].missed + run[0].far.sum() <= _MISSED * len(bands):
                return lumpy, run
            del self._outcomes[evidence.expiry]
        return None

    def _share_the_conflict(self, briefs: list[Brief], excess: int) -> None:
        for size in range(2, min(_LONGEST_RUN, len(self.fits)) + 1):
            earlier = self._renewed(self.fits[-size].evidence.expiry)
            briefs.insert(0, self._brief(earlier, self.fits[:-size]))
            run = self._run(briefs, size)
            if run is None:
                return
            gain = sum(fit.missed for fit in self.fits[-size:]) - sum(fit.missed for fit in run)
            if gain > 0:
                self.fits[-size:] = run
                excess -= gain
            coupled = any(len(quote.legs) > 1 for brief in briefs for quote in brief.structures)
            # What one more neighbour hardly helps is true arbitrage, which no run can fit.
            if excess <= 0 or (2 * gain < excess and not coupled):
                return

    def _run(self, briefs: Sequence[Brief], back: int = 0) -> list[ExpiryFit] | None:
        """Fit these expiries above all the fits so far but the last `back`."""
        linked = self.fits[: len(self.fits) - back] if any(own.structures for own in briefs) else []
        fixed = {fit.evidence.expiry: fit.mixture for fit in linked}
        return fit_run(briefs, self.floor(back), fixed)

    def _brief(self, evidence: Evidence, before: Sequence[ExpiryFit]) -> Brief:
        sd = evidence.sd
        structures = evidence.structures
        if structures:
            known = {fit.evidence.expiry for fit in before} | {evidence.expiry}
            structures = [quote for quote in structures if known.issuperset(quote.legs)]
        if structures and (before or evidence.two_sided):
            expected = {fit.evidence.expiry: fit.mixture for fit in before}
            like = self.floor() or lognormal(sd)
            expected[evidence.expiry] = like.scaled(sd / like.atm_sd)
            structures = [quote for quote in structures if quote.is_plausible(expected)]
        outcomes = self._outcomes.get(evidence.expiry)
        # A jump's variance comes all at once, so only what is left of it need grow.
        margin = self._margin(evidence.expiry, outcomes.widths.min() if outcomes else sd, before)
        return Brief(evidence, margin, structures, outcomes)

    def _margin(self, expiry: int, sd: float, before: Sequence[ExpiryFit]) -> float:
        since = before[-1].evidence.expiry if before else self.now
        return _LEAST_GROWTH * sd**2 * (expiry - since) / (expiry - self.now)
