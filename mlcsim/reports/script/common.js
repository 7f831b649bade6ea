// The settings of the whole report, and small helpers for numbers.

import { countUpTo } from "./arrays.js";

export const settings = JSON.parse(document.getElementById("settings").textContent);

export const BANKS = ["left", "right"];

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

export function mix(first, second, share) {
  return first + share * (second - first);
}

/** Returns a number with that many decimals, and never a negative zero. */
export function fixed(value, decimals) {
  return (Number(value.toFixed(decimals)) + 0).toFixed(decimals);
}

/** Returns a number with its sign, unless it rounds to zero. */
export function signed(value, decimals) {
  const text = fixed(value, decimals);
  return Number(text) > 0 ? `+${text}` : text;
}

/** Returns the same angle from 0 up to 360 degrees. */
export function wrapped(angle) {
  return ((angle % 360) + 360) % 360;
}

/** Returns an angle as text, to a tenth of a degree. */
export function degrees(angle) {
  return `${fixed(wrapped(Math.round(10 * angle) / 10), 1)}°`;
}

/** Returns the cell between ascending edges that holds a position, or else the nearest. */
export function cellAt(edges, position) {
  return clamp(countUpTo(edges, position) - 1, 0, edges.length - 2);
}

export function middleOf(edges, cell) {
  return (edges[cell] + edges[cell + 1]) / 2;
}

/** Returns the range of that length which has the same middle as the given one. */
export function widened([low, high], length) {
  return [(low + high - length) / 2, (low + high + length) / 2];
}
