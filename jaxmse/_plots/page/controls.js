// The page's fields, buttons and keys. Each changes the state, and `showControls` shows the state in them.

import { STATION_COLUMNS } from "report/columns.js";
import { downloadCatalogue, loadReviews } from "report/csv.js";
import { cell, data } from "report/data.js";
import { add, byId } from "report/dom.js";
import { filterKeys, isUnreadable, limitKeys } from "report/filters.js";
import { setVerdicts } from "report/reviews.js";
import { componentNumber, gain } from "report/section.js";
import { choose, chosenRow, neighbourRow } from "report/selection.js";
import { change, state } from "report/state.js";
import { STATION_COLOURINGS, stationColouring } from "report/stations.js";
import { COLOURINGS, colouring } from "report/symbols.js";
import { isDated, utcOf } from "report/times.js";

const all = (selector) => document.querySelectorAll(selector);
const field = (key) => document.querySelector(`:is(input, select)[name=${key}]`);

export const tab = () => (["stations", "notes"].includes(state.tab) ? state.tab : "events");

// Give the chosen event a verdict and go on to the next, or take its verdict away.
function review(verdict) {
  const [row, next] = [chosenRow(), neighbourRow(1)];
  if (row < 0) return;
  setVerdicts([[cell(row, "id"), verdict]]);
  choose(verdict ? (next ?? row) : row);
}

function step(direction, press) {
  const row = neighbourRow(direction);
  if (row !== undefined) choose(row, { replace: press.repeat });
}

const amplify = (factor) => change({ gain: String(gain() * factor) }, { replace: true });
const showComponent = (number) => change({ component: data.components[number] ?? "" }, { replace: true });

const KEYS = new Map([
  ["arrowdown", (press) => step(1, press)],
  ["arrowup", (press) => step(-1, press)],
  // A key that is held down must not review events unseen.
  ["a", (press) => press.repeat || review("accepted")],
  ["r", (press) => press.repeat || review("rejected")],
  ["u", () => review("")],
  ["c", () => showComponent(componentNumber() + 1)],
  ["+", () => amplify(2)],
  ["=", () => amplify(2)],
  ["-", () => amplify(0.5)],
]);

function onKey(press) {
  if (press.target.matches("input, select")) {
    // These hand the keyboard back to the review.
    if (press.key === "Enter" || press.key === "Escape") press.target.blur();
    return;
  }
  const action = KEYS.get(press.key.toLowerCase());
  if (!action || tab() !== "events" || press.ctrlKey || press.metaKey || press.altKey) return;
  press.preventDefault();
  action(press);
}

function setUpFields() {
  Object.keys(COLOURINGS).forEach((name) => add(field("colour"), "option", name));
  STATION_COLOURINGS.forEach((value) =>
    add(field("stationColour"), "option", STATION_COLUMNS[value][0], { value }),
  );
  field("axes").parentElement.hidden = !data.globe;
  field("from").placeholder = isDated ? utcOf(0).slice(0, 19) : "s";
  field("before").placeholder = isDated ? utcOf(data.seconds).slice(0, 19) : "s";
  for (const input of all("#filters input")) {
    input.parentElement.hidden = !limitKeys.includes(input.name);
    // A filter applies as it is typed. If it waited for the field to be left, the click that leaves it would
    // land on a table that was being replaced. One visit to a field is one step for Back.
    let hasTyped = false;
    input.onfocus = () => (hasTyped = false);
    input.oninput = () => {
      change({ [input.name]: input.value, page: "" }, { replace: hasTyped });
      hasTyped = true;
    };
  }
  for (const select of all("select")) {
    let isByPointer = false;
    select.onpointerdown = () => (isByPointer = true);
    select.onblur = () => (isByPointer = false);
    select.onchange = () => {
      change({ [select.name]: select.value, ...(select.name === "review" && { page: "" }) });
      // Else the next "a" or "r" would choose an option.
      if (isByPointer) select.blur();
    };
  }
}

function setUpButtons() {
  for (const button of all("[data-tab]")) button.onclick = () => change({ tab: button.dataset.tab });
  for (const button of all("[data-verdict]")) button.onclick = () => review(button.dataset.verdict);
  data.components.forEach((name, number) =>
    add(byId("components"), "button", name, { onclick: () => showComponent(number) }),
  );
  byId("more-gain").onclick = () => amplify(2);
  byId("less-gain").onclick = () => amplify(0.5);
  byId("clear-filters").onclick = () =>
    change(Object.fromEntries([...filterKeys, "page"].map((key) => [key, ""])));
  byId("download").onclick = downloadCatalogue;
  byId("load").onclick = () => byId("review-file").click();
  byId("review-file").onchange = async ({ target }) => {
    if (target.files.length) await loadReviews(target.files[0]);
    target.value = "";
    change({}, { replace: true });
  };
}

export function setUpControls() {
  setUpFields();
  setUpButtons();
  document.onkeydown = onKey;
  // Plotly keeps a click from moving the focus, so the next key would still go to a filter's field.
  for (const plot of all(".plot")) plot.onpointerdown = () => document.activeElement.blur();
}

export function showControls() {
  for (const main of all("main")) main.hidden = main.id !== tab();
  for (const button of all("[data-tab]")) button.setAttribute("aria-pressed", button.dataset.tab === tab());
  all("#components button").forEach((button, number) =>
    button.setAttribute("aria-pressed", number === componentNumber()),
  );
  const values = { ...state, colour: colouring(), stationColour: stationColouring() };
  for (const one of all("input[name], select[name]")) {
    if (one.value !== values[one.name]) one.value = values[one.name];
  }
  for (const key of limitKeys) {
    const wanted =
      isDated && field(key).matches(".time") ? `a time in UTC, such as ${utcOf(0).slice(0, 16)}` : "a number";
    field(key).setAttribute("aria-invalid", isUnreadable(key));
    field(key).title = `${isUnreadable(key) ? "This filter is not applied. " : ""}Give ${wanted}.`;
  }
}
