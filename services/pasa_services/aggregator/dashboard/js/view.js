// How the user has chosen to see a result: which interval, and whether as ratios.

import { percent } from "./format.js";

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

/** `intervalKey` is the API's name for the interval: "ci" or "anytime_ci". */
export function makeView(result, intervalKey, wantsRatios) {
  const ratio = wantsRatios ? ratioName(result) : undefined;
  const anytime = intervalKey === "anytime_ci";
  const scaled = (value) => (ratio && value != null ? Math.exp(value) : value);
  return {
    ratio,
    anytime,
    intervalKey,
    estimateName: ratio ?? "Estimate",
    intervalName: `${percent(result.level)} ${anytime ? "anytime " : ""}interval`,
    scaled,
    shown: (band) => [scaled(band.estimate), band[intervalKey]?.map(scaled)],
  };
}
