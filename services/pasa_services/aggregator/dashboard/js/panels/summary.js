// The warnings, the model and its totals.

import { byId, element, setText, syncChildren } from "../dom.js";
import { count, moment, NONE } from "../format.js";

const sum = (values) => values.reduce((total, value) => total + value, 0);

function approximation({ exact, coefficients }) {
  const ratios = coefficients
    .filter((c) => c.approx_error != null && c.std_error)
    .map((c) => c.approx_error / c.std_error);
  if (!ratios.length) return NONE;
  if (exact) return "Exact";
  const worst = Math.max(...ratios);
  return `${worst < 0.01 ? "<0.01" : worst.toFixed(2)} SE`;
}

function showProgress(progress) {
  byId("catching-up").hidden = !progress;
  if (!progress) return;
  byId("progress").value = progress.share;
  const read = `${count(progress.read)} of ${count(progress.total)}`;
  setText(byId("progress-text"), `Catching up with the topic: ${read} offsets read.`);
}

export function showSummary(result, partitions) {
  showProgress(result.catching_up);
  syncChildren(byId("warnings"), [...new Set(result.warnings)], {
    create: (warning) => element("li", { className: "notice" }, warning),
  });
  const lags = partitions.map((partition) => partition.lag).filter((lag) => lag != null);
  const atLeast = lags.length < partitions.length ? "≥ " : "";
  const robust = result.robust && !result.clusters ? ", robust standard errors" : "";
  const { where, since } = result.model;
  const texts = {
    formula: result.formula,
    family: `${result.family} family, ${result.link} link${robust}${where ? `, where ${where}` : ""}${since ? `, since ${since}` : ""}`,
    used: count(result.n),
    "skipped-total": count(sum(Object.values(result.skipped))),
    lag: lags.length ? atLeast + count(sum(lags)) : NONE,
    approximation: approximation(result),
    updated: moment(result.updated_at),
  };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
}
