// The factor lookup and the downloads.

import { gridPath, json, request } from "./api.js";
import { byId, html, show } from "./dom.js";

const BASES = { data: "learned from snapshots", network: "the network fills in what the snapshots lack" };

let grid = null;
let suggestedFor = null;

/** Point the lookup at this grid. An answer is cleared once its grid or its topology is no longer shown. */
export function offerFactors(status) {
  const changed = status.grid !== grid?.grid || status.factors?.topology !== grid?.factors?.topology;
  if (changed) show("answer");
  grid = status;
  byId("factors").disabled = !status.factors;
}

export async function suggestIds() {
  const wanted = JSON.stringify([grid.grid, grid.factors.version]);
  if (wanted === suggestedFor) return;
  const ids = await json(gridPath(grid.grid, "ids"));
  for (const list of ["rows", "buses"]) show(list, ...ids[list].map((value) => html("option", { value })));
  byId("row").placeholder = `such as ${ids.rows[0]}`;
  suggestedFor = wanted;
}

const answer = (factor, meaning) => show("answer", html("strong", {}, factor.toFixed(4)), meaning);

async function lookUp() {
  const [row, source, sink] = ["row", "source", "sink"].map((id) => byId(id).value);
  if (sink) {
    const body = { source, sink, mw: 1, rows: [row] };
    const { flows, version, basis } = await json(gridPath(grid.grid, "transfers"), { body });
    answer(flows[row], `MW for each MW moved from ${source} to ${sink}. Version ${version}; ${BASES[basis]}.`);
  } else {
    const query = new URLSearchParams({ row, bus: source });
    const { factors, meta } = await json(gridPath(grid.grid, `factors.json?${query}`));
    answer(factors[0][0], `in version ${meta.version}. One factor alone is no sensitivity: name a second bus.`);
  }
}

async function download(format) {
  const name = `${grid.grid}-factors.${format}`;
  const response = await request(gridPath(grid.grid, `factors.${format}`), { seconds: 600 });
  // A plain link could not carry the token.
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

const explain = (error) => show("answer", error.message);

byId("lookup").addEventListener("focusin", () => suggestIds().catch(explain));
byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp().catch(explain);
});
for (const button of byId("downloads").querySelectorAll("button")) {
  button.addEventListener("click", () => download(button.value).catch(explain));
}
