// Changing the page in place, so that focus, selection and scrolling survive each poll.
// Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Fills the first children of `parent`, such as a row's cells. */
export function setTexts(parent, texts) {
  texts.forEach((text, i) => setText(parent.children[i], text));
}

export const cells = (...classNames) => classNames.map((className) => element("td", { className }));

const keys = new WeakMap();

/** Gives `parent` one child for each item. A child is kept for as long as its key is there. */
export function syncChildren(parent, items, { key = (item) => item, create, update }) {
  const wanted = new Set(items.map(key));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(keys.get(child))) kept.set(keys.get(child), child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  items.forEach((item, i) => {
    const child = kept.get(key(item)) ?? create(item);
    keys.set(child, key(item));
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
    update?.(child, item, i);
  });
}

export function syncOptions(select, values) {
  syncChildren(select, values, { create: (value) => new Option(value, value) });
}
