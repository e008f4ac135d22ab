// One row of a forest plot: an estimate and its interval on an axis around a reference value.

import { element, setText } from "./dom.js";
import { resolved, withoutTrailingZeros } from "./format.js";

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function forestCell() {
  const picture = shape(
    "svg",
    {},
    shape("line", { class: "reference", x1: "50%", x2: "50%", y1: 0, y2: "100%" }),
    shape("line", { class: "interval", y1: "50%", y2: "50%" }),
    shape("circle", { class: "estimate", cy: "50%", r: 3 }),
    shape("text", { class: "beyond", x: 0, y: "50%" }, "◂"),
    shape("text", { class: "beyond", x: "100%", y: "50%" }, "▸"),
  );
  const end = () => element("span", { className: "end" });
  const plot = element("div", { className: "forest", ariaHidden: "true" }, end(), picture, end());
  return element("td", { className: "plot" }, plot);
}

/**
 * An axis that holds every mark's estimate. An interval far wider than the others is cut short,
 * or one rare level would squeeze all the rest into a point.
 */
export function makeAxis(marks, centre = 0) {
  const present = marks.filter((mark) => mark.estimate != null);
  const distance = (value) => Math.abs(value - centre);
  const extents = present
    .map((mark) => Math.max(...(mark.interval ?? [mark.estimate]).map(distance)))
    .sort((a, b) => a - b);
  const farthest = Math.max(...present.map((mark) => distance(mark.estimate)));
  const typical = extents[Math.floor((extents.length - 1) / 2)];
  const needed = Math.min(extents.at(-1), Math.max(1.2 * farthest, 4 * typical)) || 1;
  // A round reach keeps the axis still while the estimates move a little.
  const unit = 10 ** Math.floor(Math.log10(needed)) / 2;
  return { centre, reach: Math.ceil(needed / unit) * unit, isEmpty: !present.length };
}

export function endLabels({ centre, reach, isEmpty }, scaled) {
  if (isEmpty) return ["", ""];
  return [centre - reach, centre + reach].map((end) => {
    const step = Math.abs(scaled(end) - scaled(centre)) / 5;
    return withoutTrailingZeros(resolved(scaled(end), step, 2));
  });
}

export function drawForest(cell, { estimate, interval }, { centre, reach }, labels = ["", ""]) {
  const plot = cell.firstChild;
  const [left, picture, right] = plot.children;
  const [, line, dot, cutBelow, cutAbove] = picture.children;
  setText(left, labels[0]);
  setText(right, labels[1]);
  plot.classList.toggle("blank", estimate == null);
  if (estimate == null) return;

  const [low, high] = interval ?? [estimate, estimate];
  const place = (value) => `${50 + 50 * Math.max(-1, Math.min(1, (value - centre) / reach))}%`;
  line.setAttribute("x1", place(low));
  line.setAttribute("x2", place(high));
  dot.setAttribute("cx", place(estimate));
  cutBelow.toggleAttribute("hidden", low >= centre - reach);
  cutAbove.toggleAttribute("hidden", high <= centre + reach);
  plot.classList.toggle("apart", interval != null && (low > centre || high < centre));
}
