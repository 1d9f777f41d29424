// The drawing of the grid. Branches are drawn once and then only restyled, so thousands stay quick.

import { byId, show, svg } from "./dom.js";

const MARGIN = 22;
const MOST_LABELS = 130;
const MOST_ARROWS = 120;
const REACH = 14; // pixels within which the pointer picks a branch
const SIZE = 1000; // of the drawing's own coordinates

const frame = byId("diagram");
let buses = new Map();
let branches = new Map();
let look = { branches: new Map(), marks: [], chosen: null };
let view = { zoom: 1, x: 0, y: 0 }; // x and y are the point in the middle
let extent = { width: SIZE, height: SIZE };
let drag = null;

export const hasBranch = (id) => branches.has(id);
export const drawnIds = () => [...branches.keys()];

function transform() {
  const { width, height } = frame.getBoundingClientRect();
  const fit = Math.min((width - 2 * MARGIN) / extent.width, (height - 2 * MARGIN) / extent.height);
  const scale = Math.max(fit, 1e-3) * view.zoom;
  const [dx, dy] = [width / 2 - view.x * scale, height / 2 - view.y * scale];
  const place = ({ x, y }) => ({ x: x * scale + dx, y: y * scale + dy });
  const shows = ({ x, y }) => x >= 0 && x <= width && y >= 0 && y <= height;
  return { scale, dx, dy, place, shows, area: width * height };
}

/** The second and further branches between two places bow out to either side. */
function route(branch, parallels) {
  const [from, to] = [buses.get(branch.from_bus), buses.get(branch.to_bus)];
  const [first, last] = from.x < to.x || (from.x === to.x && from.y < to.y) ? [from, to] : [to, from];
  const key = [first.x, first.y, last.x, last.y].join();
  const earlier = parallels.get(key) ?? 0;
  parallels.set(key, earlier + 1);
  const bow = 0.12 * Math.ceil(earlier / 2) * (earlier % 2 ? 1 : -1);
  const aside = (share) => ({
    x: (from.x + to.x) / 2 - share * (last.y - first.y),
    y: (from.y + to.y) / 2 + share * (last.x - first.x),
  });
  const control = aside(2 * bow);
  const d = `M${from.x},${from.y}Q${control.x},${control.y} ${to.x},${to.y}`;
  return { ...branch, from, to, middle: aside(bow), node: svg("path", { d, "data-branch": branch.branch }) };
}

export function setDiagram(diagram, { keepView }) {
  const most = (axis) => SIZE * diagram.buses.reduce((high, bus) => Math.max(high, bus[axis]), 0.01);
  extent = { width: most("x"), height: most("y") };
  buses = new Map(diagram.buses.map((bus) => [bus.bus, { ...bus, x: SIZE * bus.x, y: extent.height - SIZE * bus.y }]));
  const parallels = new Map();
  branches = new Map(diagram.branches.map((branch) => [branch.branch, route(branch, parallels)]));
  byId("lines").replaceChildren(...[...branches.values()].map(({ node }) => node));
  byId("dots").setAttribute("d", [...buses.values()].map(({ x, y }) => `M${x},${y}h0`).join(""));
  if (!keepView) zoomToFit();
}

/**
 * `branches` gives some ids a `kind` (a class), a `width`, a `direction` (1 from the from bus, or -1) and
 * a `note`. Each of `marks` has a `sign`, a `kind` and a `branch` or a `bus`.
 */
export function paint(next) {
  look = next;
  for (const [id, { node, closed }] of branches) {
    const { kind = closed ? "" : "open", width = 1 } = look.branches.get(id) ?? {};
    if (node.getAttribute("class") !== kind) {
      node.setAttribute("class", kind);
      // What needs attention is drawn over the rest.
      if (kind) byId("lines").append(node);
    }
    const stroke = width.toFixed(1);
    if (node.getAttribute("stroke-width") !== stroke) node.setAttribute("stroke-width", stroke);
  }
  redraw();
}

function arrows({ place, shows }) {
  const directed = [...look.branches].filter(([id, { direction }]) => direction && branches.has(id));
  return directed
    .sort(([, one], [, other]) => other.width - one.width)
    .flatMap(([id, { direction, kind }]) => {
      const [from, to, at] = ["from", "to", "middle"].map((point) => place(branches.get(id)[point]));
      if (!shows(at) || Math.hypot(to.x - from.x, to.y - from.y) < 22) return [];
      const degrees = (Math.atan2(direction * (to.y - from.y), direction * (to.x - from.x)) * 180) / Math.PI;
      const turned = `translate(${at.x},${at.y}) rotate(${degrees})`;
      return [svg("path", { d: "M-4,-5L6,0L-4,5Z", class: `arrow ${kind}`, transform: turned })];
    })
    .slice(0, MOST_ARROWS);
}

/** The buses of the chosen branch and of those in colour. They are named first, and even in a crowd. */
function notableBuses() {
  const coloured = [...look.branches].filter(([, { direction }]) => direction).map(([id]) => id);
  const named = [look.chosen, ...(view.zoom > 1 ? coloured : [])].map((id) => branches.get(id));
  return new Set(named.flatMap((branch) => (branch ? [branch.from_bus, branch.to_bus] : [])));
}

