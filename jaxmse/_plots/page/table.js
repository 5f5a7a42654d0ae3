// The table of events.

import { EVENT_COLUMNS } from "report/columns.js";
import { allRows, cell, has, magnitudeColumn } from "report/data.js";
import { add, byId, define } from "report/dom.js";
import { verdictOf } from "report/reviews.js";
import { PAGE, choose, chosenRow, listedRows, pageCount, pageNumber, sortColumn } from "report/selection.js";
import { change, state } from "report/state.js";
import { isDated, utcOf } from "report/times.js";

const DECIMALS = { latitude: 4, longitude: 4, mw: 2, ml: 2, relative_magnitude: 2, probability: 2 };
const place = has("latitude") ? ["latitude", "longitude", "z_m"] : ["x_m", "y_m", "z_m"];
const quality = ["probability", "stations", "gap_deg", "rms_s", "cluster", "status"];
const names = ["event", isDated ? "time_utc" : "time_s", ...place, magnitudeColumn ?? "snr", ...quality]
  .filter(has)
  .concat("review");
let drawnView = null;

function textOf(row, name) {
  if (name === "review") return verdictOf(row);
  if (name === "time_utc") return utcOf(cell(row, "time_s")).slice(0, -2);
  const value = cell(row, name);
  // A laboratory sample is placed to a fraction of a millimetre, so metres keep the catalogue's decimals.
  return value !== null && name in DECIMALS ? value.toFixed(DECIMALS[name]) : (value ?? "");
}

function sortBy(name) {
  const turns = name === sortColumn() && state.order === "";
  change({ sort: name, order: turns ? "descending" : "", page: "1" });
  byId("event-list").scrollTop = 0;
}

function drawRows() {
  const [body, chosen] = [byId("event-table").tBodies[0], chosenRow()];
  body.replaceChildren();
  for (const row of listedRows().slice(PAGE * (pageNumber() - 1), PAGE * pageNumber())) {
    const line = add(body, "tr", "", { className: verdictOf(row), onclick: () => choose(row) });
    line.classList.toggle("chosen", row === chosen);
    names.forEach((name) => add(line, "td", textOf(row, name)));
  }
}

export function drawTable() {
  drawRows();
  const arrow = state.order === "descending" ? " ▼" : " ▲";
  for (const [position, heading] of byId("event-table").querySelectorAll("th").entries()) {
    heading.textContent = EVENT_COLUMNS[names[position]][0] + (names[position] === sortColumn() ? arrow : "");
  }
  byId("page-number").textContent = `page ${pageNumber()} of ${pageCount()}`;
  byId("previous-page").disabled = pageNumber() === 1;
  byId("next-page").disabled = pageNumber() === pageCount();
  byId("shown").textContent = `${listedRows().length} of ${allRows.length} events shown`;
  // A table that was scrolled by hand stays put until another event, page or list is shown.
  const view = [chosenRow(), pageNumber(), listedRows().indexOf(chosenRow())].join();
  if (view !== drawnView) {
    const line = byId("event-table").querySelector(".chosen");
    if (line) line.scrollIntoView({ block: "nearest" });
    else byId("event-list").scrollTop = 0;
  }
  drawnView = view;
}

export function setUpTable() {
  const heading = add(add(byId("event-table"), "thead"), "tr");
  add(byId("event-table"), "tbody");
  for (const name of names)
    add(heading, "th", "", { title: EVENT_COLUMNS[name][1], onclick: () => sortBy(name) });
  define(
    byId("event-columns"),
    names.map((name) => EVENT_COLUMNS[name]),
  );
  byId("previous-page").onclick = () => change({ page: String(pageNumber() - 1) });
  byId("next-page").onclick = () => change({ page: String(pageNumber() + 1) });
}
