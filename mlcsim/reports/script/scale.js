// The linear scale of an axis, and the round values at which its ticks stand.

import { steps } from "./arrays.js";
import { fixed, mix } from "./common.js";

const ROUND_FACTORS = [1, 2, 5, 10];
const TICK_ROUNDING = 1e-9;

/**
 * Returns a function from data to places in a drawing, between `from` and `to`. Its `domain` holds
 * the data at those two places and may be set; its `invert` goes from a place back to data.
 */
export function linearScale(from, to) {
  const scale = (value) => {
    const [first, last] = scale.domain;
    return mix(from, to, first === last ? 0.5 : (value - first) / (last - first));
  };
  scale.domain = [0, 1];
  scale.invert = (place) => mix(...scale.domain, (place - from) / (to - from));
  return scale;
}

/** Returns about `count` ticks as [value, text], at multiples of 1, 2 or 5 times a power of ten. */
export function roundTicks(domain, count) {
  const [low, high] = [Math.min(...domain), Math.max(...domain)];
  if (!(high > low)) {
    return [];
  }
  const wanted = (high - low) / count;
  const decade = 10 ** Math.floor(Math.log10(wanted));
  const misfit = (factor) => Math.abs(Math.log((factor * decade) / wanted));
  const step =
    decade * ROUND_FACTORS.reduce((best, each) => (misfit(each) < misfit(best) ? each : best));
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + TICK_ROUNDING));
  const first = Math.ceil(low / step - TICK_ROUNDING);
  const last = Math.floor(high / step + TICK_ROUNDING);
  return steps(first, last + 1).map((k) => [k * step, fixed(k * step, decimals)]);
}
