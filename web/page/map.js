// Drawing the map, and choosing a router or a link on it.

import { find, set, svg } from "./dom.js";
import { bits, label, loadClass } from "./format.js";
import { distance, Viewport } from "./viewport.js";

/** @import { MapLink, NetworkMap, Point, Traffic } from "./types" */

/** @type {Record<string, Point>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const LONGEST_LABEL = 24;

/** Gives out room for labels, first come first served. */
class Room {
  /** @type {[number, number, number][]} */
  #taken = [];

  /** @param {Point} middle @param {number} width */
  claim([x, y], width) {
    const isFree = this.#taken.every(
      ([otherX, otherY, other]) => Math.abs(y - otherY) > 14 || Math.abs(x - otherX) > (width + other) / 2 + 4,
    );
    if (isFree) this.#taken.push([x, y, width]);
    return isFree;
  }
}

/** @param {Record<string, unknown>} flags */
function classes(flags) {
  return Object.keys(flags)
    .filter((name) => flags[name])
    .join(" ");
}

export class MapView {
  #surface = find("map", SVGSVGElement);
  #layers = { links: svg("g", {}), nodes: svg("g", {}), labels: svg("g", { class: "labels", "aria-hidden": "true" }) };
  /** @type {Map<string, SVGElement>} */
  #shapes = new Map();
  /** @type {Map<string, Traffic>} */
  #traffic = new Map();
  #isDue = false;
  /** The node that the keyboard is at. */
  #focus = "";
  /** The key of a node or a link. */
  #selected = "";
  /** @type {string[][]} */
  #paths = [];
  /** @type {NetworkMap} */
  map = { ipv6: false, instance: null, root: "", nodes: {}, links: {}, note: null };
  viewport = new Viewport(this.#surface, () => this.#redraw());

  /** @param {(key: string) => void} choose */
  constructor(choose) {
    this.choose = choose;
    this.#surface.append(...Object.values(this.#layers));
    this.#surface.addEventListener("keydown", (event) => this.#press(event));
    new ResizeObserver(() => this.#refit()).observe(this.#surface);
  }

  /** An empty `area` stands for all. @param {NetworkMap} map @param {string} area @param {boolean} isAnother */
  show(map, area, isAnother) {
    const links = Object.entries(map.links).filter(([, link]) => !area || link.area === area);
    const ends = new Set(links.flatMap(([, link]) => link.ends));
    const nodes = Object.entries(map.nodes).filter(([key]) => !area || ends.has(key));
    this.map = { ...map, nodes: Object.fromEntries(nodes), links: Object.fromEntries(links) };
    for (const [key, shape] of this.#shapes) {
      if (!this.map.nodes[key] && !this.map.links[key] && this.#shapes.delete(key)) shape.remove();
    }
    for (const [key] of links)
      this.#add(key, this.#layers.links, () => [svg("path", { class: "reach" }), svg("path", { class: "wire" })]);
    for (const [key, node] of nodes) {
      const body = () =>
        svg(node.network ? "rect" : "circle", { class: "body", x: -5, y: -5, width: 10, height: 10, rx: 2 });
      this.#add(key, this.#layers.nodes, () => [svg("circle", { class: "halo" }), body()]);
    }
    if (!this.map.nodes[this.#focus]) this.#focus = this.map.nodes[map.root] ? map.root : (nodes[0]?.[0] ?? "");
    if (isAnother) this.fit();
    else this.#refit();
  }

  /** @param {string} key @param {SVGElement} layer @param {() => SVGElement[]} parts */
  #add(key, layer, parts) {
    if (this.#shapes.has(key)) return;
    const shape = svg("g", { "data-key": key }, svg("title", {}), ...parts());
    shape.addEventListener("click", () => this.viewport.wasDragged || this.choose(key));
    this.#shapes.set(key, layer.appendChild(shape));
  }

  /** @param {Traffic[]} traffic */
  showLoad(traffic) {
    this.#traffic = new Map(traffic.map((it) => [it.name, it]));
    this.#redraw();
  }

  /** @param {string} selected @param {string[][]} paths each as the keys of its nodes */
  mark(selected, paths) {
    [this.#selected, this.#paths] = [selected, paths];
    const node = this.map.nodes[selected];
    if (node) {
      this.#focus = selected;
      this.viewport.reveal(node.at);
    }
    this.#redraw();
  }

  fit() {
    const points = Object.values(this.map.nodes).map((node) => node.at);
    if (points.length > 0) this.viewport.fit(points);
    this.#redraw();
  }

  #refit() {
    if (this.viewport.isMoved) this.#redraw();
    else this.fit();
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const [arrow, from] = [ARROWS[event.key], this.map.nodes[this.#focus]?.at];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (arrow && from) this.#step(from, arrow);
    else if (["Enter", " "].includes(event.key)) this.choose(this.#focus);
    else if (["+", "=", "-"].includes(event.key))
      this.viewport.zoom(event.key === "-" ? 1 / 1.5 : 1.5, from && this.viewport.onScreen(from));
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }

  /** To the nearest node that lies that way. @param {Point} from @param {Point} way */
  #step(from, way) {
    const ahead = (/** @type {Point} */ at) => (at[0] - from[0]) * way[0] + (at[1] - from[1]) * way[1];
    const effort = (/** @type {Point} */ at) => distance(at, from) ** 2 / ahead(at);
    const [next] = Object.entries(this.map.nodes)
      .filter(([, node]) => ahead(node.at) > 0)
      .sort((a, b) => effort(a[1].at) - effort(b[1].at));
    if (!next) return;
    this.#focus = next[0];
    this.viewport.reveal(next[1].at);
    this.#draw();
    this.#shapes.get(next[0])?.focus();
  }

  #redraw() {
    if (!this.#isDue) requestAnimationFrame(() => this.#draw());
    this.#isDue = true;
  }

  /** @param {string} key */
  #at(key) {
    return this.viewport.onScreen(this.map.nodes[key]?.at ?? [0, 0]);
  }

  #draw() {
    this.#isDue = false;
    const [[width, height], room] = [this.viewport.size, new Room()];
    const isInView = (/** @type {Point} */ [x, y]) => x > 0 && y > 0 && x < width && y < height;
    const inView = Object.keys(this.map.nodes).filter((key) => isInView(this.#at(key)));
    const radius = Math.min(13, Math.max(3.5, Math.sqrt((width * height) / Math.max(inView.length, 1)) / 8));
    const labels = /** @type {SVGElement[]} */ ([]);
    const write = (/** @type {string} */ kind, /** @type {Point} */ at, /** @type {string} */ text) => {
      const shown = text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text;
      if (isInView(at) && room.claim(at, shown.length * 6.8))
        labels.push(svg("text", { class: kind, x: at[0], y: at[1] + 4 }, shown));
    };
    const isTraced = new Set(this.#paths.flat());
    const isNear = new Set(
      Object.values(this.map.links).flatMap((link) => (link.ends.includes(this.#selected) ? link.ends : [])),
    );
    const named = (/** @type {string} */ key) =>
      write("name", [this.#at(key)[0], this.#at(key)[1] + radius + 12], label(key, this.map.nodes[key]));
    const first = new Set(
      [this.#selected, this.#focus, this.map.root, ...isTraced, ...isNear].filter((key) => this.map.nodes[key]),
    );
    first.forEach(named);
    for (const key of inView) room.claim(this.#at(key), 2 * radius);
    inView.filter((key) => !first.has(key)).forEach(named);
    for (const key of Object.keys(this.map.nodes)) this.#drawNode(key, radius, isTraced.has(key));
    /** @type {Map<string, number>} */
    const parallel = new Map();
    for (const [key, link] of Object.entries(this.map.links)) {
      const earlier = parallel.get(link.ends.join()) ?? 0;
      parallel.set(link.ends.join(), earlier + 1);
      const hasLabel = inView.length <= 40 || key === this.#selected || link.ends.includes(this.#selected);
      this.#drawLink(key, link, Math.ceil(earlier / 2) * (earlier % 2 ? 44 : -44), hasLabel ? write : () => {});
    }
    this.#surface.classList.toggle("crowded", inView.length > 40);
    this.#layers.labels.replaceChildren(...labels);
  }

  /** @param {string} key @param {number} radius @param {boolean} traced */
  #drawNode(key, radius, traced) {
    const [node, shape] = [this.map.nodes[key], this.#shapes.get(key)];
    if (!node || !shape) return;
    const [title, halo, body] = shape.children;
    const [root, down] = [key === this.map.root, node.distance === null];
    const words = [label(key, node), node.name && key, root && "this router", down && "unreachable"]
      .filter(Boolean)
      .join(", ");
    const kinds = classes({
      node: true,
      root,
      down,
      traced,
      edge: node.border || node.boundary,
      selected: key === this.#selected,
    });
    set(shape, {
      class: kinds,
      transform: `translate(${this.#at(key)})`,
      role: "button",
      tabindex: key === this.#focus ? 0 : -1,
    });
    if (title) title.textContent = words;
    if (halo) set(halo, { r: radius + 6 });
    if (body) set(body, { r: root ? radius + 2 : radius });
  }

  /** @param {string} key @param {MapLink} link @param {number} bend @param {(kind: string, at: Point, text: string) => void} write */
  #drawLink(key, link, bend, write) {
    const shape = this.#shapes.get(key);
    if (!shape) return;
    const [[from, to], traffic] = [
      [this.#at(link.ends[0]), this.#at(link.ends[1])],
      this.#traffic.get(link.interface ?? ""),
    ];
    const length = Math.max(distance(from, to), 1);
    /** @type {(aside: number) => Point} */
    const beside = (aside) => [
      (from[0] + to[0]) / 2 + ((from[1] - to[1]) * aside) / length,
      (from[1] + to[1]) / 2 + ((to[0] - from[0]) * aside) / length,
    ];
    const down = link.down || traffic?.up === false;
    const traced =
      !down &&
      this.#paths.some(
        (path) =>
          Math.abs(path.indexOf(link.ends[0]) - path.indexOf(link.ends[1])) === 1 &&
          link.ends.every((end) => path.includes(end)),
      );
    const kinds = {
      link: true,
      down,
      traced,
      shortest: link.on_shortest_path,
      near: link.ends.includes(this.#selected),
      selected: key === this.#selected,
    };
    set(shape, { class: `${classes(kinds)} ${traffic && !down ? `own ${loadClass(traffic)}` : ""}` });
    const bytes = traffic && !down ? Math.max(traffic.received_bytes, traffic.sent_bytes) : 0;
    shape.style.setProperty("--weight", `${2 + Math.max(0, Math.log10(bytes + 1) - 4)}px`);
    const [title, ...wires] = shape.children;
    for (const wire of wires) set(wire, { d: `M${from}Q${beside(bend)} ${to}` });
    const costs = [...new Set(link.costs.filter((cost) => cost !== null))].join(" / ");
    if (title)
      title.textContent = `${link.ends.map((end) => label(end, this.map.nodes[end])).join(" – ")}, cost ${costs}${down ? ", down" : ""}`;
    if (length < 50) return;
    const [x, y] = beside(bend / 2);
    write(down ? "cost bad" : "cost", [x, y], down ? "down" : costs);
    if (traffic && length > 110) write("rate", [x, y + 16], down ? traffic.name : `${traffic.name} ${bits(bytes)}`);
  }
}
