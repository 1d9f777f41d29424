// The card of one branch, and the table of learned parameters.

import { gridPath, json, settled } from "./api.js";
import { count, figure, html, percent, show, table } from "./dom.js";

const MOST_LISTED = 200;
const EFFECTIVE = "Effective values per unit on 100 MVA, not nameplate values. ± is one standard error.";
const RATIOS = " Where the file has no reactances, only their ratios mean anything.";
const UNUSED = " The file's values score better at present, so the answers rest on those.";

const quiet = (text) => html("p", { class: "quiet" }, text);
const spread = (value, error) => (value === null ? "–" : `${figure(value)} ± ${error === null ? "?" : Number(error.toPrecision(1))}`);
const learnedX = (branch) => spread(branch.effective_x_pu, branch.x_error_pu);
const learnedR = (branch) => spread(branch.effective_r_pu, branch.r_error_pu);
const caveat = ({ in_use: used, file_x_pu: file }) => quiet(EFFECTIVE + (file === null ? RATIOS : "") + (used ? "" : UNUSED));

function identity({ name, from_bus: from, to_bus: to, closed, rating_mw: rating }) {
  const parts = [name, from !== null && `from bus ${from} to bus ${to}`, closed === false && "open"];
  return [...parts, rating ? `rated ${figure(rating)} MW` : "no rating"].filter(Boolean).join(" · ");
}

function remedies({ buses, loading }, outage) {
  if (!(loading > 1) || !buses.length) return [];
  const line = ({ bus, relief, mw, basis }) => [
    basis === "unsupported" ? `${bus} (a guess)` : bus,
    Math.abs(relief).toFixed(2),
    `${mw > 0 ? "+" : "−"}${figure(Math.abs(mw))}`,
  ];
  const title = `Relief: it is at ${percent(loading)}${outage ? ` without ${outage.join(" + ")}` : ""}`;
  return [html("h2", { class: "over" }, title), table(["Bus", "MW per MW", "MW needed"], buses.map(line))];
}

/** What to show of a branch. Relief is for the outage that is drawn, if there is one. */
export async function describeBranch(grid, id, outage, overloaded) {
  const body = { branch: id, outage, count: 3, extrapolate: true };
  const [facts, relief] = await Promise.all([
    json(gridPath(grid, `branch?${new URLSearchParams({ id })}`), { seconds: 30 }),
    overloaded ? json(gridPath(grid, "relief"), { body, seconds: 30 }).catch(() => ({})) : {},
  ]);
  const end = ({ row, measured, predicted, bound }) => [
    row.startsWith("flow_from/") ? "From end" : "To end",
    ...[measured, predicted].map((mw) => mw?.toFixed(2) ?? "–"),
    figure(bound),
  ];
  const factors = Object.entries(facts.factors).sort(([, one], [, other]) => other - one);
  const learned = facts.parameters;
  return [
    html("p", {}, html("strong", {}, facts.branch), ` · ${identity(facts)}`),
    facts.ends.length ? table(["MW", "Measured", "Predicted", "99% bound"], facts.ends.map(end)) : quiet("It has no meter."),
    ...remedies(relief, outage),
    html("h2", {}, "Largest factors by bus, against all generation"),
    factors.length
      ? html("ul", { class: "chips" }, ...factors.map(([bus, factor]) => html("li", {}, bus, html("b", {}, factor.toFixed(3)))))
      : quiet("None is known."),
    ...(learned
      ? [
          table(["Parameter", "Effective", "File"], [
            ["Reactance x", learnedX(learned), figure(learned.file_x_pu)],
            ["Resistance r", learnedR(learned), figure(learned.file_r_pu)],
          ]),
          caveat(learned),
        ]
      : []),
  ];
}

/** The branches whose learned reactance is furthest from the file's come first. `grid` gives the grid shown. */
export async function showParameters(grid) {
  const asked = grid();
  const { branches, failure } = await settled(json(gridPath(grid(), "parameters"), { seconds: 30 }));
  if (asked !== grid()) return;
  if (failure) return show("parameter-table", failure);
  const gap = ({ effective_x_pu: x, file_x_pu: file }) => (file ? Math.abs(Math.log(Math.abs(x / file))) : 0);
  const listed = branches.sort((one, other) => gap(other) - gap(one)).slice(0, MOST_LISTED);
  const line = (each) => [each.branch, learnedX(each), figure(each.file_x_pu), learnedR(each), figure(each.file_r_pu)];
  show(
    "parameter-table",
    caveat(branches[0]),
    quiet(`${count(listed.length)} of ${count(branches.length)} branches, those furthest from the file first.`),
    html("div", { class: "list" }, table(["Branch", "Effective x", "File x", "Effective r", "File r"], listed.map(line))),
  );
}
