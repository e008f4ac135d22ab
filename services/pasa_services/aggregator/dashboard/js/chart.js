// A line and its band, drawn by uPlot.

import { evenTicks, tickTexts } from "./axes.js";
import { setText } from "./dom.js";

const FONT = "11px system-ui, sans-serif";
const WIDEST_BAND = 20; // in widths of the latest band

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(name);

/** A path that `settles` starts with a band so wide that it would flatten the rest. It overflows. */
function valueRange([, lows, highs, estimates], settles) {
  const widths = estimates.map((_, i) => highs[i] - lows[i]);
  const widest = settles ? WIDEST_BAND * widths.findLast((_, i) => lows[i] != null) : Infinity;
  const values = estimates
    .flatMap((value, i) => (widths[i] > widest ? [] : [value, lows[i], highs[i]]))
    .filter((value) => value != null);
  if (!values.length) return [0, 1];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  // An exact fit has no band to speak of, and ticks cannot be finer than a double.
  const margin = Math.max((most - least) / 12, Math.abs(most) * 1e-9) || 1;
  return [least - margin, most + margin];
}

function options(over, onHover) {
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
    tzDate: over.tzDate,
    scales: { x: over.scale, y: { range: (plot) => valueRange(plot.data, over.settles) } },
    axes: [
      { ...axis, size: 24, label: over.label, labelFont: FONT, labelSize: 16, ...over.axis },
      {
        ...axis,
        splits: (_plot, _axis, least, most) => evenTicks(least, most, 6),
        size: (_plot, labels) => 12 + 7 * Math.max(3, ...(labels ?? []).map((text) => text.length)),
        values: tickTexts,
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

/** Returns a function that draws rows of [x, estimate, lower, upper] over one of axes.js. */
function makeChart(container, onHover) {
  const size = () => ({
    width: container.clientWidth || 300,
    height: container.clientHeight || 200,
  });
  const column = (rows, i) => rows.map((row) => (Number.isFinite(row[i]) ? row[i] : null));
  let plot;
  let label;
  new ResizeObserver(() => plot?.setSize(size())).observe(container);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot?.redraw());
  return (rows, over) => {
    if (over.label !== label) {
      plot?.destroy();
      plot = new uPlot({ ...size(), ...options(over, onHover) }, [[], [], [], []], container);
      label = over.label;
    }
    // The estimate goes last, so that it is drawn over its band.
    plot.setData([0, 2, 3, 1].map((i) => column(rows, i)));
  };
}

/** A chart with a line of text: the reading of the point under the pointer, or else `resting`. */
export function makeFigure(container, caption) {
  let texts = { readings: [], resting: "" };
  let hovered = null;
  const show = () => setText(caption, texts.readings[hovered] ?? texts.resting);
  const draw = makeChart(container, (index) => {
    hovered = index;
    show();
  });
  return ({ rows, over, readings, resting }) => {
    texts = { readings, resting };
    show();
    draw(rows, over);
  };
}
