// Each partition's progress, and its own estimate of the chosen coefficient.

import { byId, cells, element, setText, setTexts, syncChildren } from "../dom.js";
import { drawForest, endLabels, forestCell, makeAxis } from "../forest.js";
import { count, duration, estimateTexts, NONE, pValue } from "../format.js";

function ownMark(partition, term) {
  const { estimate, std_error } =
    partition.estimate?.coefficients.find((c) => c.term === term) ?? {};
  const interval = std_error == null ? null : [estimate - 2 * std_error, estimate + 2 * std_error];
  return { estimate, interval };
}

function fillRow(row, partition, { estimate, interval }, view) {
  const { owner, n, lag, checkpoint_age, problems } = partition;
  const kinds = problems.map((problem) => problem.kind.replaceAll("_", " ")).join(", ");
  const [own] = estimateTexts(view.scaled(estimate), interval?.map(view.scaled));
  const name = `${partition.partition}${kinds && ` (${kinds})`}`;
  setTexts(row, [name, owner ?? NONE, count(n), count(lag), duration(checkpoint_age), own]);
  row.cells[0].classList.toggle("problem", problems.length > 0);
}

function note({ partitions, agreement }, overall, marks, view) {
  if (!partitions.length) return "No consumer has reported a partition yet.";
  const what = view.ratio ? `the ${view.ratio.toLowerCase()} of ` : "";
  const sentences = [
    overall && `Own estimates are of ${what}${overall.term}, drawn around the overall estimate.`,
    overall &&
      marks.some((mark) => mark.estimate == null) &&
      "A dash means no comparable estimate.",
    agreement && `The p-value for all partitions agreeing is ${pValue(agreement.p_value)}.`,
  ];
  return sentences.filter(Boolean).join(" ");
}

/** `overall` is the chosen coefficient, if there is one. */
export function showPartitions(content, overall, view) {
  const marks = content.partitions.map((partition) => ownMark(partition, overall?.term));
  const axis = makeAxis(marks, overall?.estimate ?? 0);
  byId("partition-scroll").hidden = !marks.length;
  setText(byId("partition-note"), note(content, overall, marks, view));
  syncChildren(byId("partition-rows"), content.partitions, {
    key: (partition) => partition.partition,
    create: () => element("tr", {}, ...cells("text", "text", "", "", "", ""), forestCell()),
    update(row, partition, i) {
      fillRow(row, partition, marks[i], view);
      drawForest(row.lastChild, marks[i], axis, i ? undefined : endLabels(axis, view.scaled));
    },
  });
}
