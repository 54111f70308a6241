// The overview of the underlyings, the sources, and the alerts.
"use strict";

const TONES = { live: "good", idle: "", closed: "", delayed: "warn", degraded: "warn", connecting: "warn" };
const MOST_ALERTS_SHOWN = 100;

const stateClass = (state) => `state ${TONES[state] ?? "bad"}`;
const isClosed = (summary) => summary?.status === "stale" && summary.session?.state === "closed";

function opening({ name, opens_at }) {
  const shown = { weekday: "short", day: "numeric", month: "short", timeZoneName: "short" };
  const at = new Date(opens_at).toLocaleString("en-GB", { ...shown, hour: "2-digit", minute: "2-digit" });
  return `${at}, when its ${name} session opens`;
}

// Rows are kept and rewritten in place, so that the keyboard's focus stays where it is.
function showOverview(summaries, openAlerts, chosen, choose) {
  const body = byId("overview").tBodies[0];
  const heads = [...byId("overview").tHead.rows[0].cells];
  const old = new Map([...body.rows].map((row) => [row.dataset.underlying, row]));
  summaries.forEach((summary, place) => {
    const name = summary.underlying;
    let row = old.get(name);
    old.delete(name);
    if (!row) {
      row = element("tr", "", ...heads.map((head) => element("td", head.className, element("span"))));
      row.dataset.underlying = name;
      row.cells[0].replaceChildren(element("button", "", name));
      row.addEventListener("click", () => choose(name));
    }
    if (body.rows[place] !== row) body.insertBefore(row, body.rows[place] ?? null);
    row.classList.toggle("chosen", name === chosen);
    row.cells[0].firstChild.setAttribute("aria-pressed", name === chosen);
    const alerts = openAlerts.filter((alert) => alert.underlying === name).length;
    const digits = summary.front.forward < 10 ? 4 : 2;
    const state = isClosed(summary) ? "closed" : summary.status;
    [
      [state, stateClass(state)],
      [duration(summary.age_seconds), state === "stale" ? "bad" : ""],
      [number(summary.spot, digits)],
      [number(summary.front.forward, digits)],
      [percent(summary.atm_30d_extrapolated ? null : summary.atm_30d, 2)],
      [percent(summary.inside, 2), (summary.inside ?? 1) < 0.9 ? "warn" : ""],
      [percent(summary.error, 2)],
      [number(summary.expiries)],
      [number(alerts), alerts ? "bad" : ""],
    ].forEach(([text, tone], column) => setText(row.cells[column + 1].firstChild, text, tone));
  });
  old.forEach((row) => row.remove());
  byId("nothing").hidden = summaries.length > 0;
}

function showSources(sources) {
  const items = Object.entries(sources).map(([name, { state, cause }]) =>
    element("li", stateClass(state), `${name}: ${state}${cause ? ` (${cause})` : ""}`),
  );
  byId("sources").replaceChildren(...items);
}

function showAlerts(alerts) {
  const order = (a, b) => a.state.localeCompare(b.state) || b.since.localeCompare(a.since);
  const cards = [...alerts].sort(order).slice(0, MOST_ALERTS_SHOWN).map(alertCard);
  const rest = alerts.length - cards.length;
  if (rest) cards.push(element("p", "empty", `and ${rest} more`));
  if (!alerts.length) cards.push(element("p", "empty card", "No alert is open."));
  byId("alerts").replaceChildren(...cards);
}

function alertCard(alert) {
  const ended = alert.resolved_at ? `, until ${instant(alert.resolved_at).slice(11)}` : "";
  const heading = element(
    "h2",
    "",
    element("span", alert.state === "firing" ? "state bad" : "state", alert.state),
    element("span", "", `${alert.underlying} ${alert.type}: ${alert.rule.replaceAll("_", " ")}`),
    element("span", "", `since ${instant(alert.since)}${ended}`),
  );
  const card = element("article", `card ${alert.state}`, heading);
  card.dataset.id = alert.id;
  if (!alert.legs) {
    card.append(element("p", "", alert.message));
    return card;
  }
  const facts = [
    alert.strikes ? `${alert.strikes.length} strikes` : `Strike ${number(alert.strike)}`,
    `edge ${number(+alert.edge.toPrecision(4))}`,
    alert.edge_money != null && `${number(alert.edge_money)} ${alert.currency ?? ""} a lot`,
    alert.size != null && `size ${number(alert.size)}`,
  ];
  const legs = alert.legs.map((leg) => [
    `${leg.side} ${number(leg.ratio)}`,
    leg.expiry?.slice(0, 10) ?? "",
    `${leg.strike == null ? "" : number(leg.strike)} ${leg.kind}`,
    number(leg.price),
    number(leg.size),
    duration(leg.age_seconds),
    leg.source ?? "",
  ]);
  const head = ["Leg", "Expiry", "Contract", "Price", "Size", "Age", "Source"];
  card.append(
    element("p", "", facts.filter(Boolean).join(" · ")),
    element("div", "scroll", tableOf([head, ...legs])),
  );
  return card;
}
