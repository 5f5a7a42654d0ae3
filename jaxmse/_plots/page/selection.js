// The events that are listed, in the table's order, and the one that is chosen.

import { EVENT_COLUMNS } from "report/columns.js";
import { allRows, column, extent } from "report/data.js";
import { filterKeys, passing } from "report/filters.js";
import { reviewRevision, verdictOf } from "report/reviews.js";
import { change, state } from "report/state.js";

export const PAGE = 100;
const strongest = column("snr").indexOf(extent(column("snr"))[1]);

// A function that computes its value again only when its `key` has changed.
function remembered(key, compute) {
  let [lastKey, value] = [null, null];
  return () => {
    if (key() !== lastKey) [lastKey, value] = [key(), compute()];
    return value;
  };
}

export const sortColumn = () => (Object.hasOwn(EVENT_COLUMNS, state.sort) ? state.sort : "event");
const sortKey = () => [sortColumn(), state.order, state.sort === "review" && reviewRevision()].join();

// This changes whenever the set of listed events may have.
const filterKey = () =>
  JSON.stringify([filterKeys.map((key) => state[key]), state.review && reviewRevision()]);

// Every row, with empty cells last.
const sortedRows = remembered(sortKey, () => {
  const values =
    state.sort === "review" ? allRows.map((row) => verdictOf(row) || null) : column(sortColumn());
  const sign = state.order === "descending" ? -1 : 1;
  const compare = (a, b) => (a === null) - (b === null) || sign * ((a > b) - (a < b));
  return [...allRows].sort((first, second) => compare(values[first], values[second]));
});

export const listedRows = remembered(
  () => sortKey() + filterKey(),
  () => passing(sortedRows()),
);

// The row that the address names, or else the strongest event's. It is -1 where there is none.
export const chosenRow = () => (state.event ? column("id").indexOf(state.event) : strongest);

export const pageCount = () => Math.max(Math.ceil(listedRows().length / PAGE), 1);

// From 1. Unless the address gives one, it is the page of the chosen event.
export function pageNumber() {
  const page = Number.parseInt(state.page) || Math.floor(listedRows().indexOf(chosenRow()) / PAGE) + 1;
  return Math.min(Math.max(page, 1), pageCount());
}

export function choose(row, options) {
  change({ event: column("id")[row], page: "" }, options);
}

// The listed row after (1) or before (-1) the chosen one, which itself need not be listed.
export function neighbourRow(direction) {
  const [sorted, listed] = [sortedRows(), new Set(listedRows())];
  for (let at = sorted.indexOf(chosenRow()) + direction; at >= 0 && at < sorted.length; at += direction) {
    if (listed.has(sorted[at])) return sorted[at];
  }
  return undefined;
}
