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

/** An instant in UTC, as its parts: "2026-03-01" and "12:00:00". */
export function utc(instant) {
  const [day, time] = new Date(instant).toISOString().split("T");
  return { day, time: time.slice(0, 8) };
}

/** "3 Jan", which no country reads as the first of March. */
export const shortDay = (instant) =>
  new Date(instant).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });

export const count = (number) => number.toLocaleString("en");

export function ago(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

export const words = (name) => name.replaceAll("_", " ");
