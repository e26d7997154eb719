// The graphs of traffic and drops.

import { fill, find, svg } from "./dom.js";
import { clock, short } from "./format.js";

/** @import { Graph } from "./types" */

const MARGIN = { left: 46, right: 6, top: 24, bottom: 22 };

/** The least round number that is no smaller. @param {number} value */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 4)));
  return unit * ([1, 2, 4, 6, 8].find((factor) => factor * unit >= Math.max(value, 4)) ?? 10);
}

/** Each stretch without a gap, as the places of its points. @param {Graph} graph */
function stretches(graph) {
  /** @type {number[][]} */
  const all = [];
  graph.points.forEach((point, place) => {
    if (point && !graph.points[place - 1]) all.push([]);
    if (point) all.at(-1)?.push(place);
  });
  return all;
}

export class Chart {
  /** @type {Graph} */
  #graph = { start: 0, step: 1, points: [] };
  /** @type {number | null} */
  #pointer = null;

  /** @param {string} id @param {string} unit @param {[number, string][]} series each with its place in a point, and its name */
  constructor(id, unit, series) {
    this.box = find(id, HTMLElement);
    this.unit = unit;
    this.series = series;
    const point = (/** @type {number | null} */ at) => {
      this.#pointer = at;
      this.show(this.#graph);
    };
    this.box.addEventListener("pointermove", (event) => point(event.clientX - this.box.getBoundingClientRect().left));
    this.box.addEventListener("pointerleave", () => point(null));
  }

  /** @param {Graph} graph */
  show(graph) {
    this.#graph = graph;
    const { points, start, step } = graph;
    const [right, bottom] = [this.box.clientWidth - MARGIN.right, this.box.clientHeight - MARGIN.bottom];
    const value = (/** @type {number} */ place, /** @type {number} */ which) => points[place]?.[which] ?? 0;
    const most = ceiling(
      Math.max(0, ...this.series.flatMap(([which]) => points.map((_, place) => value(place, which)))),
    );
    const gap = (right - MARGIN.left) / Math.max(points.length - 1, 1);
    const x = (/** @type {number} */ place) => Math.round((MARGIN.left + place * gap) * 10) / 10;
    const y = (/** @type {number} */ rate) => Math.round((bottom - (rate / most) * (bottom - MARGIN.top)) * 10) / 10;

    const grid = [0, most / 4, most / 2, (most * 3) / 4, most].flatMap((rate) => [
      svg("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(rate), y2: y(rate) }),
      svg("text", { x: MARGIN.left - 8, y: y(rate) + 4, "text-anchor": "end" }, short(rate)),
    ]);
    const every = [60, 120, 300, 600, 1200].find((seconds) => (seconds / step) * gap > 70) ?? 1800;
    const times = points.flatMap((_, place) => {
      const time = start + place * step;
      const isShown = time % every < step && x(place) < right - 16;
      return isShown
        ? [svg("text", { x: x(place), y: bottom + 17, "text-anchor": "middle" }, clock(time).slice(0, 5))]
        : [];
    });
    const curves = this.series.flatMap(([which, name]) =>
      stretches(graph).flatMap((places) => {
        const line = `M${places.map((place) => `${x(place)} ${y(value(place, which))}`).join("L")}h0`;
        return [
          svg("path", { class: `area ${name}`, d: `${line}V${bottom}H${x(places[0] ?? 0)}Z` }),
          svg("path", { class: `curve ${name}`, d: line }),
        ];
      }),
    );
    const pointed = this.#pointer === null ? -1 : Math.round((this.#pointer - MARGIN.left) / gap);
    const read = points[pointed] ? pointed : points.findLastIndex(Boolean);
    const values = this.series.map(([which, name]) => `${short(value(read, which), this.unit)} ${name}`).join(" · ");
    const reading = read < 0 ? "No readings yet" : `${clock(start + read * step)} · ${values}`;
    const cursor =
      points[pointed] && svg("line", { class: "cursor", x1: x(read), x2: x(read), y1: MARGIN.top, y2: bottom });
    const caption = svg("text", { class: "reading", x: right, y: 12, "text-anchor": "end" }, reading);
    fill(
      this.box.id,
      svg(
        "svg",
        { role: "img" },
        svg("title", {}, reading),
        svg("g", {}, ...grid),
        svg("g", {}, ...times),
        svg("g", {}, ...curves),
        caption,
        cursor,
      ),
    );
  }
}
