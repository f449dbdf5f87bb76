// The plots. Each is drawn at the width that it has, so that its text stays legible on a phone.

import { fill, html, svg } from "./dom.js";
import { number, percent, rounded } from "./words.js";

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
  const node = html("figure", {}, image, html("figcaption", {}, caption));
  const redraw = () => node.clientWidth && fill(image, draw(node.clientWidth));
  new ResizeObserver(redraw).observe(node);
  return { node, redraw };
}

/** `classes` are {name, votes, share, interval}, with the prediction first. */
export function votes(classes, noisy, hasLead) {
  const width = (share) => `${100 * share}%`;
  const figures = (votes, share, range) => (votes == null // an adjusted share is not that of the votes
    ? [html("strong", {}, percent(share)), range]
    : [html("strong", {}, `${noisy ? "about " : ""}${number(votes)}`), range && `, or ${percent(share)}${range}`]);
  const rows = classes.map(({ name, votes, share, interval }) =>
    html("li", {},
      html("div", { class: "spread" },
        html("bdi", { class: "name" }, name),
        html("span", { class: "figures" }, figures(votes, share, interval && ` (${interval.map(percent).join(" to ")})`))),
      html("div", { class: "track", "aria-hidden": "true" },
        html("div", { class: "bar", style: { width: width(share) } }),
        interval && html("div", { class: "whisker", style: { left: width(interval[0]), width: width(interval[1] - interval[0]) } }))));
  const caption = `Each bar is a share of the patients, and its line the 95% interval${noisy ? ", noise included" : ""}.`;
  return html("figure", {}, html("ul", { class: hasLead ? "votes led" : "votes" }, rows), html("figcaption", {}, caption));
}

/** A histogram of `values`, under the mean and its interval. An analyst has no `values`. */
export function spread(values, mean, interval, axis) {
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
  const caption = `${values.length ? "The bars count patients. " : ""}The dot is the mean` +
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
      text(Math.min(Math.max(x(mean), 44), width - 44), 18, "middle", `mean ${rounded(mean)}`, "strong"),
    ];
  }).node;
}

const nameOf = (curve) => (curve.competing ? "cumulative incidence" : "survival curve");

/** `curve` is what `curveOf` gives. It is `onGrid` if nothing is known between its points. */
export function survival(curve, axis, chosen) {
  const bottom = 230;
  const method = curve.competing ? "Aalen-Johansen cumulative incidence" : "Kaplan-Meier curve";
  const caption = curve.onGrid
    ? "The curve is known only at these times. Each line is the 95% interval."
    : `${method} with its 95% band. At a tick, follow-up ended without ${curve.competing ? "any" : "the"} event.`;
  return figure(`The ${nameOf(curve)}, with numbers at risk`, bottom + 74, caption, (width) => {
    const [x, y] = [scale(0, curve.end, 66, width - 18), scale(0, 1, bottom, 10)];
    const times = curve.onGrid ? apart(curve.points.map((point) => point.time), x) : marks(curve.end, width / 75);
    const marked = curve.at(chosen());
    return [
      shares(x(0), x(curve.end), y),
      curve.onGrid ? dots(curve, x, y) : steps(curve, x, y),
      line(x(marked.time), y(0), x(marked.time), y(marked.probability), "guide"),
      svg("circle", { cx: x(marked.time), cy: y(marked.probability), r: 5.5, class: "dot" }),
      times.map((time) => [
        tick(x(time), bottom, time),
        text(x(time), bottom + 66, "middle", number(curve.at(time).at_risk), "strong at-risk"),
      ]),
      text((x(0) + x(curve.end)) / 2, bottom + 37, "middle", axis),
      line(0, bottom + 48, width, bottom + 48, "grid"),
      text(0, bottom + 66, "start", "At risk"),
    ];
  });
}

const shares = (left, right, y) =>
  [0, 0.25, 0.5, 0.75, 1].map((share) =>
    [line(left, y(share), right, y(share), share ? "grid" : "axis"), text(left - 8, y(share) + 4, "end", percent(share))]);

