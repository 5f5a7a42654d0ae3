// The result that the page was written with. An event is known by its row of events.csv.

export const data = JSON.parse(document.getElementById("data").textContent);
export const [heading, ...lines] = data.catalogue.trimEnd().split("\r\n");
export const allRows = [...lines.keys()];
export const stations = data.stations;

const names = heading.split(",");
const TEXTS = ["id", "time_utc", "status", "ambiguity", "unconstrained"];
const parsed = new Map();

// jaxmse wrote every cell itself, so none is quoted or holds a comma.
function cellAt(line, position) {
  let begin = 0;
  for (let skipped = 0; skipped < position; skipped++) begin = line.indexOf(",", begin) + 1;
  const end = line.indexOf(",", begin);
  return line.slice(begin, end < 0 ? undefined : end);
}

function valueOf(name, text) {
  if (text === "") return null;
  return TEXTS.includes(name) ? text : Number(text);
}

// Whether the catalogue has a column, with a value in any row.
export function has(name) {
  const position = names.indexOf(name);
  return position >= 0 && lines.some((line) => cellAt(line, position) !== "");
}

// One cell, or null if it is empty or absent.
export function cell(row, name) {
  const position = names.indexOf(name);
  return position < 0 ? null : valueOf(name, cellAt(lines[row], position));
}

// A whole column. Each is parsed when it is first needed, so that a long catalogue opens quickly.
export function column(name) {
  if (!parsed.has(name)) {
    const values = lines.map((_, row) => cell(row, name));
    parsed.set(name, values);
  }
  return parsed.get(name);
}

// The least and the greatest of some values, ignoring nulls.
export function extent(values) {
  let [least, greatest] = [Infinity, -Infinity];
  for (const value of values) {
    if (value !== null) [least, greatest] = [Math.min(least, value), Math.max(greatest, value)];
  }
  return [least, greatest];
}

// The column that stands for the magnitude. An acoustic run has none.
export const magnitudeColumn = ["mw", "relative_magnitude"].find(has);

export const sectionCount = document.querySelectorAll("script.section").length;

// An event's traces and arrivals, or null if the page does not have them.
export function sectionOf(row) {
  const element = document.getElementById(`section-${row}`);
  return element && JSON.parse(element.textContent);
}
