// The server, the sites and the hubs word their advice for the command, and older ones always will.
// Here a flag becomes the label of the control that does the same.

import { LABELS } from "./controls.js";

const FLAG = /(?:`\w+` \(--([a-z-]+)\)|--([a-z]+(?:-[a-z]+)*))/g;
const REWORDED = [
  [/ \((rule: \w+|--(no-)?row-names)\)/g, ""],
  [/`row_names`/g, "--row-names"],
  [/, or (see|use) `coordinator \w+`/g, ""],
  [/; \[columns\.NAME\] in site\.toml[^.]*/g, ""],
  [/ by the schema's scales\. Check the point's units/g, ". Check the patient's values and their units"],
];

const optionOf = (withKey, bare) => (withKey ?? bare).replaceAll("-", "_");
const reworded = (message) => REWORDED.reduce((text, [pattern, words]) => text.replace(pattern, words), message);

export const plain = (message) =>
  reworded(message).replace(FLAG, (whole, ...names) => (Object.hasOwn(LABELS, optionOf(...names)) ? `“${LABELS[optionOf(...names)]}”` : whole));

/** The options that a failure is about, or that would put it right. */
export const optionsIn = ({ message, options }) =>
  [...Object.keys(options), ...[...reworded(message).matchAll(FLAG)].map(([, ...names]) => optionOf(...names))];
