// How the user has chosen to see a result: which interval, and whether as ratios.

import { knownZone, percent } from "./format.js";

const LOG_LINK_RATIOS = {
  binomial: "Risk ratio",
  quasibinomial: "Risk ratio",
  poisson: "Rate ratio",
  quasipoisson: "Rate ratio",
  negative_binomial: "Rate ratio",
};

/** What exp(coefficient) is called, or undefined where it means nothing. */
export function ratioName({ family, link }) {
  if (link === "log") return LOG_LINK_RATIOS[family] ?? "Mean ratio";
  return { logit: "Odds ratio", cloglog: "Hazard ratio" }[link];
}

/** `wantedInterval` is "ci" or "anytime_ci", as in the API. A window has only the first. */
export function makeView(result, wantedInterval, wantsRatios) {
  const windowed = result.model.window != null;
  const intervalKey = windowed ? "ci" : wantedInterval;
  const ratio = wantsRatios ? ratioName(result) : undefined;
  const anytime = intervalKey === "anytime_ci";
  const scaled = (value) => (ratio && value != null ? Math.exp(value) : value);
  return {
    ratio,
    anytime,
    windowed,
    zone: knownZone(result.model.timezone),
    intervalKey,
    estimateName: ratio ?? "Estimate",
    intervalName: `${percent(result.level)} ${anytime ? "anytime " : ""}interval`,
    scaled,
    shown: (band) => [scaled(band.estimate), band[intervalKey]?.map(scaled)],
  };
}
