// What the estimate rests on: its clusters, its window, and whether it holds still.

import { byId, element, setTexts, syncChildren } from "../dom.js";
import { count, duration, figure, instant, pValue } from "../format.js";

function aboutClusters({ by, count: many, merged }) {
  const note = merged ? `Each holds whole clusters of ${by}.` : `Standard errors allow for ${by}.`;
  return { name: "Clusters", value: `${count(many)}${merged ? " buckets" : ""}`, note };
}

function aboutWindow({ start, end, expired, late, waiting, in_doubt }, zone) {
  return {
    name: `Window (${zone})`,
    value: `${instant(start, zone)} to ${instant(end, zone)}`,
    note: `${count(expired)} expired, of which ${count(late)} came late; ${count(waiting)} waiting.`,
    isProblem: in_doubt,
  };
}

function aboutAge(age, isStale) {
  const note = age ? "No newer record has moved it." : "Its last step is still filling.";
  return { name: "Window's age", value: age ? duration(age) : "Current", note, isProblem: isStale };
}

function aboutDrift({ detected, p_value, terms }) {
  const moves = terms.map(({ term, change }) => `${term} by ${figure(change, 2)}`).join(", ");
  return {
    name: "Drift in the window",
    value: detected ? "Detected" : "None detected",
    note: `p ${pValue(p_value)}.${detected && moves ? ` Moved most: ${moves}.` : ""}`,
    isProblem: detected,
  };
}

export function showScope({ clusters, window, window_age, window_stale, drift }, view) {
  const facts = [
    clusters && aboutClusters(clusters),
    window && aboutWindow(window, view.zone),
    window && aboutAge(window_age, window_stale),
    drift && aboutDrift(drift),
  ].filter(Boolean);
  byId("scope").hidden = !facts.length;
  syncChildren(byId("scope"), facts, {
    key: (fact) => fact.name,
    create: () =>
      element("div", {}, element("dt"), element("dd"), element("dd", { className: "note" })),
    update(entry, { name, value, note, isProblem = false }) {
      setTexts(entry, [name, value, note]);
      entry.children[1].classList.toggle("problem", isProblem);
    },
  });
}
