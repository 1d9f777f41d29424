// The operator's questions: what is loaded, what if it trips, and how much more can be moved.

import { gridPath, json, settled } from "./api.js";
import { describeBranch, showParameters } from "./branch.js";
import { drawnIds, hasBranch, paint, reveal, setDiagram } from "./diagram.js";
import { byId, clock, count, figure, html, percent, show, table, zone } from "./dom.js";
import { suggestIds } from "./factors.js";
import { byBranch, largest, loadingLook, meterMarks, severity, transferLook } from "./looks.js";

const REFRESH_MS = 3000;
const LISTED = 50;
const SLOW = { seconds: 120 };
const GUESS = " This is a guess: neither data nor network supports it.";

let status = null;
let drawnFor = null; // the grid and topology whose diagram is drawn
let whatIf = null; // the outage and the transfer that are drawn
let chosen = null; // a branch's id
let newest = 0; // answers to an earlier refresh are dropped
let busy = false;
let refreshedAt = 0;

const identity = (of) => JSON.stringify([of?.grid, of?.factors?.topology]);
const ask = (route, body) => json(gridPath(status.grid, route), { body, ...SLOW });
const loadingCell = (loading) => html("span", { class: severity(loading) }, percent(loading));
const link = (action, id, text = id) => html("button", { class: "link", "data-action": action, value: id }, text);
const outageIds = (text) => (hasBranch(text) ? [text] : text.split(/\s+\+\s+/));

export function followGrid(next) {
  const changed = identity(next) !== identity(status);
  if (next.grid !== status?.grid) {
    [whatIf, chosen] = [null, null];
    for (const form of ["what-if", "pick"]) byId(form).reset();
  }
  const solved = next.factors?.version !== status?.factors?.version;
  status = next;
  document.body.classList.toggle("has-set", Boolean(status.factors));
  if (changed) {
    // Answers for another grid or topology must never stay on the screen.
    newest++;
    document.body.classList.add("unanswered");
    for (const id of ["capacity", "parameter-table"]) show(id);
  }
  if (status.factors && (changed || solved)) showParameters(() => status.grid);
  if (status.factors && (changed || (!busy && Date.now() - refreshedAt > REFRESH_MS))) refresh();
}

async function refresh() {
  const [mine, wanted] = [++newest, identity(status)];
  busy = true;
  const [diagram, loadings, screen, answer] = await Promise.all(
    [drawnFor === wanted ? Promise.resolve(null) : ask("diagram"), ask("loadings"), ask(`screen?limit=${LISTED}`), askWhatIf()].map(settled),
  );
  const branch = chosen ?? loadings.branches?.[0]?.branch;
  const mayBeOverloaded = whatIf?.outage || loadings.branches?.find((each) => each.branch === branch)?.loading > 1;
  const card = branch === undefined ? [] : await settled(describeBranch(status.grid, branch, whatIf?.outage, mayBeOverloaded));
  if (mine !== newest) return;
  [busy, refreshedAt] = [false, Date.now()];
  document.body.classList.remove("unanswered");
  if (diagram) showDiagram(diagram, wanted);
  showLoadings(loadings);
  showScreen(screen);
  showDrawing(loadings, answer, branch);
  if (card.failure) show("branch", card.failure);
  else show("branch", ...card);
}

async function askWhatIf() {
  if (!whatIf) return null;
  const { outage, transfer } = whatIf;
  return ask(transfer ? "transfers" : "outages", { ...transfer, outage, extrapolate: true });
}

function showDiagram(diagram, wanted) {
  byId("drawing").hidden = Boolean(diagram.failure);
  show("no-diagram", diagram.failure ?? "");
  const keepView = drawnFor !== null && JSON.parse(drawnFor)[0] === status.grid;
  setDiagram(diagram.failure ? { buses: [], branches: [] } : diagram, { keepView });
  show("branch-ids", ...drawnIds().map((value) => html("option", { value })));
  drawnFor = diagram.failure ? null : wanted;
}

function showLoadings({ failure, branches }) {
  const line = ({ branch, mw, loading }) => [link("branch", branch), figure(Math.abs(mw)), loadingCell(loading)];
  show("loadings", failure ?? table(["Branch", "MW", "Loading"], branches.slice(0, LISTED).map(line)));
}

function showScreen({ failure, counts, outages, splitting, unrated, timestamp }) {
  if (failure) {
    show("screen-summary", failure);
    return show("screen");
  }
  const facts = [
    `${count(counts.overloading)} of ${count(counts.overloading + counts.secure + counts.unsupported)} cause or worsen an overload`,
    counts.unsupported && `${count(counts.unsupported)} are guesses`,
    unrated.length && `${count(unrated.length)} branches are not watched`,
    timestamp && `as of ${clock(timestamp).time.slice(0, 5)} ${zone()}`,
  ];
  show("screen-summary", `${facts.filter(Boolean).join(" · ")}. It screens MW, and is no AC security analysis.`);
  const line = ({ outage, branch, loading, loading_before: before, basis }) => [
    link("outage", outage, basis === "unsupported" ? `${outage} (a guess)` : outage),
    link("branch", branch),
    percent(before),
    loadingCell(loading),
  ];
  const apart = `${count(splitting.length)} split the grid: ${splitting.slice(0, LISTED).join(", ")}`;
  show(
    "screen",
    table(["Outage", "Worst branch", "Before", "After"], outages.map(line)),
    splitting.length ? html("p", { class: "quiet" }, apart + (splitting.length > LISTED ? " and more." : ".")) : "",
  );
}

