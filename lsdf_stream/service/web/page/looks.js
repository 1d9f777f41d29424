// How loadings, an outage and a transfer are drawn. Width repeats what colour says.

import { figure, percent } from "./dom.js";

const HIGH = 0.8;
// The shares of a transfer from which a branch is coloured, and gets an arrow.
const [LEAST_SHARE, ARROW_SHARE] = [0.02, 0.1];

export const severity = (loading) => (loading > 1 ? "over" : loading > HIGH ? "high" : "");
const branchOf = (row) => row.slice(row.indexOf("/") + 1);

/** Flows by row, as each branch's flow at its busier end, positive from the from bus. */
export function byBranch(flows) {
  const branches = new Map();
  for (const [row, mw] of Object.entries(flows)) {
    const known = branches.get(branchOf(row));
    if (known === undefined || Math.abs(mw) > Math.abs(known)) {
      branches.set(branchOf(row), row.startsWith("flow_from/") ? mw : -mw);
    }
  }
  return branches;
}

export const largest = (values, size, count) => [...values].sort((one, other) => size(other) - size(one)).slice(0, count);

/** `loadings` as the service gives them. Where nothing is rated, width shows the flow. */
export function loadingLook(loadings, open) {
  const most = loadings.reduce((high, { mw }) => Math.max(high, Math.abs(mw)), 1);
  const rated = loadings.some(({ loading }) => loading !== null);
  const look = new Map(
    loadings.map(({ branch, mw, loading }) => {
      const kind = severity(loading);
      const share = rated ? Math.min(loading ?? 0, 1.2) : Math.abs(mw) / most;
      const note = `${figure(Math.abs(mw))} MW${loading === null ? "" : `, ${percent(loading)}`}`;
      return [branch, { kind, note, width: kind ? 3.5 * share : 1 + 1.6 * share, direction: kind && Math.sign(mw) }];
    }),
  );
  for (const branch of open) look.set(branch, { kind: "open", width: 1.5, note: "open" });
  return look;
}

export function transferLook(changes, mw, open) {
  const look = new Map(
    [...changes].map(([branch, change]) => {
      const share = Math.abs(change / mw);
      const direction = share >= ARROW_SHARE && Math.sign(change);
      const drawn = share >= LEAST_SHARE && { kind: "moved", width: 1 + 6 * Math.min(share, 1), direction };
      return [branch, { note: `changes by ${figure(Math.abs(change))} MW`, kind: "", ...drawn }];
    }),
  );
  for (const branch of open) look.set(branch, { kind: "open", width: 1.5, note: "open" });
  return look;
}

export const meterMarks = (meters) =>
  Object.keys(meters).flatMap((meter) => {
    const place = { injection: "bus", flow_from: "branch", flow_to: "branch" }[meter.split("/")[0]];
    return place ? [{ sign: "?", kind: "suspect", [place]: branchOf(meter) }] : [];
  });
