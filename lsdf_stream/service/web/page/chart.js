// Errors over snapshot time. The scale is logarithmic, since the models are often decades apart.

import { byId, clock, figure, offset, shortDay, show, svg, words, zone } from "./dom.js";

const MARGIN = { left: 48, right: 8, top: 20, bottom: 22 };
const FLOOR_MW = 1e-6;
const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const STEPS = [1 / 60, 1 / 12, 0.25, 1, 5, 15, 60, 180, 360, 720, 1440].map((minutes) => minutes * MINUTE);
// Each model's name, and the prefix of its errors. The last is drawn on top.
const MODELS = { ptdf: ["cold DC PTDF", "ptdf_"], hot: ["hot-start DC", "hot_start_"], lsdf: ["LSDF", ""] };

let pointerX = null;
let latest = null;

const scale = (low, high, start, end) => (value) => start + ((value - low) / (high - low || 1)) * (end - start);
const decades = (mw) => Math.log10(Math.max(mw, FLOOR_MW));
const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
const upright = (x, y1, y2, kind = "") => svg("line", { x1: x, x2: x, y1, y2, class: kind });

function errorAxis(low, high, y, right) {
  return Array.from({ length: high - low + 1 }, (_, k) => low + k).flatMap((power) => [
    svg("line", { x1: MARGIN.left, x2: right, y1: y(power), y2: y(power), class: "rule" }),
    label(MARGIN.left - 7, y(power) + 4, "end", Math.abs(power) > 4 ? `1e${power}` : `${Number(`1e${power}`)}`),
  ]);
}

function timeAxis(first, last, x, width, bottom) {
  const least = (last - first) / (width / 70);
  const step = STEPS.find((size) => size >= least) ?? DAY * Math.ceil(least / DAY);
  const labels = [];
  const ahead = offset(first);
  for (let tick = Math.ceil((first + ahead) / step) * step - ahead; tick <= last; tick += step) {
    const name = step < DAY && (tick + offset(tick)) % DAY ? clock(tick).time.slice(0, step < MINUTE ? 8 : 5) : shortDay(tick);
    labels.push(label(x(tick), bottom + 16, "middle", name));
  }
  return labels;
}

function curve(points, series, x, y) {
  let drawing = false;
  const moves = points.map((point) => {
    const joined = drawing;
    drawing = point[series] !== null;
    if (!drawing) return "";
    const place = `${x(point.time).toFixed(1)},${y(decades(point[series])).toFixed(1)}`;
    return joined ? `L${place}` : `M${place}h0`;
  });
  return svg("path", { d: moves.join(""), class: series });
}

function caption({ kind, opened = [], closed = [] }) {
  const moves = [...opened.map((id) => `${id} opened`), ...closed.map((id) => `${id} closed`)];
  return moves.length === 1 && moves[0].length <= 20 ? moves[0] : words(kind);
}

function eventMarks(events, x, right, bottom) {
  const labelled = [];
  const isSwitching = ({ kind }) => kind === "topology_change";
  // Where captions would overlap, a switching keeps its own.
  return [...events].sort((one, other) => isSwitching(other) - isSwitching(one)).map((event) => {
    const at = x(Date.parse(event.timestamp));
    if (event.kind === "solve") return upright(at, bottom, bottom - 5, "solve");
    const style = { class: isSwitching(event) ? "event switching" : "event" };
    const mark = svg("g", style, svg("title", {}, event.message), upright(at, MARGIN.top - 4, bottom));
    const middle = Math.min(at, right - 45);
    if (labelled.every((other) => Math.abs(middle - other) > 105)) {
      mark.append(label(middle, MARGIN.top - 8, "middle", caption(event)));
      labelled.push(middle);
    }
    return mark;
  });
}

function cursor(points, x, bottom) {
  if (pointerX === null) return [];
  const distance = (point) => Math.abs(x(point.time) - pointerX);
  const point = points.reduce((nearest, other) => (distance(other) < distance(nearest) ? other : nearest));
  const { day, time } = clock(point.time);
  const known = Object.entries(MODELS).filter(([model]) => point[model] !== null).reverse();
  show("readout", `${day} ${time} ${zone()}`, ...known.map(([model, [name]]) => ` · ${name} ${figure(point[model])} MW`));
  return [upright(x(point.time), MARGIN.top, bottom, "cursor")];
}

function redraw() {
  if (!latest) return;
  const statistic = byId("statistic").value;
  const { width, height } = byId("chart").getBoundingClientRect();
  const models = Object.keys(MODELS);
  const errorsOf = (score) => Object.fromEntries(models.map((model) => [model, score[MODELS[model][1] + statistic]]));
  const points = latest.errors
    .map((score) => ({ time: Date.parse(score.timestamp), ...errorsOf(score) }))
    .sort((one, other) => one.time - other.time);
  const values = points.flatMap((point) => models.map((model) => point[model])).filter((mw) => mw !== null).map(decades);
  for (const model of models) byId(`${model}-key`).hidden = points.every((point) => point[model] === null);
  show("readout", values.length ? `Time is the snapshots' own, in ${zone()}. Ticks on the axis are solves.` : "");
  if (!values.length || !width) {
    show("chart", label(width / 2, height / 2, "middle", "Errors appear once there are factors to score."));
    return;
  }
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const [first, last] = [points[0].time, points.at(-1).time];
  const low = Math.floor(Math.min(...values));
  const high = Math.max(low + 1, Math.ceil(Math.max(...values)));
  const x = scale(first, last, MARGIN.left, right);
  const y = scale(low, high, bottom, MARGIN.top);
  const events = latest.events.filter(({ timestamp }) => first <= Date.parse(timestamp) && Date.parse(timestamp) <= last);
  show(
    "chart",
    ...errorAxis(low, high, y, right),
    ...timeAxis(first, last, x, width, bottom),
    ...eventMarks(events, x, right, bottom),
    ...models.map((model) => curve(points, model, x, y)),
    ...cursor(points, x, bottom),
  );
}

export function drawChart(errors, events) {
  latest = { errors, events };
  redraw();
}

function pointAt(x) {
  pointerX = x;
  redraw();
}

byId("statistic").addEventListener("change", redraw);
byId("chart").addEventListener("pointermove", (event) => pointAt(event.clientX - byId("chart").getBoundingClientRect().x));
byId("chart").addEventListener("pointerleave", () => pointAt(null));
new ResizeObserver(redraw).observe(byId("errors"));
