// What outlasts a reload: the form, and a private answer that is on show. They are kept in this tab's session storage,
// which no other tab or site can read. No file is kept, and nothing about any other patient.

const KEY = "fedknn";

/** The controls whose values are kept. Ticks come first, since they decide what the others offer. */
const controlsOf = ({ node }) =>
  [...node.querySelectorAll("input[id]:not([type=file]), select[id]")]
    .filter((control) => !control.closest("#upload"))
    .sort((a, b) => (b.type === "checkbox") - (a.type === "checkbox"));

const valueOf = (control) => (control.type === "checkbox" ? "checked" : "value");

export function keep(form, shown = null) {
  const kept = {
    schema: form.schema,
    mode: form.mode,
    values: Object.fromEntries(controlsOf(form).map((control) => [control.id, control[valueOf(control)]])),
    conditions: form.filters.map((filters) => filters.chosen),
    shown,
  };
  try {
    sessionStorage.setItem(KEY, JSON.stringify(kept));
  } catch {
    // A browser may forbid storage. The page then works as before, until it is reloaded.
  }
}

/** Fills in the form, and gives what `keep` was told was on show. Under another schema the fields would mean other things. */
export function restore(form) {
  let kept;
  try {
    kept = JSON.parse(sessionStorage.getItem(KEY));
  } catch {
    return null;
  }
  if (JSON.stringify(kept?.schema) !== JSON.stringify(form.schema)) return null;
  form.node.elements.mode.value = kept.mode;
  for (const control of controlsOf(form)) {
    const [property, value] = [valueOf(control), kept.values[control.id]];
    const isChoice = !control.options || [...control.options].some((option) => option.value === value);
    if (value == null || !isChoice || control[property] === value) continue;
    control[property] = value;
    control.closest("details")?.setAttribute("open", "");
    form.arrange();
  }
  form.filters.forEach((filters, place) => (filters.chosen = kept.conditions[place]));
  form.arrange();
  return kept.shown;
}
