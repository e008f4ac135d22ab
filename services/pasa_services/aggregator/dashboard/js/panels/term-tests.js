// The Wald test of each whole term, or the reason for having none.

import { byId, cells, element, setText, setTexts, syncChildren } from "../dom.js";
import { figure, pValue } from "../format.js";

export function showTermTests({ term_tests: tests }) {
  byId("term-tests").hidden = !tests.some((test) => test.df > 1 || test.note);
  setText(byId("statistic-heading"), tests[0]?.distribution === "F" ? "F" : "χ²");
  syncChildren(byId("term-test-rows"), tests, {
    key: (test) => test.term,
    create: () => element("tr", {}, ...cells("text term", "", "", "", "words note")),
    update: (row, { term, df, statistic, p_value, note }) =>
      setTexts(row, [term, `${df}`, figure(statistic), pValue(p_value), note ?? ""]),
  });
}
