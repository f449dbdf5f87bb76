// How the sites, or an analyst's hubs, stand, and what is left of today's allowance at each.

import { byId, fill, html } from "./dom.js";
import { plain } from "./plain.js";
import { listed, number, sentence } from "./words.js";

const COUNTED = { queries: "queries", labels: "outcomes", distances: "distances" };

export function showMembers({ members }, { asker }) {
  byId("members").hidden = asker === "synopsis";
  byId("sites-title").textContent = asker === "analyst" ? "Hubs" : "Sites";
  fill(byId("sites"), members.map(member));
}

function member({ name, state, detail, access, allowances }) {
  const left = Object.entries(allowances)
    .filter(([kind]) => access !== "private" || kind === "queries")
    .map(([kind, each]) => `${number(each.left)} ${COUNTED[kind]}`);
  return html("li", { class: state === "ok" ? "up" : "down" },
    html("strong", {}, name), " ",
    html("span", {}, state !== "ok" ? state : access === "private" ? "up, private votes only" : "up"),
    detail && html("p", { class: "hint" }, sentence(plain(detail))),
    left.length > 0 && html("p", { class: "hint" }, `${listed(left)} left today.`));
}

export const showUnknown = (reason) =>
  fill(byId("sites"), html("li", { class: "down" }, html("strong", {}, "Unknown"), html("p", { class: "hint" }, reason)));
