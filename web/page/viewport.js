// Panning and zooming the map. Only the distances grow, so routers and their names keep their size.

/** @import { Point } from "./types" */

/** A pointer that moves less than this has clicked. */
const SLACK = 5;

export class Viewport {
  #scale = 1;
  /** @type {Point} */
  #offset = [0, 0];
  /** @type {Map<number, Point>} */
  #pointers = new Map();
  #dragged = 0;
  /** Whether the user has chosen what is shown. */
  isMoved = false;

  /** @param {SVGSVGElement} surface @param {() => void} redraw */
  constructor(surface, redraw) {
    this.surface = surface;
    this.redraw = redraw;
    surface.addEventListener("pointerdown", (event) => {
      this.#pointers.set(event.pointerId, this.#within(event));
      this.#dragged = 0;
    });
    window.addEventListener("pointermove", (event) => this.#drag(event));
    window.addEventListener("pointerup", (event) => this.#pointers.delete(event.pointerId));
    window.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / 400), this.#within(event));
    });
  }

  /** @returns {Point} */
  get size() {
    return [this.surface.clientWidth, this.surface.clientHeight];
  }

  get wasDragged() {
    return this.#dragged > SLACK;
  }

  /** @param {MouseEvent} event @returns {Point} */
  #within(event) {
    const box = this.surface.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  /** @param {PointerEvent} event */
  #drag(event) {
    const [from, to] = [this.#pointers.get(event.pointerId), this.#within(event)];
    if (!from) return;
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    this.#pointers.set(event.pointerId, to);
    this.#dragged += distance(from, to);
    if (other) this.zoom(distance(to, other) / Math.max(distance(from, other), 1), other);
    else if (this.wasDragged) this.#pan(to[0] - from[0], to[1] - from[1]);
  }

  /** @param {number} right @param {number} down */
  #pan(right, down) {
    this.#offset = [this.#offset[0] + right, this.#offset[1] + down];
    this.isMoved = true;
    this.redraw();
  }

  /** @param {Point} point @returns {Point} */
  onScreen([x, y]) {
    return [x * this.#scale + this.#offset[0], y * this.#scale + this.#offset[1]];
  }

  /** @param {number} wanted @param {Point} [around] */
  zoom(wanted, around = [this.size[0] / 2, this.size[1] / 2]) {
    const factor = Math.min(Math.max(this.#scale * wanted, 0.01), 12) / this.#scale;
    this.#scale *= factor;
    this.#pan((this.#offset[0] - around[0]) * (factor - 1), (this.#offset[1] - around[1]) * (factor - 1));
  }

  /** Brings a point to the middle, unless it is well in view. @param {Point} point */
  reveal(point) {
    const [[x, y], [width, height]] = [this.onScreen(point), this.size];
    if (Math.min(x, y, width - x, height - y) < 20) this.#pan(width / 2 - x, height / 2 - y);
  }

  /** @param {Point[]} points */
  fit(points) {
    const [xs, ys, [width, height]] = [points.map(([x]) => x), points.map(([, y]) => y), this.size];
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    const margin = points.length > 50 ? 48 : 110;
    this.#scale = Math.max(0.01, Math.min((width - margin) / (right - left), (height - margin) / (bottom - top), 2.4));
    this.#offset = [(width - (left + right) * this.#scale) / 2, (height - (top + bottom) * this.#scale) / 2];
    this.isMoved = false;
  }
}

/** @param {Point} one @param {Point} other */
export function distance(one, other) {
  return Math.hypot(one[0] - other[0], one[1] - other[1]);
}
