// Reads out of a result what its plot needs. The figures that are stated come ready, as a passage's `marks`.

import * as plots from "./plots.js";
import { titleOf } from "./words.js";

const axisOf = (title, { unit }) => title + (unit ? ` (${unit})` : "");

export const plotOf = (result, passage, outcome) => ({ category, number: quantity, survival })[outcome.kind](result, passage, outcome);

const category = (result, { marks }) => plots.bars(marks, Boolean(result.privacy));

function quantity({ groups, neighbors, adjusted }, { marks }, outcome) {
  const axis = axisOf(titleOf(outcome), outcome);
  if (groups) return plots.means(marks, axis);
  const values = (neighbors ?? []).map((neighbor) => neighbor.label);
  const [mean] = marks;
  return (values.length > 0 || mean.interval) && plots.spread(values, mean, axis, adjusted);
}

function survival(result, { marks, time }, outcome) {
  const axis = axisOf("Time", outcome);
  if (!result.groups) return plots.risk(curveOf(result, outcome), axis, time, marks);
  return plots.risks(marks.map((mark) => ({ ...curveOf(result.groups[mark.group], outcome), mark })), axis, time);
}

/**
 * The risk of the event over time, as far as anyone was followed. It is `onGrid` if nothing is known between its points.
 * An adjusted curve is that, and is not the curve of its neighbours.
 */
function curveOf({ survival, neighbors, adjusted }, { competing }) {
  const rest = (chance) => (chance == null ? null : 1 - chance);
  const riskAt = (point) => (competing
    ? { risk: point.incidence, low: point.incidence_low, high: point.incidence_high }
    : { risk: rest(point.probability), low: rest(point.high), high: rest(point.low) });
  const points = survival
    .filter((point) => point.at_risk > 0 || point.probability === 0)
    .map((point) => ({ time: point.time, atRisk: point.at_risk, ...riskAt(point) }));
  const start = { time: 0, risk: 0 };
  const level = (time) => points.findLast((point) => point.time <= time) ?? start;
  if (adjusted || !neighbors) {
    return { competing, start, points, onGrid: true, end: points.at(-1).time, atRisk: (time) => level(time).atRisk };
  }
  const times = neighbors.map((neighbor) => neighbor.label);
  const censored = neighbors.filter((neighbor) => !neighbor.event && !neighbor.competing).map((neighbor) => neighbor.label);
  return {
    competing,
    start,
    points,
    end: times.reduce((a, b) => Math.max(a, b)),
    censored: [...new Set(censored)].map((time) => ({ time, risk: level(time).risk })),
    atRisk: (time) => times.filter((followed) => followed >= time).length,
  };
}
