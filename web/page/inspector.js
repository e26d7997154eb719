// The path of an address, and what the failure of a router or a link would change.

import { ask } from "./api.js";
import { find, html, prose, set, table } from "./dom.js";
import { count, hops, label } from "./format.js";

/** @import { Child, Explained, Forecast, MapLink, Route } from "./types" */
/** @import { MapView } from "./map.js" */

/** @param {Forecast} forecast @returns {Child[]} */
function consequences({ lost, changed, routes }) {
  if (lost + changed === 0) return [html("p", "verdict good", "If it fails, none of this router's routes changes.")];
  const way = (/** @type {Route | null} */ route) =>
    route && html("span", "", hops(route), html("small", "", `cost ${route.cost}`));
  const rows = routes.map(({ prefix, before, after }) => [
    prefix,
    way(before),
    way(after) ?? html("span", "pill bad", "lost"),
  ]);
  return [
    html(
      "p",
      `verdict ${lost ? "bad" : "warn"}`,
      `If it fails, ${count(changed, "route")} would change and ${lost || "none"} would be lost.`,
    ),
    table(["Prefix", "Now", "Then"], rows, ""),
    rows.length < lost + changed && html("p", "empty", `These are the first ${rows.length}.`),
  ];
}

export class Inspector {
  #answer = find("answer", HTMLElement);
  /** Only the answer to the last question is shown. */
  #questions = 0;

  /** @param {MapView} view */
  constructor(view) {
    this.view = view;
  }

  /** @param {Child[]} head @param {() => Promise<() => Child[]>} question */
  async #show(head, question) {
    const [number, body] = [++this.#questions, html("div", "", html("p", "empty", "Asking the router…"))];
    this.#answer.replaceChildren(html("div", "", ...head, body));
    const parts = await question().catch((/** @type {Error} */ error) => () => [
      html("p", "verdict bad", ...prose(error.message)),
    ]);
    if (number === this.#questions) body.replaceChildren(html("div", "", ...parts()));
  }

  /** @param {string} key */
  #name(key) {
    return label(key, this.view.map.nodes[key]);
  }

  /** @param {Record<string, string>} failure */
  async #forecast(failure) {
    const { ipv6, instance } = this.view.map;
    const forecast = await ask("what-if", { ...failure, ...(ipv6 && { ipv6: "" }), ...(instance && { instance }) });
    return () => consequences(forecast);
  }

  /** @param {string} key @returns {[string, MapLink][]} */
  #linksOf(key) {
    return Object.entries(this.view.map.links).filter(([, link]) => link.ends.includes(key));
  }

  /** A link to a LAN is named by another router on it. @param {MapLink} link @returns {Record<string, string>} */
  #failureOf(link) {
    const [router, other] = link.ends;
    const beside = this.#linksOf(other).find(([, it]) => !it.down && it.ends[0] !== router)?.[1].ends[0];
    return link.interface
      ? { interface: link.interface }
      : { router, far: this.view.map.nodes[other]?.network ? (beside ?? router) : other };
  }

  /** @param {string} key of a node or a link */
  select(key) {
    const [node, link] = [this.view.map.nodes[key], this.view.map.links[key]];
    const say = (/** @type {string} */ text) => async () => () => [html("p", "empty", text)];
    this.view.mark(key, []);
    if (link) {
      const facts = [
        link.interface,
        `area ${link.area}`,
        `cost ${link.costs[0]}`,
        link.costs[1] !== null && `back ${link.costs[1]}`,
      ];
      const head = [
        html("h3", "", link.ends.map((end) => this.#name(end)).join(" – ")),
        html("p", "aside", facts.filter(Boolean).join(" · ")),
      ];
      this.#show(head, link.down ? say("This link is down.") : () => this.#forecast(this.#failureOf(link)));
    } else if (node) {
      const isRoot = key === this.view.map.root;
      const reach = node.distance === null ? "unreachable" : `cost ${node.distance}`;
      const facts = [
        node.name && key,
        isRoot ? "this router" : reach,
        node.border && "area border",
        node.boundary && "AS boundary",
      ];
      const buttons = this.#linksOf(key).map(([linkKey, it]) => {
        const button = set(html("button", "chip", `to ${this.#name(it.ends[it.ends[0] === key ? 1 : 0])}`), {
          type: "button",
        });
        button.addEventListener("click", () => this.select(linkKey));
        return button;
      });
      const head = [
        html("h3", "", this.#name(key)),
        html("p", "aside", facts.filter(Boolean).join(" · ")),
        html("div", "chips", ...buttons),
      ];
      const canFail = !isRoot && !node.network && node.distance !== null;
      this.#show(
        head,
        canFail
          ? () => this.#forecast({ router: key })
          : say("Choose one of its links to see what that failure would change."),
      );
    }
  }

  /** @param {Explained} explained @returns {Child[]} */
  #reasons({ explanation: { route, paths, losers, problems }, text }) {
    this.view.mark(
      "",
      paths.map((path) => path.steps.map((step) => step.name)),
    );
    const steps = paths.map((path) =>
      html(
        "ol",
        "path",
        ...path.steps.map((step) => html("li", "", this.#name(step.name), html("small", "", `cost ${step.cost}`))),
      ),
    );
    const said = route
      ? `It takes the ${route.type} route ${route.prefix}, by ${hops(route)}, at cost ${route.cost}.`
      : "There is no route to it.";
    return [
      html("p", `verdict ${route ? "good" : "bad"}`, said),
      ...steps,
      route?.backup && html("p", "aside", `Its backup is ${hops({ ...route, next_hops: [route.backup] })}.`),
      ...problems.map((problem) => html("p", "verdict warn", ...prose(problem))),
      losers.length > 0 &&
        table(
          ["Other route", "Lost because"],
          losers.map((it) => [`${it.route.prefix}, ${it.route.type}`, it.lost_because]),
          "",
        ),
      html("details", "", html("summary", "", "All the evidence"), html("pre", "", text)),
    ];
  }

  /** @param {string} address */
  trace(address) {
    this.view.mark("", []);
    this.#show([html("h3", "", address)], async () => {
      const explained = await ask("explain", { address });
      return () => this.#reasons(explained);
    });
  }
}
