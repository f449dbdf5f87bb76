// A result, in words and as a plot. Every estimate is the server's; this only reads them out.

import { fill, html, notice } from "./dom.js";
import * as plots from "./plots.js";
import { count, listed, number, percent, rounded, titleOf, withUnit } from "./words.js";

const MOST_CLASSES = 12;

const headline = (...parts) => html("p", { class: "headline" }, ...parts);
const aside = (...parts) => html("p", { class: "sure" }, ...parts);
const strong = (content) => html("strong", {}, html("bdi", {}, content));
const between = (low, high) => `${percent(low)} to ${percent(high)}`;

/** `asked` has the `outcome`, `k` and the `patient` in words. */
export function answer(result, asked) {
  const { outcome } = asked;
  const found = result.prediction != null || result.neighbors?.length > 0 || result.survival?.length > 0;
  return [
    html("h2", {}, titleOf(outcome)),
    cautions(result),
    found ? { category, number: quantity, survival }[outcome.kind](result, asked) : headline("There is no answer."),
    html("dl", {},
      html("dt", {}, "Asked about"), html("dd", {}, asked.patient),
      html("dt", {}, "Disclosed"), html("dd", {}, disclosed(result)),
      found && [html("dt", {}, "Bear in mind"), html("dd", {},
        "This is no diagnosis. The interval covers chance, not how these patients differ from yours.")]),
  ];
}

function cautions({ complete, sites, standard_error: noise, tie, warnings }) {
  const absent = Object.entries(sites ?? {}).filter(([, state]) => state !== "ok").map(([name]) => name);
  const aboutSites = (warning) => !complete && warning.startsWith("Incomplete answer");
  const reasons = warnings.filter(aboutSites).map((each) => each.replace(/^Incomplete answer\. |^.*/, ""));
  return [
    !complete && notice("warning", `Incomplete: without ${listed(absent) || "some sites"}.`,
      "Their patients are left out. ", reasons.join(" ")),
    noise != null && notice("warning", "These counts are noisy.",
      `To protect patients, each is off by about ${rounded(noise)} (its standard error), and may be off by twice that.`),
    warnings.filter((each) => !aboutSites(each)).map((each) => notice("warning", "Warning.", each)),
    tie && notice("warning", "A tie.", "The leading outcomes have equal votes."),
  ];
}

function category({ votes, intervals, prediction, standard_error: noise, conclusive, tie }) {
  const noisy = noise != null;
  const votesFor = (name) => (Object.hasOwn(votes, name) ? Math.max(votes[name], 0) : 0); // noise can go below zero
  const total = Object.keys(votes).reduce((sum, name) => sum + votesFor(name), 0);
  const classes = Object.entries(intervals)
    .map(([name, interval]) => ({ name, interval, votes: votesFor(name), share: votesFor(name) / (total || 1) }))
    .sort((a, b) => (b.name === prediction) - (a.name === prediction) || b.votes - a.votes);
  const [first] = classes;
  const patients = `${noisy ? "About " : ""}${number(first.votes)} of ${count(total, "similar patient")}`;
  const swamped = noisy && !conclusive;
  return [
    swamped
      ? [headline("No outcome stands out."), aside("These noisy votes are not conclusive. The warning above says why.")]
      : [headline(patients, " had the outcome ", strong(prediction), "."),
        aside(`That is ${percent(first.share)}, with a 95% interval of ${between(...first.interval)}.`)],
    plots.votes(classes.slice(0, MOST_CLASSES), noisy, !swamped && !tie),
    classes.length > MOST_CLASSES && aside(`Not shown: ${count(classes.length - MOST_CLASSES, "rarer outcome")}.`),
  ];
}

/** A hub says only whether it found fewer than k. */
function group({ neighbors, warnings }, k) {
  const fewer = warnings.some((warning) => warning.startsWith("Fewer than"));
  return `${fewer ? "fewer than " : ""}${count(neighbors?.length ?? k, "similar patient")}`;
}

