// Names come from users' files and devices' topics, so they enter the page only as text nodes.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const remPx = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

export function button(text, onClick, attributes = {}) {
  const node = html("button", { type: "button", ...attributes }, text);
  node.addEventListener("click", onClick);
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rebuilding loses the focus and any click under way, so it is done only when `signature` changes.
export function rebuild(node, signature, children) {
  const text = JSON.stringify(signature), focused = node.contains(document.activeElement) && document.activeElement.dataset.key;
  if (node.signature === text) return;
  node.signature = text;
  node.replaceChildren(...children());
  const controls = focused ? [...node.querySelectorAll("[data-key]")] : [];
  (controls.find((own) => own.dataset.key === focused) ?? controls[0])?.focus();
}
