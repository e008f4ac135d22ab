// How things stand: loading, live, catching up, held up, stale, offline or in need of a token.

import { token } from "../api.js";
import { byId, setText } from "../dom.js";

function showStatus(status) {
  const needsToken = status === "Token needed";
  setText(byId("status"), status);
  byId("status").classList.toggle("live", status === "Live");
  byId("offline").hidden = status !== "Offline";
  byId("token-form").hidden = !needsToken;
  byId("picker").hidden = needsToken || !byId("model").length;
  byId("forget-token").hidden = needsToken || !token.get();
}

export const showLoading = () => showStatus("Loading");

export function showConnected(result) {
  if (result.stale) showStatus("Stale");
  else if (result.held_up) showStatus("Held up");
  else if (result.catching_up) showStatus("Catching up");
  else showStatus(result.coefficients.length ? "Live" : "Waiting");
}

export function showFailure(error, hasFigures) {
  if (error.status === 401) {
    showStatus("Token needed");
    byId("token-refused").hidden = !token.get();
    byId("token").focus();
    return;
  }
  const figures = hasFigures ? " The figures below are the last it sent." : "";
  setText(byId("offline"), `${error.message}${figures} This page keeps trying.`);
  showStatus("Offline");
}
