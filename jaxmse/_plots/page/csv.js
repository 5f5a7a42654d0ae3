// The reviewed catalogue as a CSV file, and reviews from such a file.

import { column, heading, lines } from "report/data.js";
import { add, say } from "report/dom.js";
import { setVerdicts, verdictOf } from "report/reviews.js";
import { listedRows } from "report/selection.js";

// Save the listed events' lines of events.csv, in time order, with a last column for the review.
export function downloadCatalogue() {
  const rows = [...listedRows()].sort((first, second) => first - second);
  const text = [`${heading},review`, ...rows.map((row) => `${lines[row]},${verdictOf(row)}`), ""].join(
    "\r\n",
  );
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  const download = rows.length < lines.length ? "events-filtered.csv" : "events-reviewed.csv";
  const link = add(document.body, "a", "", { href, download });
  link.click();
  link.remove();
}

// The cells of a file that a spreadsheet may have saved again, with other delimiters and with quotes.
function cellsOf(text) {
  const rows = text.split(/\r\n|\r|\n/).filter((line) => line.trim() && !/^sep=/i.test(line));
  const delimiter = ["\t", ";", ","].find((one) => rows[0]?.includes(one)) ?? ",";
  const cellPattern = new RegExp(`(?:^|${delimiter})(?:"((?:[^"]|"")*)"|([^${delimiter}]*))`, "g");
  return rows.map((line) => [...line.matchAll(cellPattern)].map((match) => (match[1] ?? match[2]).trim()));
}

// Take the verdicts in a file. One that contradicts the analyst's own needs their consent.
export async function loadReviews(file) {
  const [header = [], ...body] = cellsOf(await file.text());
  const [idAt, reviewAt] = ["id", "review"].map((name) =>
    header.findIndex((one) => one.toLowerCase() === name),
  );
  if (idAt < 0 || reviewAt < 0) {
    return say(`${file.name} has no columns "id" and "review"; give a CSV file that a report downloaded.`);
  }
  const given = body
    .filter((cells) => cells[reviewAt])
    .map((cells) => [cells[idAt], cells[reviewAt].toLowerCase()]);
  const odd = given.find(([, verdict]) => !["accepted", "rejected"].includes(verdict));
  if (odd)
    return say(`${file.name} has the review "${odd[1]}"; write accepted or rejected, or leave it empty.`);
  const rows = new Map(column("id").map((id, row) => [id, row]));
  const known = given.filter(([id]) => rows.has(id));
  const contrary = known.filter(([id, verdict]) => ![verdict, ""].includes(verdictOf(rows.get(id))));
  if (contrary.length && !confirm(`${file.name} contradicts ${contrary.length} of your reviews. Load it?`))
    return;
  setVerdicts(known);
  say(
    `Loaded ${known.length} reviews from ${file.name}. Of events that are not here: ${given.length - known.length}.`,
  );
}
