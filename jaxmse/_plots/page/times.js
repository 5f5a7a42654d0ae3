// Times in seconds from the recording's first sample, and as text in UTC.

import { data } from "report/data.js";

export const isDated = data.start !== null;

// As "2024-03-05 10:20:30.123".
export function utcOf(seconds) {
  return new Date(Math.round(1000 * (data.start + seconds))).toISOString().slice(0, -1).replace("T", " ");
}

// A time that was typed: a number of seconds or, in a dated record, a date in UTC with any time of day.
// Anything else gives NaN.
export function secondsOf(text) {
  if (!isDated) return Number(text.replace(",", "."));
  const parts = text.trim().match(/^(\d{4}-\d\d-\d\d)(?:[T ](\d\d)(:\d\d)?(:\d\d(?:\.\d+)?)?)?Z?$/);
  if (!parts) return NaN;
  const [, day, hour = "00", minute = ":00", second = ":00"] = parts;
  return Date.parse(`${day}T${hour}${minute}${second}Z`) / 1000 - data.start;
}
