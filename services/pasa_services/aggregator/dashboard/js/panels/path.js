// The chosen coefficient's path as records arrived, and a reading of the point under the pointer.

import { makeChart } from "../chart.js";
import { byId, setText } from "../dom.js";
import { count, estimateTexts } from "../format.js";

let draw;
let readings = [];
let hovered = null;

function showReading() {
  setText(byId("path-reading"), readings[hovered] ?? readings.at(-1));
}

function reading(n, estimate, interval, view) {
  const [value, limits] = estimateTexts(estimate, interval);
  return `${view.estimateName} ${value} after ${count(n)} records, ${view.intervalName} ${limits}.`;
}

/** `points` is null while they are being fetched. */
export function showPath(term, points, view) {
  draw ??= makeChart(byId("chart"), (index) => {
    hovered = index;
    showReading();
  });
  const path = (points ?? []).map((point) => [point.n, ...view.shown(point.coefficients[term])]);
  const nothing = points ? "This coefficient has had no estimate yet." : "Loading…";
  readings = path.length ? path.map((point) => reading(...point, view)) : [nothing];
  setText(byId("path-term"), term);
  showReading();
  draw(path.map((point) => point.flat()));
}
