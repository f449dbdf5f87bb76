// Builds the page from nodes. Text only ever becomes a text node, so a label from a site cannot become markup.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (name === "style") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const fill = (node, ...children) => node.replaceChildren(...present(children));

export const button = (label, click, kind = "secondary") => html("button", { type: "button", class: kind, click }, label);

/** `kind` is "warning" or "failure". */
export const notice = (kind, title, ...body) =>
  html("div", { class: `notice ${kind}` }, html("strong", {}, title), " ", ...body);
