// Making elements. A string only ever becomes a text node or an attribute, so a name from the network is never markup.

/** @import { Child } from "./types" */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @template {Element} T
 * @param {T} element
 * @param {Attributes} attributes
 * @param {Child[]} [children]
 */
export function set(element, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {string} tag @param {string} classes @param {Child[]} children */
export function html(tag, classes, ...children) {
  return set(document.createElement(tag), classes ? { class: classes } : {}, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page lacks ${id}`);
  return element;
}

/** Changes only what differs, so that a selection and the scrolling stay. @param {Node} parent @param {Node[]} wanted */
function patch(parent, wanted) {
  wanted.forEach((node, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.appendChild(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) patch(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** For children that have no listeners. @param {string} id @param {Child[]} children */
export function fill(id, ...children) {
  patch(find(id, Element), [...html("div", "", ...children).childNodes]);
}

/** Keeps the choice if it is still there. @param {HTMLSelectElement} select @param {[string, string][]} options */
export function offer(select, options) {
  const chosen = select.value;
  fill(select.id, ...options.map(([value, label]) => new Option(label, value)));
  if (options.some(([value]) => value === chosen) && select.value !== chosen) select.value = chosen;
}

/** A heading that ends in # is for numbers. @param {string[]} headings @param {Child[][]} rows @param {string} otherwise */
export function table(headings, rows, otherwise) {
  if (rows.length === 0) return html("p", "empty", otherwise);
  const kinds = headings.map((heading) => (heading.endsWith("#") ? "number" : ""));
  const row = (/** @type {string} */ tag, /** @type {Child[]} */ cells) =>
    html("tr", "", ...cells.map((cell, place) => html(tag, kinds[place] ?? "", cell)));
  const names = headings.map((heading) => heading.replace(/#$/, ""));
  return html(
    "table",
    "",
    html("thead", "", row("th", names)),
    html("tbody", "", ...rows.map((cells) => row("td", cells))),
  );
}

/** What stands between backticks becomes code. @param {string} text */
export function prose(text) {
  return text.split("`").map((part, place) => (place % 2 ? html("code", "", part) : part));
}

/** @param {number} share from 0 to 1 @param {string} [classes] */
export function meter(share, classes = "") {
  const part = svg("rect", { width: `${(Math.min(share, 1) * 100).toFixed(1)}%`, height: "100%" });
  return svg("svg", { class: `meter ${classes}`, "aria-hidden": "true" }, part);
}