/** Each group's mean and its interval, on one axis. `rows` are {name, mean, interval}. */
export function means(rows, axis) {
  const all = rows.flatMap(({ mean, interval }) => [mean, ...(interval ?? [])]);
  const margin = (Math.max(...all) - Math.min(...all)) / 10 || 1;
  const [from, to, bottom] = [Math.min(...all) - margin, Math.max(...all) + margin, 48 * rows.length];
  return figure(`Each group's mean of ${axis}`, bottom + 44, "Each dot is a group's mean, and its line the 95% interval.", (width) => {
    const x = scale(from, to, 10, width - 10);
    return [
      rows.map(({ name, mean, interval }, i) => [
        text(0, 48 * i + 14, "start", `${name}: ${rounded(mean)}`, "strong"),
        interval && line(x(interval[0]), 48 * i + 30, x(interval[1]), 48 * i + 30, "range"),
        svg("circle", { cx: x(mean), cy: 48 * i + 30, r: 5, class: "dot" }),
      ]),
      line(x(from), bottom, x(to), bottom, "axis"),
      ticks(from, to, roundStep(to - from, width / 80)).map((value) => tick(x(value), bottom, value)),
      text(width / 2, bottom + 38, "middle", axis),
    ];
  }).node;
}

/** Several of the curves that `survival` takes, each with its `name`. They differ in dashes as well as in colour. */
export function curves(each, axis, chosen) {
  const [bottom, end] = [230, Math.max(...each.map((curve) => curve.end))];
  const legend = html("ul", { class: "legend" }, each.map((curve, i) => {
    const read = chosen != null && curve.at(chosen);
    return html("li", {},
      svg("svg", { width: 36, height: 12, "aria-hidden": "true", class: `group-${i}` }, line(0, 6, 36, 6, "curve")),
      html("bdi", {}, curve.name), read && `: ${percent(read.probability)}, with ${number(read.at_risk)} at risk`);
  }));
  return figure(`Each group's ${nameOf(each[0])}`, bottom + 44, [legend, "Bands, or upright lines, are 95% intervals."], (width) => {
    const [x, y] = [scale(0, end, 44, width - 18), scale(0, 1, bottom, 10)];
    const joined = ({ start, points }) => [start, ...points].map((point) => `${x(point.time)},${y(point.probability)}`).join(" ");
    return [
      shares(x(0), x(end), y),
      each.map((curve, i) => svg("g", { class: `group-${i}` },
        curve.onGrid ? [svg("polyline", { points: joined(curve), class: "curve" }), dots(curve, x, y)] : steps({ ...curve, censored: [] }, x, y))),
      chosen != null && line(x(chosen), y(0), x(chosen), y(1), "guide"),
      marks(end, width / 75).map((time) => tick(x(time), bottom, time)),
      text((x(0) + x(end)) / 2, bottom + 37, "middle", axis),
    ];
  }).node;
}

/** Round times from zero to `end`. */
export const marks = (end, most) => (end > 0 ? ticks(0, end, roundStep(end, most)) : [0]);

const apart = (times, x) =>
  times.reduce((kept, time) => (kept.length && x(time) - x(kept.at(-1)) < 34 ? kept : [...kept, time]), []);

function dots({ points }, x, y) {
  return points.map(({ time, probability, low, high }) => [
    low != null && line(x(time), y(low), x(time), y(high), "reach"),
    svg("circle", { cx: x(time), cy: y(probability), r: 4, class: "point" }),
  ]);
}

function steps(curve, x, y) {
  const points = [curve.start, ...curve.points];
  const corners = (name) =>
    points.flatMap((point, i) => [point.time, points[i + 1]?.time ?? curve.end].map((t) => `${x(t)},${y(point[name] ?? point.probability)}`));
  return [
    svg("polygon", { points: [...corners("high"), ...corners("low").reverse()].join(" "), class: "band" }),
    svg("polyline", { points: corners("probability").join(" "), class: "curve" }),
    curve.censored.map((time) => {
      const level = y(curve.level(time).probability);
      return line(x(time), level - 4, x(time), level + 4, "censored");
    }),
  ];
}
