// What an answer and a comparison of groups both read out of a result.

import { html } from "./dom.js";
import { count, number, percent, titleOf, withUnit } from "./words.js";

const DURATION = /^(second|minute|hour|day|night|week|month|year)/i;
const NO_EVENT = /surviv|^(status|event|time|outcome|censor.*|os|[dpr]fs)$/i;
export const headline = (...parts) => html("p", { class: "headline" }, ...parts);
export const aside = (...parts) => html("p", { class: "sure" }, ...parts);
export const strong = (content) => html("strong", {}, html("bdi", {}, content));
export const between = (low, high) => `${percent(low)} to ${percent(high)}`;

export const hasAnswer = (result) => result.prediction != null || result.neighbors?.length > 0 || result.survival?.length > 0;

/** Outside a comparison, a hub says only whether it found fewer than k. */
export function group(result, k) {
  const { neighbors, patients, warnings, synopsis, adjusted } = result;
  if (adjusted) return `patients like this one (adjusted from ${group({ ...result, adjusted: false }, k)})`;
  if (synopsis) return `about ${count(synopsis.patients, "similar patient")}`;
  if (patients) return count(patients, "similar patient");
  const fewer = warnings.some((warning) => warning.startsWith("Fewer than"));
  return `${fewer ? "fewer than " : ""}${count(neighbors?.length ?? k, "similar patient")}`;
}

/** The mean's interval, cut to the values that the outcome can have. None if it has no width, or goes below zero unlike any patient. */
export function possible({ interval, neighbors }, { range, unit }) {
  if (!interval) return null;
  const [least, most] = range ?? [-Infinity, Infinity];
  const [low, high] = interval;
  const unsigned = neighbors ? neighbors.every((each) => each.label >= 0) : low + high >= 0 && DURATION.test(unit);
  if (low === high || (!range && low < 0 && unsigned)) return null;
  const mean = (low + high) / 2; // a site's rows may lie outside the range
  return [Math.max(low, Math.min(least, mean)), Math.min(high, Math.max(most, mean))];
}

/** The outcome's own name often says what happened. Otherwise its column of events may. */
export const eventOf = (outcome) => `“${[outcome.name, outcome.event].find((name) => !NO_EVENT.test(name)) ?? titleOf(outcome)}”`;

/** The curve to draw. With competing events it is the incidence, which rises from 0, and `free` keeps the share free of all. */
export function curveOf({ survival, neighbors }, { competing }) {
  const asIncidence = (point) =>
    ({ ...point, free: point.probability, probability: point.incidence, low: point.incidence_low, high: point.incidence_high });
  const points = competing ? survival.map(asIncidence) : survival;
  const start = { time: 0, probability: competing ? 0 : 1, free: 1 };
  const times = (neighbors ?? []).map((neighbor) => neighbor.label);
  const level = (time) => points.findLast((point) => point.time <= time) ?? start;
  const censored = (neighbors ?? []).filter((neighbor) => !neighbor.event && !neighbor.competing);
  return {
    competing,
    start,
    points,
    level,
    onGrid: !neighbors,
    end: neighbors ? times.reduce((a, b) => Math.max(a, b)) : points.at(-1).time,
    censored: [...new Set(censored.map((neighbor) => neighbor.label))],
    at: (time) => (neighbors ? { ...level(time), time, at_risk: times.filter((t) => t >= time).length } : level(time)),
  };
}

/** A time with its unit. */
export const timeIn = ({ unit }, time) => withUnit(number(time), { unit: time === 1 ? unit?.replace(/s$/, "") : unit });

export const axisOf = (title, { unit }) => title + (unit ? ` (${unit})` : "");
