// Polls the API and draws what it says. The verdicts are the service's; the page only adds "unknown".

import { Refusal, gridPath, hasToken, json, keepToken } from "./api.js";
import { drawChart } from "./chart.js";
import { ago, byId, clock, count, figure, html, shortDay, show, words, zone } from "./dom.js";
import { offerFactors } from "./factors.js";
import { followGrid } from "./questions.js";

const POLL_MS = 1000;
const ZONE = "lsdf-stream-zone";
// The gravest first, which is also the order in which grids are listed.
const HEADLINES = {
  untrusted: "Do not use the factors",
  caution: "Use the factors with care",
  warming_up: "Warming up: no usable factors yet",
  trusted: "The factors can be trusted",
  unknown: "Unknown: the service does not answer",
};
const ALARMING = ["topology_change", "suspect_meter", "warning", "reset"];
const STATISTICS = { mean: "Mean", rms: "RMS", max: "Worst branch", loss: "Total losses" };

let lastAnswer = null;
let newestPoll = 0;
let timer;

const chosenGrid = () => new URLSearchParams(location.hash.slice(1)).get("grid");
const item = (...cells) => html("li", {}, ...cells);
const text = (content) => html("span", {}, content);
const tally = (byReason) =>
  Object.entries(byReason).map(([reason, number]) => `${count(number)} ${words(reason)}`).join(", ");

function showOnly(...ids) {
  for (const id of ["sign-in", "empty", "grids", "elsewhere", "grid"]) byId(id).hidden = !ids.includes(id);
}

function showBanner(id, message) {
  byId(id).hidden = !message;
  show(id, message);
}

function showNotices({ notices, rejected }) {
  const unread = tally(rejected) && `Messages of no known grid went to the dead-letter topic: ${tally(rejected)}.`;
  show("notices", ...[...notices, unread].filter(Boolean).reverse().map((line) => item(line)));
}

function showGrids(grids, chosen) {
  const link = ({ grid, verdict }) =>
    html(
      "a",
      {
        href: `#${new URLSearchParams({ grid })}`,
        "data-state": verdict.state,
        "aria-current": grid === chosen,
      },
      html("strong", {}, grid),
      text(HEADLINES[verdict.state]),
      html("small", { class: "quiet" }, verdict.reasons[0] ?? ""),
    );
  const inState = (state) => grids.filter(({ verdict }) => verdict.state === state);
  show("grids", ...Object.keys(HEADLINES).flatMap(inState).map(link));
}

function showVerdict({ state, reasons }) {
  byId("verdict").dataset.state = state;
  show("headline", HEADLINES[state]);
  show("reasons", ...reasons.map((reason) => item(reason)));
  document.title = `${HEADLINES[state]} · lsdf-stream`;
}

function showFacts(status) {
  const { factors, buses, rows, method } = status;
  const size = method ? [`${count(buses)} buses`, `${count(rows)} metered branch ends`, `${method} method`] : [];
  show("grid-name", html("strong", {}, status.grid), ...size.map((part) => ` · ${part}`));
  const newest = status.last_timestamp && clock(status.last_timestamp);
  const facts = {
    "Factor set": factors ? `${factors.version}, ${factors.quality}` : "none",
    Solved: ago(status.factors_age_seconds),
    "In this topology": `${count(status.snapshots_in_topology)} snapshots`,
    "Newest snapshot": newest ? `${newest.day} ${newest.time.slice(0, 5)}` : "–",
    "Last learned": ago(status.idle_seconds),
    "Open branches": status.open_branches.join(", ") || "none known",
  };
  const fact = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", { title: value }, value));
  show("facts", ...Object.entries(facts).map(fact));
}

