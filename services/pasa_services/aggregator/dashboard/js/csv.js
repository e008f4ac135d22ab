// The download: every coefficient at full precision, with both kinds of interval.

import { element } from "./dom.js";

const NUMBERS = ["estimate", "std_error", "approx_error", "statistic", "p_value"];
const LIMITS = ["ci_lower", "ci_upper", "anytime_ci_lower", "anytime_ci_upper"];

function cell(value) {
  if (typeof value !== "string") return String(value ?? "");
  // A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
  const inert = /^(\s*[=+\-@]|[\t\r\n])/.test(value) ? `'${value}` : value;
  return `"${inert.replaceAll('"', '""')}"`;
}

function table(result, view) {
  const ratio = view.ratio?.toLowerCase().replace(" ", "_");
  const ratios = ratio ? [ratio, ...LIMITS.map((limit) => `${ratio}_${limit}`)] : [];
  const rows = result.coefficients.map((c) => {
    const limits = [c.ci, c.anytime_ci].flatMap((interval) => interval ?? [null, null]);
    const asRatios = ratio ? [c.estimate, ...limits].map(view.scaled) : [];
    const numbers = [...NUMBERS.map((name) => c[name]), ...limits, ...asRatios];
    return [result.name, c.term, c.status, ...numbers, result.level, result.n, c.df, c.note];
  });
  const last = ["level", "n", "df", "note"];
  return [["model", "term", "status", ...NUMBERS, ...LIMITS, ...ratios, ...last], ...rows];
}

export function downloadCsv(result, view) {
  const lines = table(result, view).map((row) => `${row.map(cell).join(",")}\r\n`);
  // Without the byte order mark, Excel misreads levels that are not ASCII.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  const download = `${result.name.replace(/[^\p{L}\p{N}_-]+/gu, "_")}-coefficients.csv`;
  element("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
