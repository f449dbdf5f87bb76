// The plots. Each is drawn at the width that it has, so that its text stays legible on a phone.

import { fill, html, svg } from "./dom.js";
import { number } from "./words.js";

const PAPER_WIDTH = 680; // of A4 within its margins, in pixels
let printing = false;

// A browser lays out the paper without telling any observer.
for (const moment of ["beforeprint", "afterprint"]) {
  addEventListener(moment, () => {
    printing = moment === "beforeprint";
    for (const node of document.querySelectorAll("figure")) node.dispatchEvent(new Event("redraw"));
  });
}

const scale = (from, to, start, end) => (value) => start + ((value - from) / (to - from || 1)) * (end - start);

function roundStep(span, most) {
  const power = 10 ** Math.floor(Math.log10(span / most));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= span / most);
}

function ticks(from, to, step) {
  const first = Math.ceil(from / step - 1e-9);
  const length = Math.floor(to / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)) || 0);
}

const text = (x, y, anchor, content, kind) => svg("text", { x, y, "text-anchor": anchor, class: kind }, content);
const line = (x1, y1, x2, y2, kind) => svg("line", { x1, y1, x2, y2, class: kind });

const tick = (x, y, value) => [line(x, y, x, y + 4, "axis"), text(x, y + 18, "middle", number(value))];

function figure(label, height, caption, draw) {
  const image = svg("svg", { role: "img", "aria-label": label, height, width: "100%" });
  const node = html("figure", { redraw }, image, html("figcaption", {}, caption));
  new ResizeObserver(redraw).observe(node);
  return node;

  function redraw() {
    const width = printing ? PAPER_WIDTH : node.clientWidth;
    if (!width) return;
    image.setAttribute("viewBox", `0 0 ${width} ${height}`); // so that it shrinks to fit narrower paper
    fill(image, draw(width));
  }
}

/** A mark is {name, value, interval, text, stressed}. */
export function bars(marks, noisy) {
  const width = (share) => `${100 * share}%`;
  const rows = marks.map(({ name, value, interval, text: figures, stressed }) =>
    html("li", { class: stressed && "stressed" },
      html("div", { class: "spread" }, html("bdi", { class: "name" }, name), html("span", { class: "figures" }, figures)),
      html("div", { class: "track", "aria-hidden": "true" },
        html("div", { class: "bar", style: { width: width(value) } }),
        interval && html("div", { class: "whisker", style: { left: width(interval[0]), width: width(interval[1] - interval[0]) } }))));
  const caption = `Each bar is a chance, from 0% to 100%. Its line is the 95% interval${noisy ? ", noise included" : ""}.`;
  return html("figure", {}, html("ul", { class: "votes" }, rows), html("figcaption", {}, caption));
}

/** A histogram of `values`, under the mark of the mean. An analyst has no `values`. */
export function spread(values, { value: mean, interval }, axis, adjusted) {
  const all = [...values, mean, ...(interval ?? [])];
  const [least, most] = [all.reduce((a, b) => Math.min(a, b)), all.reduce((a, b) => Math.max(a, b))];
  const span = Math.max(most - least, Math.abs(mean) * 1e-6) || 1;
  const whole = values.length > 0 && values.every(Number.isInteger);
  const bin = Math.max(roundStep(span, 18), whole ? 1 : 0);
  const from = whole && bin === 1 ? Math.round(least) - 0.5 : Math.floor(least / bin) * bin; // a bar stands on its number
  const place = (value) => Math.max(Math.floor((value - from) / bin + 1e-9), 0);
  const counts = Array(place(most) + 1).fill(0);
  for (const value of values) counts[place(value)] += 1;
  const [to, tallest] = [from + counts.length * bin, Math.max(...counts, 1)];
  const bottom = values.length ? 210 : 52;
  const caption = `${values.length ? "The bars count the similar patients. " : ""}The dot is the ${adjusted ? "adjusted " : ""}mean` +
    (interval ? ", and its line the 95% interval." : ".");
  return figure(`The spread of ${axis}`, bottom + 44, caption, (width) => {
    const [x, y] = [scale(from, to, 34, width - 18), scale(0, tallest, bottom, 52)];
    const levels = values.length ? ticks(0, tallest, Math.max(roundStep(tallest, 4), 1)) : [];
    return [
      levels.map((n) => [line(x(from), y(n), x(to), y(n), "grid"), text(x(from) - 8, y(n) + 4, "end", number(n))]),
      counts.map((n, i) => n > 0 && svg("rect", {
        x: x(from + i * bin) + 1, y: y(n), width: x(from + bin) - x(from) - 2, height: bottom - y(n), rx: 2, class: "bin",
      })),
      line(x(from), bottom, x(to), bottom, "axis"),
      ticks(from, to, Math.max(roundStep(to - from, width / 80), bin)).map((value) => tick(x(value), bottom, value)),
      text(width / 2, bottom + 38, "middle", axis),
      line(x(mean), 32, x(mean), bottom, "guide"),
      interval && line(x(interval[0]), 32, x(interval[1]), 32, "range"),
      svg("circle", { cx: x(mean), cy: 32, r: 5, class: "dot" }),
      text(Math.min(Math.max(x(mean), 44), width - 44), 18, "middle", adjusted ? "this patient" : "mean", "strong"),
    ];
  });
}

const methodOf = ({ competing }) => (competing ? "Aalen-Johansen" : "Kaplan-Meier");

