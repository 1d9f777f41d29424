// Grid names and ids come from the feed, so text reaches the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replace an element's children only if they differ, so that focus and selection outlive an update. */
export function show(id, ...children) {
  const current = byId(id);
  const next = filled(current.cloneNode(false), {}, children);
  if (!next.isEqualNode(current)) current.replaceChildren(...next.childNodes);
}

export function figure(value) {
  if (value === null || value === undefined) return "–";
  if (value !== 0 && Math.abs(value) < 1e-4) return value.toExponential(1);
  return Math.abs(value) < 1000 ? value.toPrecision(3) : value.toFixed(0);
}

export const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(0)}%`);
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`;

/** The first cell of each line heads it. */
export function table(heads, lines) {
  const line = ([first, ...rest]) => html("tr", {}, html("th", {}, first), ...rest.map((cell) => html("td", {}, cell)));
  const head = html("tr", {}, ...heads.map((name) => html("th", {}, name)));
  return html("table", { class: "plain" }, html("thead", {}, head), html("tbody", {}, ...lines.map(line)));
}

const isLocal = () => byId("zone").value === "local";
export const zone = () => (isLocal() ? "local time" : "UTC");

/** The milliseconds by which the chosen time zone is ahead of UTC at this instant. */
export const offset = (instant) => (isLocal() ? -60_000 * new Date(instant).getTimezoneOffset() : 0);
const shifted = (instant) => new Date(new Date(instant).getTime() + offset(instant));

/** An instant in the chosen time zone, as its parts: "2026-03-01" and "12:00:00". */
export function clock(instant) {
  const [day, time] = shifted(instant).toISOString().split("T");
  return { day, time: time.slice(0, 8) };
}

/** "3 Jan", which no country reads as the first of March. */
export const shortDay = (instant) =>
  shifted(instant).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });

export const count = (number) => number.toLocaleString("en");

export function ago(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

export const words = (name) => name.replaceAll("_", " ");
