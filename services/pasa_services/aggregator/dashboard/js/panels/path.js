// The chosen coefficient's path: as records arrived or, under a window, as time passed.

import { overRecords, overTime } from "../axes.js";
import { makeFigure } from "../chart.js";
import { byId, setText } from "../dom.js";
import { count, estimateTexts, instant } from "../format.js";

const draw = makeFigure(byId("chart"), byId("path-reading"));

function reading({ n, end }, [estimate, interval], view) {
  const [value, limits] = estimateTexts(estimate, interval);
  const records = `${count(n)} records`;
  const when = end == null ? `after ${records}` : `in the ${records} up to ${instant(end, view.zone)}`;
  const band = interval ? `${view.intervalName} ${limits}` : `with no ${view.intervalName}`;
  return `${view.estimateName} ${value} ${when}, ${band}.`;
}

/** `points` is null while they are being fetched. */
export function showPath(term, points, view) {
  const path = (points ?? []).map((point) => [point, view.shown(point.coefficients[term])]);
  const readings = path.map(([point, band]) => reading(point, band, view));
  const nothing = points ? "This coefficient has had no estimate yet." : "Loading…";
  setText(byId("path-term"), term);
  draw({
    rows: path.map(([{ n, end }, band]) => [view.windowed ? end : n, ...band.flat()]),
    over: view.windowed ? overTime(view.zone) : overRecords(),
    readings,
    resting: readings.at(-1) ?? nothing,
  });
}
