// Where the page starts. Every change of the state comes back to `drawPage`.

import { setUpControls, showControls, tab } from "report/controls.js";
import { allRows, data, magnitudeColumn, stations } from "report/data.js";
import { add, byId, define } from "report/dom.js";
import { drawEvent } from "report/event.js";
import { drawFrequency } from "report/frequency.js";
import { followReviews } from "report/reviews.js";
import { drawSection } from "report/section.js";
import { drawSeismicity } from "report/seismicity.js";
import { follow } from "report/state.js";
import { drawStationMap, setUpStations } from "report/stations.js";
import { drawTable, setUpTable } from "report/table.js";
import { isDated, utcOf } from "report/times.js";

let isWaiting = false;

function drawPlots() {
  isWaiting = false;
  if (tab() === "stations") drawStationMap();
  if (tab() === "events") {
    drawSection();
    drawSeismicity();
    if (magnitudeColumn) drawFrequency();
  }
  document.body.setAttribute("aria-busy", false);
}

// The plots are slower than the rest, so they wait for any further keys that are already pressed.
function drawPage() {
  showControls();
  if (tab() === "events") {
    drawTable();
    drawEvent();
  }
  document.body.setAttribute("aria-busy", true);
  if (!isWaiting) setTimeout(drawPlots);
  isWaiting = true;
}

function setUpPage() {
  const span = isDated
    ? `${utcOf(0).slice(0, 19)} to ${utcOf(data.seconds).slice(0, 19)} UTC`
    : `${Number(data.seconds.toPrecision(6))} s`;
  byId("summary").textContent = `${span}. Stations: ${stations.station.length}. Events: ${allRows.length}.`;
  byId("plots").classList.toggle("profile", data.axes === "xz");
  byId("xz").hidden = byId("yz").hidden = data.axes === "xz";
  byId("frequency").hidden = !magnitudeColumn;
  data.notes.forEach((note) => add(byId("note-list"), "li", note));
  define(byId("settings"), Object.entries(data.settings));
}

setUpPage();
setUpTable();
setUpStations();
setUpControls();
followReviews(drawPage);
follow(drawPage);
