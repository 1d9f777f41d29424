// Paths are relative, so the page also works below a reverse proxy's prefix.

import { sentence } from "./dom.js";

const TOKEN = "lsdf-stream-token";

/** The service answered, and said no. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const keepToken = (token) => sessionStorage.setItem(TOKEN, token);
export const gridPath = (grid, route) => `v1/grids/${encodeURIComponent(grid)}/${route}`;

export async function request(path, { body, seconds = 5 } = {}) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const post = body && {
    method: "POST",
    body: JSON.stringify(body),
    headers: { ...headers, "Content-Type": "application/json" },
  };
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(1000 * seconds), ...post });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({ detail: response.statusText }));
  throw new Refusal(response.status, detail);
}

export const json = async (path, options) => (await request(path, options)).json();

/** The answer, or the `failure` that came in its place. */
export const settled = (promise) => promise.catch((error) => ({ failure: sentence(error.message) }));
