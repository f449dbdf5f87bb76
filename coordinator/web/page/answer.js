// A result, in words and as a plot. Every estimate is the server's; this only reads them out.

import { fill, html, notice } from "./dom.js";
import { comparison } from "./groups.js";
import { plain } from "./plain.js";
import * as plots from "./plots.js";
import { aside, axisOf, between, curveOf, eventOf, group, hasAnswer, headline, possible, strong, timeIn } from "./reading.js";
import { count, listed, number, percent, rounded, titleOf, withUnit } from "./words.js";

const MOST_CLASSES = 12;

/** `asked` has what `Question.describe` gives, and the `patient` in words. */
export function answer(result, asked) {
  const { outcome, patient, conditions, scales } = asked;
  const { synopsis } = result;
  const parts = Object.values(result.groups ?? { result });
  const found = parts.some(hasAnswer);
  const read = result.groups ? comparison : { category, number: quantity, survival }[outcome.kind];
  const unknown = `${patient.unknown} of the ${patient.of} values ${patient.unknown === 1 ? "was" : "were"} unknown. `;
  return [
    html("h2", {}, titleOf(outcome)),
    cautions({ ...result, sites: parts.find((each) => !each.complete)?.sites }),
    found ? read(asEstimated(result), asked) : headline("There is no answer."),
    synopsis && aside(synopsis.note),
    result.adjusted && aside(`Adjusted: ${result.adjustment}`),
    html("dl", {}, [
      ["Asked about", [patient.unknown > 0 && html("strong", {}, unknown), patient.given]],
      ["Only those with", conditions.join(" · ")],
      ["Scales", scales],
      ["What moved it", synopsis && movedBy(synopsis, patient.titles)],
      ["Disclosed", disclosed(result, parts)],
      ["Bear in mind", found && bearInMind(parts)],
    ].map(([term, words]) => words && [html("dt", {}, term), html("dd", {}, words)])),
  ];
}

/** An adjusted answer is read from its own figures, and not from its neighbours' outcomes. */
function asEstimated(result) {
  if (result.groups) {
    return { ...result, groups: Object.fromEntries(Object.entries(result.groups).map(([name, each]) => [name, asEstimated(each)])) };
  }
  return result.adjusted ? { ...result, neighbors: undefined, patients: result.patients ?? result.neighbors?.length } : result;
}

function bearInMind(parts) {
  if (parts.some((each) => each.adjusted)) return "This is no diagnosis. It rests on the values above, and on nothing else about your patient.";
  const plainly = "This is no diagnosis. The interval covers chance, not how these patients differ from yours.";
  if (parts.some((each) => each.synopsis)) return plainly;
  return `${plainly} It is unadjusted, and so understates the risk of the sickest. Whoever runs this page can name a model that adjusts it.`;
}

function cautions({ complete, sites, standard_error: noise, votes, tie, warnings }) {
  const absent = Object.entries(sites ?? {}).filter(([, state]) => state !== "ok").map(([name]) => name);
  const aboutSites = (warning) => !complete && warning.startsWith("Incomplete answer");
  const reasons = warnings.filter(aboutSites).map((each) => each.replace(/^Incomplete answer\. |^.*/, ""));
  return [
    !complete && notice("warning", `Incomplete: without ${listed(absent) || "some sites"}.`,
      "Their patients are left out. ", plain(reasons.join(" "))),
    noise != null && Object.keys(votes).length > 0 && notice("warning", "These counts are noisy.",
      `To protect patients, each is off by about ${rounded(noise)} (its standard error), and may be off by twice that.`),
    warnings.filter((each) => !aboutSites(each)).map((each) => notice("warning", "Warning.", plain(each))),
    tie && notice("warning", "A tie.", "The leading outcomes have equal votes."),
  ];
}

const inconclusive = (words) => [headline(words), aside("This noisy answer is not conclusive. The warning above says why.")];

function movedBy({ moved_by: parts, higher_means: higher }, titles) {
  const named = (sign) => listed(Object.keys(parts).filter((name) => Math.sign(parts[name]) === sign).map((name) => titles.get(name)));
  const sentences = [named(1) && `Toward ${higher}: ${named(1)}.`, named(-1) && `Away from ${higher}: ${named(-1)}.`].filter(Boolean);
  return sentences.length ? `${sentences.join(" ")} The strongest come first.` : "No value moved this patient from the average.";
}

function category({ votes, shares, intervals, prediction, standard_error: noise, conclusive, tie, adjusted }) {
  const noisy = noise != null;
  const votesFor = (name) => (Object.hasOwn(votes, name) ? Math.max(votes[name], 0) : 0); // noise can go below zero
  const total = Object.keys(votes).reduce((sum, name) => sum + votesFor(name), 0);
  const classes = Object.entries(intervals)
    .map(([name, interval]) => ({ name, interval, votes: adjusted ? null : votesFor(name), share: shares[name] }))
    .sort((a, b) => (b.name === prediction) - (a.name === prediction) || b.votes - a.votes || b.share - a.share);
  const [first] = classes;
  if (adjusted) {
    return [
      headline("For this patient, the likeliest outcome is ", strong(prediction), "."),
      aside(`Its chance is ${percent(first.share)}, with a 95% interval of ${between(...first.interval)}.`),
      plots.votes(classes.slice(0, MOST_CLASSES), false, true),
    ];
  }
  const patients = `${noisy ? "About " : ""}${number(first.votes)} of ${count(total, "similar patient")}`;
  const swamped = noisy && !conclusive;
  return [
    swamped
      ? inconclusive("No outcome stands out reliably.")
      : [headline(patients, " had the outcome ", strong(prediction), "."),
        aside(`That is ${percent(first.share)}, with a 95% interval of ${between(...first.interval)}.`)],
    plots.votes(classes.slice(0, MOST_CLASSES), noisy, !swamped && !tie),
    classes.length > MOST_CLASSES && aside(`Not shown: ${count(classes.length - MOST_CLASSES, "rarer outcome")}.`),
  ];
}

