// Wires the page together, and keeps it up to date.

import { ask } from "./api.js";
import { Chart } from "./charts.js";
import { fill, find, html, offer, prose } from "./dom.js";
import { count, label } from "./format.js";
import { Inspector } from "./inspector.js";
import { MapView } from "./map.js";
import { showPanels } from "./panels.js";

/** @import { NetworkMap, State } from "./types" */

const select = (/** @type {string} */ id) => find(id, HTMLSelectElement);
const [family, area, shownInterface, shownSpan] = [
  select("family"),
  select("area"),
  select("interface"),
  select("span"),
];
const view = new MapView((key) => inspector.select(key));
const inspector = new Inspector(view);
const charts = [
  new Chart("traffic", "bit/s", [
    [0, "in"],
    [1, "out"],
  ]),
  new Chart("drops", "pps", [[2, "dropped"]]),
];
/** @type {{ maps: NetworkMap[], version: number }} */
let known = { maps: [], version: -1 };

/** @param {NetworkMap} map */
function titleOf(map) {
  return [map.ipv6 ? "OSPFv3" : "OSPFv2", map.instance ?? (map.ipv6 ? "IPv6" : "IPv4")].join(" · ");
}

/** @param {string} routerId */
function nameOf(routerId) {
  return label(
    routerId,
    known.maps.map((map) => map.nodes[routerId]).find((node) => node?.name),
  );
}

/** @param {boolean} isAnother */
function showMap(isAnother) {
  offer(
    family,
    known.maps.map((map) => [titleOf(map), titleOf(map)]),
  );
  const map = known.maps.find((map) => titleOf(map) === family.value) ?? {
    ...view.map,
    nodes: {},
    links: {},
    note: "No interface runs OSPF.",
  };
  const areas = [...new Set(Object.values(map.links).map((link) => link.area))].sort();
  offer(area, [["", "All areas"], ...areas.map((id) => /** @type {[string, string]} */ ([id, `Area ${id}`]))]);
  family.hidden = area.hidden = known.maps.length === 0;
  view.show(map, area.value, isAnother);
  fill("routers", ...Object.keys(view.map.nodes).map((key) => new Option(key, nameOf(key))));
  fill("map-note", map.note);
  find("map-note", HTMLElement).hidden = !map.note;
  fill("name", nameOf(map.root) || "crowfly");
  fill("router-id", nameOf(map.root) !== map.root && map.root);
  document.title = [nameOf(map.root), "crowfly"].filter(Boolean).join(" · ");
}

/** @param {string} text @param {string} kind @param {string | null} absence */
function showStatus(text, kind, absence) {
  fill("status", text);
  find("status", HTMLElement).className = `pill ${kind}`;
  fill(
    "away",
    absence && html("b", "", `${text}. `),
    absence && "What you see is from before. ",
    ...prose(absence ?? ""),
  );
  find("away", HTMLElement).hidden = !absence;
  document.body.classList.toggle("stale", Boolean(absence));
}

/** @param {State} state */
async function showState(state) {
  if (state.maps_version !== known.version) {
    known = { maps: await ask("maps"), version: state.maps_version };
    showMap(false);
  }
  const faults = state.problems.filter((problem) => !problem.is_minor).length;
  if (state.away) showStatus("The router is away", "bad", `The cause: ${state.away}.`);
  else showStatus(faults ? count(faults, "problem") : "Live", faults ? "bad" : "good", null);
  offer(shownInterface, [
    ["", "All interfaces"],
    ...state.rates.interfaces.slice(0, 256).map(({ name }) => /** @type {[string, string]} */ ([name, name])),
  ]);
  view.showLoad(state.rates.interfaces);
  showPanels(state, nameOf);
}

async function showCharts() {
  const graph = await ask("history", { interface: shownInterface.value, seconds: shownSpan.value }).catch(() => null);
  for (const chart of charts) if (graph) chart.show(graph);
}

/** A hidden page asks nothing, which lets the router stop sampling. @param {number} milliseconds @param {() => Promise<void>} work */
async function every(milliseconds, work) {
  for (;;) {
    if (!document.hidden) await work();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}

/** @param {string} id @param {string} type @param {(event: Event) => void} listener */
function on(id, type, listener) {
  find(id, Element).addEventListener(type, listener);
}

for (const id of ["family", "area"]) on(id, "change", () => showMap(true));
for (const id of ["interface", "span"]) on(id, "change", showCharts);
on("zoom-in", "click", () => view.viewport.zoom(1.5));
on("zoom-out", "click", () => view.viewport.zoom(1 / 1.5));
on("zoom-fit", "click", () => view.fit());
on("find", "change", () => {
  const [keys, wanted] = [Object.keys(view.map.nodes), find("find", HTMLInputElement).value.trim().toLowerCase()];
  const names = (/** @type {string} */ key) => [key, nameOf(key).toLowerCase()];
  const key =
    keys.find((key) => names(key).includes(wanted)) ??
    keys.find((key) => names(key).some((name) => name.includes(wanted)));
  if (wanted && key) inspector.select(key);
});
on("ask", "submit", (event) => {
  event.preventDefault();
  const address = find("address", HTMLInputElement).value.trim();
  const fitting = known.maps.find((map) => map.ipv6 === address.includes(":"));
  if (fitting && fitting.ipv6 !== view.map.ipv6) {
    family.value = titleOf(fitting);
    showMap(true);
  }
  if (address) inspector.trace(address);
});
on("theme", "click", () => {
  const isDark =
    (document.documentElement.dataset.theme ??
      (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";
  document.documentElement.dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem("theme", document.documentElement.dataset.theme);
});
window.addEventListener("resize", showCharts);

const theme = localStorage.getItem("theme");
if (theme) document.documentElement.dataset.theme = theme;
every(250, () =>
  ask("state")
    .then(showState, () => showStatus("No connection", "bad", "`crowfly web` does not answer."))
    .catch(console.error),
);
every(1000, showCharts);
