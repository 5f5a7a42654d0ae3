// Which events pass the filters.

import { column, has, magnitudeColumn } from "report/data.js";
import { verdictOf } from "report/reviews.js";
import { state } from "report/state.js";
import { secondsOf } from "report/times.js";

const numberOf = (text) => Number(text.replace(",", ".").replace("−", "-"));
const atLeast = (value, limit) => value >= limit;
const atMost = (value, limit) => value <= limit;

// By their keys in the state.
const LIMITS = {
  probability: { name: "probability", passes: atLeast, read: numberOf },
  magnitude: { name: magnitudeColumn, passes: atLeast, read: numberOf },
  gap: { name: "gap_deg", passes: atMost, read: numberOf },
  rms: { name: "rms_s", passes: atMost, read: numberOf },
  stations: { name: "stations", passes: atLeast, read: numberOf },
  from: { name: "time_s", passes: atLeast, read: secondsOf },
  before: { name: "time_s", passes: (value, limit) => value < limit, read: secondsOf },
};
const VERDICTS = new Map([
  ["unreviewed", [""]],
  ["accepted", ["accepted"]],
  ["rejected", ["rejected"]],
  ["not rejected", ["", "accepted"]],
]);

// The keys of the filters whose columns this catalogue has.
export const limitKeys = Object.keys(LIMITS).filter((key) => has(LIMITS[key].name));
export const filterKeys = [...limitKeys, "review"];

// Whether a filter's text cannot be read. Such a filter is not applied.
export const isUnreadable = (key) => state[key].trim() !== "" && Number.isNaN(LIMITS[key].read(state[key]));

// Those of some rows that pass. A row with no value fails a filter on that column.
export function passing(rows) {
  for (const key of limitKeys.filter((one) => state[one].trim() !== "" && !isUnreadable(one))) {
    const { name, passes, read } = LIMITS[key];
    const [values, limit] = [column(name), read(state[key])];
    rows = rows.filter((row) => values[row] !== null && passes(values[row], limit));
  }
  const wanted = VERDICTS.get(state.review);
  return wanted ? rows.filter((row) => wanted.includes(verdictOf(row))) : rows;
}