function quantity(result, { outcome, k }) {
  const { prediction, interval, neighbors } = result;
  const values = (neighbors ?? []).map((each) => each.label).sort((a, b) => a - b);
  const range = (low, high) => withUnit(`${rounded(low)} to ${rounded(high)}`, outcome);
  const axis = titleOf(outcome) + (outcome.unit ? ` (${outcome.unit})` : "");
  return [
    headline(`Among ${group(result, k)}, the mean was `, strong(withUnit(rounded(prediction), outcome)), "."),
    aside(
      interval ? `The mean's 95% interval is ${range(...interval)}. ` : "It comes without an interval. ",
      values.length > 1 && `Single patients ranged from ${range(values[0], values.at(-1))}.`),
    (values.length > 0 || interval) && plots.spread(values, prediction, interval, axis),
  ];
}

function curveOf({ survival: points, neighbors }) {
  const times = (neighbors ?? []).map((each) => each.label);
  const level = (time) => points.findLast((point) => point.time <= time) ?? { probability: 1, low: 1, high: 1 };
  return {
    points,
    level,
    onGrid: !neighbors,
    end: neighbors ? times.reduce((a, b) => Math.max(a, b)) : points.at(-1).time,
    censored: [...new Set((neighbors ?? []).filter((each) => !each.event).map((each) => each.label))],
    at: (time) => (neighbors ? { ...level(time), time, at_risk: times.filter((t) => t >= time).length } : level(time)),
  };
}

/** Times at which clinicians quote survival, as far as patients were followed. */
function landmarks(end, unit) {
  const usual = { day: [7, 30, 90, 180, 365, 730, 1095, 1825], month: [1, 3, 6, 12, 24, 36, 60], year: [0.5, 1, 2, 3, 5, 10] };
  const times = (usual[unit?.toLowerCase().match(/^(day|month|year)/)?.[0]] ?? []).filter((time) => time <= end);
  return times.length > 2 ? times : end > 0 ? plots.marks(end, 8).slice(1) : [0];
}

function survival(result, { outcome, k }) {
  const curve = curveOf(result);
  const times = curve.onGrid ? curve.points.map((point) => point.time) : landmarks(curve.end, outcome.unit);
  const when = (time) => withUnit(number(time), { unit: time === 1 ? outcome.unit?.replace(/s$/, "") : outcome.unit });
  const [first, second] = [headline(), aside()];
  const choice = html("select", { id: "time", change: () => show() }, times.map((t) => html("option", { value: t }, when(t))));
  // The latest time at which the estimate still rests on half of the patients.
  choice.value = times.findLast((time) => curve.at(time).at_risk >= (result.neighbors?.length ?? k) / 2) ?? times[0];
  const plot = plots.survival(curve, `Time${outcome.unit ? ` (${outcome.unit})` : ""}`, () => Number(choice.value));
  const median = result.prediction == null
    ? `The curve does not fall to a half by ${when(curve.end)}.`
    : `The median is ${curve.onGrid ? "at most " : ""}${when(result.prediction)}.`;

  function show() {
    const { time, probability, low, high, at_risk: atRisk } = curve.at(Number(choice.value));
    fill(first, `Among ${group(result, k)}, an estimated `, strong(percent(probability)), ` were free of the event at ${when(time)}.`);
    const sure = probability > 0 && probability < 1
      ? `The 95% interval is ${between(low, high)}`
      : "The curve has no interval there, which does not make it certain";
    fill(second, `${sure}; ${count(atRisk, "patient")} had been followed that long. ${median}`);
    plot.redraw();
  }

  show();
  return [first, second, html("div", { class: "choice" }, html("label", { for: "time" }, "Read the curve at"), choice), plot.node];
}

function disclosed({ cost, neighbors, privacy, leader }) {
  const point = "The sites saw the values above. ";
  if (privacy) {
    const bounds = Object.entries(privacy).map(([site, { epsilon, delta }]) => `${site} (ε\u00a0${epsilon}, δ\u00a0${delta})`);
    return `${point}You got noisy counts alone, within the lifetime privacy bounds of ${listed(bounds)}.`;
  }
  if (!neighbors) return `${point}The hub ${leader} saw the nearest patients' outcomes and distances. You got only this summary.`;
  const bySite = new Map();
  for (const { site } of neighbors) bySite.set(site, (bySite.get(site) ?? 0) + 1);
  const sources = [...bySite].sort().map(([site, patients]) => `${number(patients)} from ${site}`).join(", ");
  return `${point}You got the outcome, distance and a random ID of ${count(cost.labels, "patient")}` +
    `${sources && ` (${sources})`}, and ${count(cost.other_distances, "other distance")}.`;
}