function showDrawing({ branches = [], timestamp }, answer, branch) {
  const { outage = [], transfer } = answer?.flows ? whatIf : {};
  const open = [...status.open_branches, ...outage];
  const marks = [...meterMarks(status.suspect_meters), ...outage.map((id) => ({ sign: "✕", kind: "tripped", branch: id }))];
  let [look, title, said] = [loadingLook(branches, open), "Loading", answer?.failure ?? ""];
  if (transfer) {
    const changes = byBranch(answer.flows);
    look = transferLook(changes, transfer.mw, open);
    marks.push({ sign: "+", kind: "moved", bus: transfer.source }, { sign: "−", kind: "moved", bus: transfer.sink });
    title = `${figure(transfer.mw)} MW more from bus ${transfer.source} to bus ${transfer.sink}`;
    const most = largest(changes, ([, mw]) => Math.abs(mw), 3).map(([id, mw]) => `${id} by ${figure(Math.abs(mw))} MW`);
    said = `The largest changes: ${most.join(", ")}.`;
  } else if (outage.length) {
    const flows = byBranch(answer.flows);
    const after = branches
      .filter((each) => flows.has(each.branch))
      .map(({ branch: id, rating_mw: rating }) => ({ branch: id, mw: flows.get(id), loading: rating && Math.abs(flows.get(id)) / rating }));
    look = loadingLook(after, open);
    const most = largest(after, ({ loading, mw }) => loading ?? Math.abs(mw) * 1e-9, 3);
    said = `The most loaded afterwards: ${most.map((each) => `${each.branch} at ${look.get(each.branch).note}`).join("; ")}.`;
  }
  if (outage.length) title += ` without ${outage.join(" + ")}`;
  else if (!transfer && timestamp) title += ` at ${clock(timestamp).time.slice(0, 5)} ${zone()}`;
  show("drawn", title);
  show("effect", said, answer?.basis === "unsupported" ? html("strong", { class: "over" }, GUESS) : "");
  byId("map").classList.toggle("transfer", Boolean(transfer));
  paint({ branches: look, marks, chosen: branch });
}

function readWhatIf() {
  const [outage, source, sink] = ["outage", "from-bus", "to-bus"].map((id) => byId(id).value.trim());
  const transfer = source || sink ? { source, sink, mw: byId("mw").valueAsNumber } : undefined;
  whatIf = outage || transfer ? { outage: outage ? outageIds(outage) : undefined, transfer } : null;
  show("capacity");
  refresh();
}

async function showCapacity() {
  readWhatIf();
  if (!whatIf?.transfer) return show("capacity", "Name the two buses first.");
  const [asked, of, { source, sink }] = [whatIf, identity(status), whatIf.transfer];
  show("capacity", "Working it out…");
  const found = await settled(ask("capacity", { source, sink, outages: asked.outage && [asked.outage], extrapolate: true }));
  if (asked !== whatIf || of !== identity(status)) return;
  if (found.failure || found.mw === null) return show("capacity", found.failure ?? "No rated branch limits this transfer.");
  const when = found.outage === null ? "in the intact grid" : `without ${found.outage}`;
  const time = found.timestamp ? ` at ${clock(found.timestamp).time.slice(0, 5)} ${zone()}` : "";
  const limit = ` more could be moved${time}. The limit is ${found.branch} ${when}.`;
  show("capacity", html("strong", {}, found.mw ? `${figure(found.mw)} MW` : "Nothing"), limit, found.basis === "unsupported" ? GUESS : "");
}

function chooseBranch(id) {
  chosen = byId("branch-id").value = id;
  refresh();
}

const ACTIONS = {
  branch: chooseBranch,
  outage(name) {
    byId("what-if").reset();
    byId("outage").value = name;
    readWhatIf();
  },
};

function onSubmit(form, act) {
  byId(form).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

byId("rankings").addEventListener("click", ({ target }) => {
  ACTIONS[target.dataset.action]?.(target.value);
  if (target.dataset.action) reveal(target.value);
});
byId("diagram").addEventListener("pick", ({ detail }) => chooseBranch(detail));
onSubmit("what-if", readWhatIf);
onSubmit("pick", () => {
  chooseBranch(byId("branch-id").value.trim());
  reveal(chosen);
});
byId("what-if").addEventListener("focusin", () => suggestIds().catch(() => {}));
byId("find-capacity").addEventListener("click", showCapacity);
byId("clear").addEventListener("click", () => {
  byId("what-if").reset();
  readWhatIf();
});
