// Each effect in words, with its means and its difference.

import { byId, cells, element, setText, setTexts, syncChildren } from "../dom.js";
import { estimateTexts, figure, pValue } from "../format.js";

function texts({ text, mean, reference_mean, difference }, view) {
  const estimate = estimateTexts(difference?.estimate, difference?.[view.intervalKey]);
  return [text, figure(mean), figure(reference_mean), ...estimate, pValue(difference?.p_value)];
}

export function showEffects({ effects }, view) {
  byId("effects").hidden = !effects?.length;
  setText(byId("effect-interval-heading"), view.intervalName);
  syncChildren(byId("effect-rows"), effects ?? [], {
    key: ({ variable, level }) => JSON.stringify([variable, level]),
    create: () => element("tr", {}, ...cells("words", "", "", "", "", "")),
    update(row, effect) {
      setTexts(row, texts(effect, view));
      row.cells[0].classList.toggle("problem", !effect.difference?.ci);
    },
  });
}
