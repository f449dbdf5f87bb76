// How the sites, or an analyst's hubs, stand, and what is left of their allowances.

import { byId, fill, html } from "./dom.js";
import { plain } from "./plain.js";
import { sentence } from "./words.js";

export function showMembers({ members }, { asker }) {
  byId("members").hidden = asker === "synopsis";
  byId("sites-title").textContent = asker === "analyst" ? "Hubs" : "Sites";
  fill(byId("sites"), members.map(member));
}

const member = ({ name, standing, can_answer: canAnswer, detail, notes }) =>
  html("li", { class: canAnswer ? "up" : "down" },
    html("strong", {}, name), " ", html("span", {}, standing),
    [detail && sentence(plain(detail)), ...notes].map((note) => note && html("p", { class: "hint" }, note)));

export const showUnknown = (reason) =>
  fill(byId("sites"), html("li", { class: "down" }, html("strong", {}, "Unknown"), html("p", { class: "hint" }, reason)));