function quantity(result, { outcome, k }) {
  if (result.conclusive === false) return inconclusive("There is no reliable estimate.");
  const { prediction, neighbors } = result;
  const values = (neighbors ?? []).map((each) => each.label).sort((a, b) => a - b);
  const interval = possible(result, outcome);
  const without = result.interval ? "These patients are too few for a useful interval. " : "It comes without an interval. ";
  const range = (low, high) => withUnit(`${rounded(low)} to ${rounded(high)}`, outcome);
  return [
    headline(`Among ${group(result, k)}, the mean was `, strong(withUnit(rounded(prediction), outcome)), "."),
    aside(
      interval ? `The mean's 95% interval is ${range(...interval)}. ` : without,
      values.length > 1 && `Single patients ranged from ${range(values[0], values.at(-1))}.`),
    (values.length > 0 || interval) && plots.spread(values, prediction, interval, axisOf(titleOf(outcome), outcome)),
  ];
}

/** Times at which clinicians quote survival, as far as patients were followed. */
function landmarks(end, unit) {
  const usual = { day: [7, 30, 90, 180, 365, 730, 1095, 1825], month: [1, 3, 6, 12, 24, 36, 60], year: [0.5, 1, 2, 3, 5, 10] };
  const times = (usual[unit?.toLowerCase().match(/^(day|month|year)/)?.[0]] ?? []).filter((time) => time <= end);
  return times.length > 2 ? times : end > 0 ? plots.marks(end, 8).slice(1) : [0];
}

function survival(result, { outcome, k }) {
  if (result.conclusive === false) return inconclusive("There is no reliable estimate.");
  const curve = curveOf(result, outcome);
  const times = curve.onGrid ? curve.points.map((point) => point.time) : landmarks(curve.end, outcome.unit);
  const when = (time) => timeIn(outcome, time);
  const [first, second] = [headline(), aside()];
  const choice = html("select", { id: "time", change: () => show() }, times.map((t) => html("option", { value: t }, when(t))));
  // The latest time at which the estimate still rests on half of the patients.
  choice.value = times.findLast((time) => curve.at(time).at_risk >= (result.neighbors?.length ?? result.patients ?? result.synopsis?.patients ?? k) / 2) ?? times[0];
  const plot = plots.survival(curve, axisOf("Time", outcome), () => Number(choice.value));
  const [falling, middle] = curve.competing ? ["share free of all events", "median time to any event"] : ["curve", "median"];
  const median = result.prediction == null
    ? `The ${falling} does not fall to a half by ${when(curve.end)}.`
    : `The ${middle} is ${curve.onGrid ? "at most " : ""}${when(result.prediction)}.`;

  function show() {
    const { time, probability, free, low, high, at_risk: atRisk } = curve.at(Number(choice.value));
    const fate = curve.competing
      ? ` had the event ${eventOf(outcome)} by ${when(time)}.`
      : ` were free of the event ${eventOf(outcome)} at ${when(time)}.`;
    fill(first, `Among ${group(result, k)}, an estimated `, strong(percent(probability)), fate);
    const others = curve.competing ? `Another ${percent(Math.max(1 - free - probability, 0))} had a competing event first. ` : "";
    const sure = low != null && low < high
      ? `The 95% interval is ${between(low, high)}`
      : "The curve has no interval there, which does not make it certain";
    fill(second, `${sure}; ${count(atRisk, "patient")} had been followed that long. ${others}${median}`);
    plot.redraw();
  }

  show();
  return [first, second, html("div", { class: "choice" }, html("label", { for: "time" }, "Read the curve at"), choice), plot.node];
}

/** `parts` are the groups' results, or the one. */
function disclosed({ privacy, leader, synopsis }, parts) {
  if (synopsis) return `Nothing. This comes from a synopsis made on ${synopsis.date}, and no site was asked.`;
  const point = "The sites saw the values above. ";
  if (privacy) {
    const bounds = Object.entries(privacy).map(([site, { epsilon, delta }]) => `${site} (ε\u00a0${epsilon}, δ\u00a0${delta})`);
    return `${point}You got noisy counts alone, within the lifetime privacy bounds of ${listed(bounds)}. ` +
      `Each record near this patient has spent one of its votes, for life.`;
  }
  if (leader) return `${point}The hub ${leader} saw the nearest patients' outcomes and distances. You got only this summary.`;
  const bySite = new Map();
  const total = (name) => parts.reduce((sum, { cost }) => sum + cost[name], 0);
  for (const { site } of parts.flatMap((each) => each.neighbors)) bySite.set(site, (bySite.get(site) ?? 0) + 1);
  const sources = [...bySite].sort().map(([site, patients]) => `${number(patients)} from ${site}`).join(", ");
  return `${point}You got the outcome, ${parts.some((each) => each.adjusted) ? "score, " : ""}distance and a random ID of ${count(total("labels"), "patient")}` +
    `${sources && ` (${sources})`}, and ${count(total("other_distances"), "other distance")}.`;
}
