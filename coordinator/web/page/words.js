// Numbers and names as they are read.

const exact = new Intl.NumberFormat("en", { maximumSignificantDigits: 12 });

export const number = (value) => exact.format(value);

export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

export const withUnit = (text, column) => (column.unit ? `${text} ${column.unit}` : text);

export const titleOf = (column) => column.title ?? column.name;

export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");

export const listed = (names) => new Intl.ListFormat("en").format(names);
