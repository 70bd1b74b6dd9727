// Strings become text nodes here and nowhere become markup, whatever a point is called.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// These two leave equal content alone, which keeps a selection and spares a screen reader.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setChildren(element, children) {
  const old = element.children;
  if (old.length !== children.length || children.some((each, i) => !each.isEqualNode(old[i]))) {
    element.replaceChildren(...children);
  }
}

export function clock(seconds, fractionalSecondDigits) {
  const parts = { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits };
  const date = new Date(seconds * 1000);
  const today = date.toDateString() === new Date().toDateString();
  const day = today ? "" : `${date.toLocaleDateString("en-GB", { dateStyle: "medium" })} `;
  return day + date.toLocaleTimeString("en-GB", parts);
}