/** `curve` is what `curveOf` gives. The marks are the risks that are stated for the time `chosen`. */
export function risk(curve, axis, chosen, [mark, unadjusted]) {
  const bottom = 230;
  const caption = curve.onGrid
    ? "Each dot is the risk by that time, and its line the 95% interval. Nothing is known between them."
    : `The line is the risk by each time (${methodOf(curve)}), and its band the 95% interval. At a tick, a patient's follow-up ended with no event.`;
  const ring = unadjusted && " The ring is the similar patients' own risk.";
  return figure("The risk over time, with the numbers still followed", bottom + 74, [caption, ring], (width) => {
    const [x, y] = [scale(0, Math.max(curve.end, chosen), 76, width - 18), scale(0, 1, bottom, 10)];
    const times = curve.onGrid ? apart(curve.points.map((point) => point.time), x) : roundTimes(curve.end, width / 75);
    return [
      shares(x(0), width - 18, y),
      curve.onGrid ? dots(curve, x, y) : steps(curve, x, y),
      line(x(chosen), y(0), x(chosen), y(mark.value), "guide"),
      unadjusted && svg("circle", { cx: x(chosen), cy: y(unadjusted.value), r: 5.5, class: "ring" }),
      svg("circle", { cx: x(chosen), cy: y(mark.value), r: 5.5, class: "dot" }),
      times.map((time) => [
        tick(x(time), bottom, time),
        text(x(time), bottom + 66, "middle", number(curve.atRisk(time)), "strong at-risk"),
      ]),
      text((x(0) + width - 18) / 2, bottom + 37, "middle", axis),
      line(0, bottom + 48, width, bottom + 48, "grid"),
      text(0, bottom + 66, "start", "Followed"),
    ];
  });
}

const shares = (left, right, y) =>
  [0, 0.25, 0.5, 0.75, 1].map((share) =>
    [line(left, y(share), right, y(share), share ? "grid" : "axis"), text(left - 8, y(share) + 4, "end", `${100 * share}%`)]);

/** Each group's mean and its interval, on one axis. */
export function means(marks, axis) {
  const all = marks.flatMap(({ value, interval }) => [value, ...(interval ?? [])]);
  const margin = (Math.max(...all) - Math.min(...all)) / 10 || 1;
  const [from, to, bottom] = [Math.min(...all) - margin, Math.max(...all) + margin, 48 * marks.length];
  return figure(`Each group's mean of ${axis}`, bottom + 44, "Each dot is a group's mean, and its line the 95% interval.", (width) => {
    const x = scale(from, to, 10, width - 10);
    return [
      marks.map(({ name, value, interval, text: figures }, i) => [
        text(0, 48 * i + 14, "start", `${name}, ${figures}`, "strong"),
        interval && line(x(interval[0]), 48 * i + 30, x(interval[1]), 48 * i + 30, "range"),
        svg("circle", { cx: x(value), cy: 48 * i + 30, r: 5, class: "dot" }),
      ]),
      line(x(from), bottom, x(to), bottom, "axis"),
      ticks(from, to, roundStep(to - from, width / 80)).map((value) => tick(x(value), bottom, value)),
      text(width / 2, bottom + 38, "middle", axis),
    ];
  });
}

/** Several of the curves that `risk` takes, each with its `mark`. They differ in dashes as well as in colour. */
export function risks(curves, axis, chosen) {
  const [bottom, end] = [230, Math.max(chosen, ...curves.map((curve) => curve.end))];
  const legend = html("ul", { class: "legend" }, curves.map(({ mark, atRisk }, i) =>
    html("li", {},
      svg("svg", { width: 36, height: 12, "aria-hidden": "true", class: `group-${i}` }, line(0, 6, 36, 6, "curve")),
      html("bdi", {}, mark.name), `, ${mark.text}, with ${number(atRisk(chosen))} still followed`)));
  const caption = "Each line is a group's risk by each time. Bands, or upright lines, are 95% intervals.";
  return figure("Each group's risk over time", bottom + 44, [legend, caption], (width) => {
    const [x, y] = [scale(0, end, 44, width - 18), scale(0, 1, bottom, 10)];
    const joined = ({ start, points }) => [start, ...points].map((point) => `${x(point.time)},${y(point.risk)}`).join(" ");
    return [
      shares(x(0), x(end), y),
      curves.map((curve, i) => svg("g", { class: `group-${i}` },
        curve.onGrid ? [svg("polyline", { points: joined(curve), class: "curve" }), dots(curve, x, y)] : steps({ ...curve, censored: [] }, x, y))),
      line(x(chosen), y(0), x(chosen), y(1), "guide"),
      roundTimes(end, width / 75).map((time) => tick(x(time), bottom, time)),
      text((x(0) + x(end)) / 2, bottom + 37, "middle", axis),
    ];
  });
}

const roundTimes = (end, most) => (end > 0 ? ticks(0, end, roundStep(end, most)) : [0]);

const apart = (times, x) =>
  times.reduce((kept, time) => (kept.length && x(time) - x(kept.at(-1)) < 34 ? kept : [...kept, time]), []);

function dots({ points }, x, y) {
  return points.map(({ time, risk, low, high }) => [
    low != null && line(x(time), y(low), x(time), y(high), "reach"),
    svg("circle", { cx: x(time), cy: y(risk), r: 4, class: "point" }),
  ]);
}

function steps(curve, x, y) {
  const points = [curve.start, ...curve.points];
  const corners = (name) =>
    points.flatMap((point, i) => [point.time, points[i + 1]?.time ?? curve.end].map((t) => `${x(t)},${y(point[name] ?? point.risk)}`));
  return [
    svg("polygon", { points: [...corners("high"), ...corners("low").reverse()].join(" "), class: "band" }),
    svg("polyline", { points: corners("risk").join(" "), class: "curve" }),
    curve.censored.map(({ time, risk }) => line(x(time), y(risk) - 4, x(time), y(risk) + 4, "censored")),
  ];
}