function labels(visible, dense) {
  const [taken, notable] = [[], notableBuses()];
  const wanted = [...visible.filter(({ bus }) => notable.has(bus)), ...(dense ? [] : visible)];
  return wanted.slice(0, 2 * MOST_LABELS).flatMap(({ bus, at }) => {
    const text = bus.length > 14 ? `${bus.slice(0, 13)}…` : bus;
    const box = { left: at.x, right: at.x + 6 * text.length + 4, y: at.y };
    if (taken.some((other) => Math.abs(other.y - box.y) < 11 && other.left < box.right && box.left < other.right)) return [];
    taken.push(box);
    return [svg("text", { x: at.x + 4, y: at.y - 4 }, text)];
  });
}

function marks({ place }) {
  return look.marks.flatMap(({ sign, kind, branch, bus }) => {
    const point = branch === undefined ? buses.get(bus) : branches.get(branch)?.middle;
    if (!point) return [];
    const { x, y } = place(point);
    const attributes = { class: `mark ${kind}`, transform: `translate(${x},${y})` };
    return [svg("g", attributes, svg("circle", { r: 8 }), svg("text", { y: 4 }, sign))];
  });
}

function redraw() {
  const shown = transform();
  byId("scaled").setAttribute("transform", `translate(${shown.dx},${shown.dy}) scale(${shown.scale})`);
  const visible = [...buses.values()]
    .map((bus) => ({ ...bus, at: shown.place(bus) }))
    .filter(({ at, internal }) => !internal && shown.shows(at));
  frame.classList.toggle("zoomed", view.zoom > 1);
  const dense = visible.length > Math.min(MOST_LABELS, shown.area / 1500);
  frame.classList.toggle("dense", dense);
  frame.classList.toggle("crowded", visible.length > shown.area / 400);
  byId("halo").setAttribute("d", branches.get(look.chosen)?.node.getAttribute("d") ?? "");
  show("overlay", ...arrows(shown), ...labels(visible, dense), ...marks(shown));
}

function zoomToFit() {
  view = { zoom: 1, x: extent.width / 2, y: extent.height / 2 };
  redraw();
}

/** Zoom by a factor, and keep the point under the pointer where it is. */
function zoomBy(factor, event) {
  const zoom = Math.min(view.zoom * factor, 200);
  if (zoom <= 1) return zoomToFit();
  const fixed = event ? pointed(event) : view;
  const towards = (axis) => fixed[axis] + ((view[axis] - fixed[axis]) * view.zoom) / zoom;
  view = { zoom, x: towards("x"), y: towards("y") };
  redraw();
}

/** On a large grid one branch is a speck, so move in on it. */
export function reveal(id) {
  if (!branches.has(id) || (buses.size <= 300 && view.zoom === 1)) return;
  view = { ...branches.get(id).middle, zoom: Math.max(view.zoom, Math.sqrt(buses.size) / 8) };
  redraw();
}

function pointed({ clientX, clientY }) {
  const [{ scale, dx, dy }, box] = [transform(), frame.getBoundingClientRect()];
  return { x: (clientX - box.x - dx) / scale, y: (clientY - box.y - dy) / scale };
}

function distanceToSegment(point, start, end) {
  const [x, y] = [end.x - start.x, end.y - start.y];
  const along = Math.max(0, Math.min(1, ((point.x - start.x) * x + (point.y - start.y) * y) / (x * x + y * y || 1)));
  return Math.hypot(start.x + along * x - point.x, start.y + along * y - point.y);
}

function branchAt(event) {
  const point = pointed(event);
  let nearest = { id: null, distance: REACH / transform().scale };
  for (const [id, { from, middle, to }] of branches) {
    const distance = Math.min(distanceToSegment(point, from, middle), distanceToSegment(point, middle, to));
    if (distance < nearest.distance) nearest = { id, distance };
  }
  return nearest.id;
}

frame.addEventListener("pointerdown", (event) => {
  drag = { start: pointed(event), x: event.clientX, y: event.clientY, moved: false };
  frame.setPointerCapture(event.pointerId);
});
frame.addEventListener("pointermove", (event) => {
  if (!drag) {
    const id = branchAt(event);
    return show("hover", id === null ? "" : `${id} ${look.branches.get(id)?.note ?? ""}`);
  }
  drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4;
  if (!drag.moved || view.zoom === 1) return;
  const now = pointed(event);
  view = { ...view, x: view.x + drag.start.x - now.x, y: view.y + drag.start.y - now.y };
  redraw();
});
frame.addEventListener("pointerup", (event) => {
  const id = drag && !drag.moved ? branchAt(event) : null;
  drag = null;
  if (id !== null) frame.dispatchEvent(new CustomEvent("pick", { detail: id }));
});
frame.addEventListener("pointercancel", () => (drag = null));
frame.addEventListener("pointerleave", () => show("hover"));
frame.addEventListener("dblclick", (event) => zoomBy(2, event));
frame.addEventListener("wheel", (event) => {
  // The plain wheel scrolls the page until the reader has zoomed in. A pinch on a touchpad sets ctrlKey.
  if (!event.ctrlKey && view.zoom === 1) return;
  event.preventDefault();
  zoomBy(Math.exp(-Math.max(-50, Math.min(50, event.deltaY)) / 200), event);
}, { passive: false });
byId("zoom-in").addEventListener("click", () => zoomBy(2));
byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
byId("zoom-fit").addEventListener("click", zoomToFit);
new ResizeObserver(redraw).observe(frame);
