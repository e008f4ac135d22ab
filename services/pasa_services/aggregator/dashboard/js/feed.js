// Polling. One round reads all that the page shows, and only the newest round is reported.

import { api, ApiError } from "./api.js";

const PAUSE_MS = 1000;

function chooseTerm(coefficients, wanted) {
  const estimated = coefficients.filter((c) => c.estimate != null);
  const slope = estimated.find((c) => c.term !== "Intercept");
  return (coefficients.find((c) => c.term === wanted) ?? slope ?? coefficients[0])?.term;
}

async function read(wanted) {
  const names = (await api.models()).models.map((model) => model.name);
  const name = names.includes(wanted.model) ? wanted.model : names[0];
  const [result, partitions, skipped] = await Promise.all([
    api.result(name),
    api.partitions(name),
    api.skipped(name),
  ]);
  const term = chooseTerm(result.coefficients, wanted.term);
  const points = term === undefined ? [] : (await api.history(name, term)).points;
  return { names, result, partitions, skipped, term, points };
}

/** Returns a function that starts a round at once, and disowns any that is under way. */
export function startFeed({ wanted, onData, onError }) {
  let newest = 0;
  let timer;

  async function round() {
    const mine = ++newest;
    clearTimeout(timer);
    const outcome = await read(wanted()).catch((error) => error);
    if (mine !== newest) return;
    // Asking again with the same token would only be refused again.
    if (outcome.status !== 401) timer = setTimeout(() => document.hidden || round(), PAUSE_MS);
    if (outcome instanceof ApiError) onError(outcome);
    else if (outcome instanceof Error) throw outcome;
    else onData(outcome);
  }

  document.addEventListener("visibilitychange", () => document.hidden || round());
  round();
  return round;
}
