// A line and its band against the number of records, drawn by uPlot.

import { compact, resolved, withoutTrailingZeros } from "./format.js";

const FONT = "11px system-ui, sans-serif";
const WIDEST_BAND = 20; // in widths of the latest band

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(name);

/** uPlot's own ticks vanish on a range such as 0.9999993 to 0.9999995. */
function evenTicks(least, most, gaps) {
  const unit = 10 ** Math.floor(Math.log10((most - least) / gaps));
  const step = [1, 2, 5, 10].map((k) => k * unit).find((size) => (most - least) / size <= gaps);
  const ticks = Array.from({ length: gaps + 1 }, (_, i) => (Math.ceil(least / step) + i) * step);
  return ticks.filter((tick) => tick <= most);
}

/** Round numbers on a logarithmic axis, which may span many decades or a small part of one. */
function recordTicks(_plot, _axis, least, most) {
  const decades = Math.log10(most / least);
  if (decades < 0.8) return evenTicks(least, most, 5);
  const multiples = decades < 2.4 ? [1, 2, 5] : [1];
  const ticks = Array.from({ length: 16 }, (_, power) => multiples.map((k) => k * 10 ** power));
  return ticks.flat().filter((tick) => least <= tick && tick <= most);
}

/** The first few records give a band so wide that it would flatten the rest, so it may overflow. */
function valueRange({ data: [, lows, highs, estimates] }) {
  const widths = estimates.map((_, i) => highs[i] - lows[i]);
  const values = estimates
    .flatMap((value, i) =>
      widths[i] > WIDEST_BAND * widths.at(-1) ? [] : [value, lows[i], highs[i]],
    )
    .filter((value) => value != null);
  if (!values.length) return [0, 1];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  // An exact fit has no band to speak of, and ticks cannot be finer than a double.
  const margin = Math.max((most - least) / 12, Math.abs(most) * 1e-9) || 1;
  return [least - margin, most + margin];
}

function options(onHover) {
  const axis = {
    font: FONT,
    stroke: colour("--muted"),
    grid: { stroke: colour("--line"), width: 1 },
    ticks: { show: false },
    filter: (_plot, ticks) => ticks,
  };
  const alone = { show: (plot) => plot.data[0].length === 1, fill: colour("--accent") };
  const edge = { stroke: colour("--band"), points: { ...alone, size: 4 } };
  return {
    legend: { show: false },
    padding: [8, 16, 0, 0],
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
    hooks: { setCursor: [(plot) => onHover(plot.cursor.idx)] },
    scales: {
      x: {
        time: false,
        distr: 3,
        range: ({ data: [n] }) =>
          n.length > 1 ? [n[0], n.at(-1)] : [(n[0] ?? 2) / 2, (n[0] ?? 2) * 2],
      },
      y: { range: valueRange },
    },
    axes: [
      {
        ...axis,
        size: 24,
        label: "Records (log scale)",
        labelFont: FONT,
        labelSize: 16,
        splits: recordTicks,
        values: (_plot, ticks) => ticks.map(compact),
      },
      {
        ...axis,
        splits: (_plot, _axis, least, most) => evenTicks(least, most, 6),
        size: (_plot, labels) => 12 + 7 * Math.max(3, ...(labels ?? []).map((text) => text.length)),
        values: (_plot, ticks) =>
          ticks.map((tick) => withoutTrailingZeros(resolved(tick, ticks[1] - ticks[0]))),
      },
    ],
    series: [
      {},
      edge,
      edge,
      { stroke: colour("--accent"), width: 2, points: { ...alone, size: 8 } },
    ],
    bands: [{ series: [2, 1], fill: colour("--band") }],
  };
}

/** Returns a function that draws rows of [records, estimate, lower limit, upper limit]. */
export function makeChart(container, onHover) {
  const size = () => ({
    width: container.clientWidth || 300,
    height: container.clientHeight || 200,
  });
  const plot = new uPlot({ ...size(), ...options(onHover) }, [[], [], [], []], container);
  new ResizeObserver(() => plot.setSize(size())).observe(container);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());
  const column = (rows, i) => rows.map((row) => (Number.isFinite(row[i]) ? row[i] : null));
  // The estimate goes last, so that it is drawn over its band.
  return (rows) => plot.setData([0, 2, 3, 1].map((i) => column(rows, i)));
}
