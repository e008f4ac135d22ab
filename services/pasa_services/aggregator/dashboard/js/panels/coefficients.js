// The coefficient table, with a forest plot down its side.

import { byId, cells, element, setText, syncChildren } from "../dom.js";
import { drawForest, endLabels, forestCell, makeAxis } from "../forest.js";
import { estimateTexts, figure, pValue } from "../format.js";
import { ratioName } from "../view.js";

// Coefficients with the same key share an axis. The levels of one term have the same units.
const AXIS_KEYS = {
  term: (name) => name.replace(/\[.*?\](?=:|$)/gs, ""),
  row: (name) => name,
  shared: () => "",
};

const STATUS_MEANINGS = {
  aliased: "Aliased: the other terms already determine it.",
  separated: "Separated: it predicts the outcome perfectly, so it has no finite estimate.",
};

function createRow(term, onChoose) {
  const radio = element("input", { type: "radio", name: "term", onchange: () => onChoose(term) });
  const label = element("label", {}, radio, element("span", { className: "term" }, term));
  const heading = element("th", { scope: "row", className: "text" }, label);
  const onclick = ({ target }) => label.contains(target) || radio.click();
  return element("tr", { onclick }, heading, ...cells("", "", "", ""), forestCell());
}

function fillRow(row, c, view, isChosen) {
  const [estimate, interval] = estimateTexts(...view.shown(c));
  const texts = [
    c.status === "ok" ? estimate : c.status,
    figure(c.std_error, 3),
    c.note ? "untested" : interval,
    pValue(c.p_value),
  ];
  texts.forEach((text, i) => setText(row.cells[i + 1], text));
  row.cells[1].classList.toggle("problem", c.status !== "ok");
  row.cells[3].classList.toggle("problem", Boolean(c.note));
  row.cells[3].title = c.note ?? (c.df == null ? "" : `${figure(c.df, 3)} degrees of freedom`);
  row.classList.toggle("chosen", isChosen);
  row.querySelector("input").checked = isChosen;
}

function showRows(coefficients, view, chosen, onChoose) {
  const keys = coefficients.map((c) => AXIS_KEYS[byId("axis").value](c.term));
  const marks = coefficients.map((c) => ({ estimate: c.estimate, interval: c[view.intervalKey] }));
  const axisFor = (key) => makeAxis(marks.filter((_, i) => keys[i] === key));
  const axes = new Map([...new Set(keys)].map((key) => [key, axisFor(key)]));
  syncChildren(byId("coefficient-rows"), coefficients, {
    key: (c) => c.term,
    create: (c) => createRow(c.term, onChoose),
    update(row, c, i) {
      const axis = axes.get(keys[i]);
      const isFirst = keys[i] !== keys[i - 1];
      fillRow(row, c, view, c.term === chosen);
      row.classList.toggle("new-axis", isFirst);
      drawForest(row.lastChild, marks[i], axis, isFirst ? endLabels(axis, view.scaled) : undefined);
    },
  });
}

function aboutIntervals(coefficients, view) {
  if (view.windowed) return "Intervals hold for one look. A moving window has no anytime-valid ones.";
  if (!view.anytime) {
    return "Ordinary intervals hold for one look. If you watch and then decide, use anytime-valid ones.";
  }
  const waiting = coefficients.some((c) => c.ci && !c.anytime_ci);
  const dash = waiting ? " A dash means too few records or clusters for one so far." : "";
  return `Anytime-valid intervals hold however often you look; the p-values hold for one look.${dash}`;
}

function note(coefficients, view) {
  const hasIntercept = coefficients.some((c) => c.term === "Intercept");
  const sentences = [
    aboutIntervals(coefficients, view),
    `Solid marks exclude ${view.scaled(0)}, the centre line. Small figures give the ends of each axis.`,
    view.ratio && hasIntercept && "The intercept is the baseline, not a ratio.",
    ...new Set(coefficients.map((c) => STATUS_MEANINGS[c.status])),
    ...new Set(coefficients.map((c) => c.note && `Untested: ${c.note}`)),
  ];
  return sentences.filter(Boolean).join(" ");
}

export function showCoefficients(result, view, chosen, onChoose) {
  const all = result.coefficients;
  const filter = byId("filter").value.trim().toLowerCase();
  const matching = all.filter((c) => c.term.toLowerCase().includes(filter));
  const ratio = ratioName(result);
  byId("ratio-switch").hidden = !ratio;
  byId("interval-choice").hidden = view.windowed;
  byId("no-match").hidden = matching.length > 0;
  setText(byId("ratio-name"), ratio ? `${ratio}s` : "");
  setText(byId("term-count"), filter ? `${matching.length} of ${all.length}` : `${all.length}`);
  setText(byId("estimate-heading"), view.estimateName);
  setText(byId("error-heading"), view.ratio ? "Std. error (log)" : "Std. error");
  setText(byId("interval-heading"), view.intervalName);
  setText(byId("coefficient-note"), note(matching, view));
  showRows(matching, view, chosen, onChoose);
}
