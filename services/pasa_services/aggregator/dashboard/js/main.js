// Joins the feed, the controls and the panels. The URL's fragment holds the model and the term.

import { token } from "./api.js";
import { downloadCsv } from "./csv.js";
import { byId, syncOptions } from "./dom.js";
import { startFeed } from "./feed.js";
import { showCoefficients } from "./panels/coefficients.js";
import { showConnected, showFailure, showLoading } from "./panels/connection.js";
import { showEffects } from "./panels/effects.js";
import { showPartitions } from "./panels/partitions.js";
import { showPath } from "./panels/path.js";
import { showScope } from "./panels/scope.js";
import { showSkipped } from "./panels/skipped.js";
import { showSummary } from "./panels/summary.js";
import { showTermTests } from "./panels/term-tests.js";
import { showWhatIf } from "./panels/what-if.js";
import { makeView } from "./view.js";

let data = null;

const wanted = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const currentView = () => makeView(data.result, byId("interval").value, byId("ratios").checked);

function render() {
  byId("content").hidden = !data;
  if (!data) return;
  const { result, partitions, skipped, term, points } = data;
  const view = currentView();
  const hasEstimate = result.coefficients.length > 0;
  byId("empty").hidden = hasEstimate;
  byId("estimates").hidden = !hasEstimate;
  showSummary(result, partitions.partitions);
  showScope(result, view);
  showEffects(result, view);
  showPartitions(
    partitions,
    result.coefficients.find((c) => c.term === term),
    view,
  );
  showSkipped(skipped);
  if (!hasEstimate) return;
  showCoefficients(result, view, term, chooseTerm);
  showTermTests(result);
  showPath(term, points, view);
  showWhatIf(result);
}

function onData(fresh) {
  syncOptions(byId("model"), fresh.names);
  if (fresh.result.name !== data?.result.name) byId("model").value = fresh.result.name;
  data = fresh;
  document.title = `${data.result.name} · PASA`;
  showConnected(data.result);
  render();
}

function onError(error) {
  if (error.status === 401) data = null;
  showFailure(error, data !== null);
  render();
}

const refresh = startFeed({ wanted, onData, onError });

function choose(choice) {
  history.replaceState(null, "", `#${new URLSearchParams(choice)}`);
  refresh();
}

function chooseTerm(term) {
  data = { ...data, term, points: term === data.term ? data.points : null };
  render();
  choose({ model: data.result.name, term });
}

byId("model").addEventListener("change", ({ target }) => {
  data = null;
  byId("filter").value = "";
  showLoading();
  render();
  choose({ model: target.value });
});

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  byId("token").value = "";
  refresh();
});

byId("forget-token").addEventListener("click", () => {
  token.forget();
  refresh();
});

for (const id of ["filter", "interval", "axis", "ratios"])
  byId(id).addEventListener("input", render);
byId("download").addEventListener("click", () => downloadCsv(data.result, currentView()));
window.addEventListener("hashchange", refresh);
