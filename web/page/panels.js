// The figures, lists and tables around the map.

import { fill, find, html, meter, prose, table } from "./dom.js";
import { bits, clock, count, load, loadClass, short, span } from "./format.js";

/** @import { State, Talker } from "./types" */

/** A router may have thousands of VLANs. */
const MOST_ROWS = 200;

/** @param {number[]} numbers */
function sum(numbers) {
  return numbers.reduce((all, number) => all + number, 0);
}

/** @param {State} state */
function tiles({ rates, neighbors }) {
  const total = (/** @type {"received" | "received_bytes" | "sent_bytes" | "dropped"} */ field) =>
    sum(rates.interfaces.map((it) => it[field]));
  const adjacent = neighbors.filter((neighbor) => neighbor.state === "Full").length;
  const figures = [
    ["Traffic in", bits(total("received_bytes"))],
    ["Traffic out", bits(total("sent_bytes"))],
    ["Packets in", short(total("received"), "pps")],
    ["Dropped", short(total("dropped"), "pps")],
    ["Adjacencies", `${adjacent} of ${neighbors.length}`],
    ["Routes", (rates.routes.rib + (rates.ipv6_routes?.rib ?? 0)).toLocaleString("en")],
  ];
  fill(
    "tiles",
    ...figures.map(([name, text = ""]) => {
      const [figure, ...unit] = text.split(" ");
      return html("div", "card", html("dt", "", name), html("dd", "", figure, html("small", "", ` ${unit.join(" ")}`)));
    }),
  );
}

/** @param {State} state */
function problems({ problems }) {
  find("problems-card", HTMLElement).hidden = problems.length === 0;
  fill(
    "problems",
    ...problems.map(({ is_minor, place, text, remedy }) =>
      html(
        "li",
        `verdict ${is_minor ? "warn" : "bad"}`,
        html("p", "", html("b", "", `${place}: `), ...prose(text)),
        html("p", "aside", ...prose(remedy)),
      ),
    ),
  );
}

/** @param {State} state */
function reasons({ rates }) {
  /** @type {Map<string, number>} */
  const all = new Map();
  for (const [reason, rate] of rates.ports.flatMap((port) => Object.entries(port.dropped)))
    all.set(reason, (all.get(reason) ?? 0) + rate);
  fill(
    "reasons",
    [...all]
      .sort((a, b) => b[1] - a[1])
      .slice(0, 3)
      .map(([reason, rate]) => `${reason} ${short(rate)}/s`)
      .join(" · "),
  );
}

/** @param {State} state */
function talkers({ talkers }) {
  const row = (/** @type {Talker} */ it) =>
    html(
      "li",
      "talker",
      html("span", "", it.name),
      html("span", "number", short(it.bits_per_second, "bit/s")),
      meter(it.share),
    );
  const list = (/** @type {string} */ title, /** @type {Talker[]} */ all) =>
    html("div", "", html("h3", "", title), html("ol", "", ...all.map(row)));
  fill(
    "sampling",
    talkers.samples > 0 && `estimated from ${count(talkers.samples, "sample")}, of one packet in ${talkers.sampling}`,
  );
  if (talkers.samples === 0) fill("talkers", html("p", "empty", "No packet has been sampled in the last two seconds."));
  else
    fill(
      "talkers",
      list("Sources", talkers.sources),
      list("Destinations", talkers.destinations),
      list("Source ports", talkers.source_ports),
      list("Destination ports", talkers.destination_ports),
    );
}

/** @param {State} state */
function interfaces({ rates, interfaces }) {
  const views = new Map(interfaces.toReversed().map((view) => [view.name, view]));
  const busiest =
    rates.interfaces.length > MOST_ROWS
      ? rates.interfaces.toSorted((a, b) => b.received_bytes + b.sent_bytes - a.received_bytes - a.sent_bytes)
      : rates.interfaces;
  const rows = busiest
    .slice(0, MOST_ROWS)
    .map((it) => [
      html("span", "", it.name, html("small", "", views.get(it.name)?.description ?? views.get(it.name)?.address)),
      html("span", `pill ${it.up ? "good" : "bad"}`, it.up ? "Up" : "Down"),
      views.get(it.name)?.engine ?? "kernel",
      bits(it.received_bytes),
      bits(it.sent_bytes),
      it.speed !== null && html("span", "", `${(load(it) * 100).toFixed(1)}%`, meter(load(it), loadClass(it))),
    ]);
  fill("interfaces", table(["Interface", "Link", "Engine", "In#", "Out#", "Load#"], rows, "There is no interface."));
}

/** @param {State} state @param {(routerId: string) => string} nameOf */
function neighbors({ neighbors }, nameOf) {
  const rows = neighbors
    .slice(0, MOST_ROWS)
    .map((it) => [
      html("span", "", nameOf(it.router_id), html("small", "", it.address)),
      it.interface,
      it.area,
      html(
        "span",
        `pill ${["Full", "2-Way"].includes(it.state) ? "good" : it.state === "Down" ? "bad" : "warn"}`,
        it.state,
      ),
      it.bfd ?? "–",
      it.seconds_in_state !== null && span(it.seconds_in_state),
    ]);
  fill("neighbors", table(["Router", "Interface", "Area", "State", "BFD", "For#"], rows, "No router has been heard."));
}

/** @param {State} state */
function filters({ filters }) {
  const rows = filters.flatMap((filter) =>
    filter.rules
      .filter((rule) => rule.rule !== "malformed" || rule.hits > 0)
      .map((rule) => [
        html("span", "", `${filter.name} · ${rule.name ?? rule.rule}`, html("small", "", rule.matches)),
        html(
          "span",
          `pill ${rule.police ? "warn" : rule.action === "permit" ? "good" : "bad"}`,
          rule.police ?? rule.action,
        ),
        short(rule.hits),
        short(rule.hits_bytes, "B"),
        rule.policed !== null && short(rule.policed),
      ]),
  );
  fill(
    "filters",
    table(["Rule", "Action", "Hits#", "Bytes#", "Policed#"], rows.slice(0, MOST_ROWS), "No interface has a filter."),
  );
}

/** @param {State} state */
function events({ events }) {
  const rows = events.map(({ time, is_bad, text }) => [
    clock(time),
    html("span", is_bad ? "event bad" : "event", text),
  ]);
  fill("events", table(["Time", "Event"], rows, "Nothing has happened yet."));
}

/** @param {State} state @param {(routerId: string) => string} nameOf */
export function showPanels(state, nameOf) {
  for (const panel of [tiles, problems, reasons, talkers, interfaces, neighbors, filters, events]) panel(state, nameOf);
}
