// Small helpers for the page's elements. Names come from users' files, so text is never set as markup.

export const byId = (id) => document.getElementById(id);

// Append a new element with some text and properties.
export function add(parent, tag, text = "", properties = {}) {
  const element = parent.appendChild(document.createElement(tag));
  return Object.assign(element, { textContent: text }, properties);
}

// Fill a description list from pairs of a term and its meaning.
export function define(list, pairs) {
  for (const [term, meaning] of pairs) {
    add(list, "dt", term);
    add(list, "dd", meaning);
  }
}

// Show a message above the page, until it is dismissed.
export function say(text) {
  const message = byId("message");
  message.querySelector("span").textContent = text;
  message.querySelector("button").onclick = () => (message.hidden = true);
  message.hidden = false;
}
