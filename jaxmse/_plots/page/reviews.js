// The analyst's verdicts, by event id. The browser keeps them for this file's path.

import { column } from "report/data.js";
import { say } from "report/dom.js";

const KEY = `jaxmse reviews of ${location.pathname}`;
let verdicts = {};
let isKept = true;
let revision = 0;

function read() {
  try {
    if (isKept) verdicts = JSON.parse(localStorage.getItem(KEY)) ?? {};
  } catch {
    // The browser refuses storage. The first verdict will say so.
  }
  revision++;
}

// "accepted", "rejected", or empty.
export const verdictOf = (row) => verdicts[column("id")[row]] ?? "";

// A number that changes whenever a verdict does.
export const reviewRevision = () => revision;

// Set some verdicts, from pairs of an id and its verdict.
export function setVerdicts(pairs) {
  // Another tab may have added its own since.
  read();
  for (const [id, verdict] of pairs) {
    if (verdict) verdicts[id] = verdict;
    else delete verdicts[id];
  }
  try {
    localStorage.setItem(KEY, JSON.stringify(verdicts));
  } catch {
    isKept = false;
    say("This browser does not keep reviews. Download the CSV file before you close or reload the page.");
  }
}

// Read the verdicts, and call `draw` whenever another tab changes them.
export function followReviews(draw) {
  read();
  addEventListener("storage", () => {
    read();
    draw();
  });
}
