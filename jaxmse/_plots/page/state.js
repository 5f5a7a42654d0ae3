// What the analyst has chosen. It lives in the address, so that reload, Back and a link all restore it.

// Every value is text, and is empty for the default.
const KEYS = [
  ...["tab", "event", "sort", "order", "page", "colour", "axes", "component", "gain", "stationColour"],
  ...["probability", "magnitude", "gap", "rms", "stations", "from", "before", "review"],
];

export const state = {};
let redraw = () => {};

function readAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  for (const key of KEYS) state[key] = address.get(key) ?? "";
}

// Apply changes and draw them. With `replace`, they make no further step for Back to undo.
export function change(changes, { replace = false } = {}) {
  Object.assign(state, changes);
  const address = `#${new URLSearchParams(Object.entries(state).filter(([, value]) => value !== ""))}`;
  try {
    if (address !== location.hash) history[replace ? "replaceState" : "pushState"](null, "", address);
  } finally {
    // Browsers limit how often the address may change, and some then throw.
    redraw();
  }
}

// Draw the page now, and again whenever the state changes.
export function follow(draw) {
  redraw = draw;
  addEventListener("hashchange", () => {
    readAddress();
    draw();
  });
  readAddress();
  draw();
}