function showErrors({ recent, worst_branches: worst, suspect_meters: meters, rejected }) {
  const cell = (key) => html("td", {}, figure(recent?.[key]));
  const line = ([key, name]) => html("tr", {}, html("th", {}, name), cell(key), cell(`hot_start_${key}`), cell(`ptdf_${key}`));
  show("recent-errors", ...Object.entries(STATISTICS).map(line));
  const bar = (mw) => {
    const node = html("span", { class: "bar" });
    node.style.width = `${(100 * mw) / (worst[0].error || 1)}%`;
    return node;
  };
  show("branches", ...worst.map(({ branch, error }) => item(text(branch), bar(error), text(figure(error)))));
  show("meters", ...Object.entries(meters).map(([meter, fault]) => item(text(meter), text(words(fault)))));
  show("rejected", tally(rejected) || html("span", { class: "quiet" }, "None."));
}

function showEvents(events) {
  // Routine solves would bury everything else, and the chart already marks them.
  const lastSolve = events.findLast(({ kind }) => kind === "solve");
  const line = ({ kind, timestamp, message }) => {
    const when = html("time", { datetime: timestamp }, `${shortDay(timestamp)} ${clock(timestamp).time.slice(0, 5)}`);
    return item(when, html("span", { class: ALARMING.includes(kind) ? "notable" : "" }, message));
  };
  show("events-title", `Events, ${zone()}`);
  show("events", ...events.filter((event) => event.kind !== "solve" || event === lastSolve).reverse().map(line));
}

async function read() {
  const [health, { grids }] = await Promise.all([json("v1/health"), json("v1/grids")]);
  // A screen that was set to one grid must never show another's verdict in its place.
  const status = grids.find(({ grid }) => grid === (chosenGrid() ?? grid));
  if (!status) return { health, grids };
  const [{ errors }, { events }] = await Promise.all(["errors", "events"].map((route) => json(gridPath(status.grid, route))));
  return { health, grids, status, errors, events };
}

function showAnswer({ health, grids, status, errors, events }) {
  lastAnswer = Date.now();
  document.body.classList.remove("disconnected");
  show("connection", `Live · ${clock(lastAnswer).time}`);
  showBanner("disconnected", "");
  showBanner("problems", health.problems.join(" "));
  showNotices(health);
  showGrids(grids, status?.grid);
  if (!status) {
    document.title = "lsdf-stream";
    show("missing-grid", `This instance has no grid “${chosenGrid()}”`);
    return grids.length ? showOnly("grids", "elsewhere") : showOnly("empty");
  }
  showOnly("grid", grids.length > 1 && "grids");
  showVerdict(status.verdict);
  showFacts(status);
  showErrors(status);
  showEvents(events);
  drawChart(errors, events);
  offerFactors(status);
  followGrid(status);
}

function showFailure(error) {
  if (error instanceof Refusal && error.status === 401) {
    show("connection", "Signed out");
    for (const id of ["disconnected", "problems"]) showBanner(id, "");
    show("notices");
    byId("token-refused").hidden = !hasToken();
    document.title = "lsdf-stream";
    return showOnly("sign-in");
  }
  const since = lastAnswer ? ` What is shown dates from ${clock(lastAnswer).time} ${zone()}.` : "";
  document.body.classList.add("disconnected");
  show("connection", "Disconnected");
  showBanner("disconnected", `No answer from the service.${since} Trying again.`);
  showBanner("problems", "");
  // An old "trusted" must never stay on the screen.
  const cause = error instanceof Refusal ? error.message : "It has stopped, or the network to it is down.";
  showVerdict({ state: "unknown", reasons: [cause] });
  byId("grids").hidden = true;
}

async function poll() {
  clearTimeout(timer);
  const mine = ++newestPoll;
  try {
    const answer = await read();
    if (mine === newestPoll) showAnswer(answer);
  } catch (error) {
    if (mine === newestPoll) showFailure(error);
  }
  if (mine === newestPoll) timer = setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(byId("token").value.trim());
  poll();
});
byId("zone").value = localStorage.getItem(ZONE) === "local" ? "local" : "utc";
byId("zone").addEventListener("change", () => {
  localStorage.setItem(ZONE, byId("zone").value);
  poll();
});
window.addEventListener("hashchange", poll);
// Browsers slow down the timers of a hidden tab.
document.addEventListener("visibilitychange", poll);
poll();
