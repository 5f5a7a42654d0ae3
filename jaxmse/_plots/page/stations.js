// The page of the stations: their map and their table.

import { STATION_COLUMNS } from "report/columns.js";
import { stations } from "report/data.js";
import { add, byId, define } from "report/dom.js";
import { LEVEL_COLOURS, stationMarks } from "report/marks.js";
import { draw } from "report/plot.js";
import { state } from "report/state.js";
import { stationView } from "report/views.js";

const MOST_NAMES = 80;
const unused = stations.latitude ? ["x_m", "y_m"] : [];
const names = Object.keys(STATION_COLUMNS).filter(
  (name) => !unused.includes(name) && stations[name]?.some((value) => value !== null),
);

// The columns that the map can be coloured by. The first is the default.
export const STATION_COLOURINGS = [
  "status",
  "p_delay_s",
  "s_delay_s",
  "gain",
  "noise",
  "signal_to_noise",
  "p_picks",
  "s_picks",
].filter((name) => names.includes(name));
export const stationColouring = () =>
  STATION_COLOURINGS.includes(state.stationColour) ? state.stationColour : "status";

function markerFor(name) {
  if (name === "status") return {};
  const scale = name.endsWith("_delay_s") ? { colorscale: "RdBu", cmid: 0 } : { colorscale: "Viridis" };
  const title = { text: STATION_COLUMNS[name][0], side: "right" };
  return { color: stations[name], ...scale, colorbar: { thickness: 10, title, exponentformat: "e" } };
}

export function drawStationMap() {
  const [view, name] = [stationView(), stationColouring()];
  const naming = stations.station.length > MOST_NAMES ? "some" : "all";
  const marks = stationMarks(view, naming, {
    size: 13,
    line: { width: 0.5, color: "#333" },
    ...markerFor(name),
  });
  const levels = Object.entries(LEVEL_COLOURS).map(([level, color]) => ({
    x: [null],
    y: [null],
    name: level,
    mode: "markers",
    marker: { symbol: "triangle-down", size: 11, color },
  }));
  const legend = { orientation: "h", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false };
  const layout = { ...view.layout(), legend, showlegend: name === "status" };
  draw(
    "station-map",
    `stations by ${STATION_COLUMNS[name][0]}`,
    [{ ...marks, showlegend: false }, ...levels],
    layout,
  );
}

function textOf(name, value) {
  if (value === null) return "";
  if (name === "noise") return value.toExponential(1);
  return name === "latitude" || name === "longitude" ? value.toFixed(4) : value;
}

// The table, with the faulty stations first.
export function setUpStations() {
  const heading = add(add(byId("station-table"), "thead"), "tr");
  const body = add(byId("station-table"), "tbody");
  names.forEach((name) => add(heading, "th", STATION_COLUMNS[name][0], { title: STATION_COLUMNS[name][1] }));
  const rank = (row) => ["fault", "warning", "ok"].indexOf(stations.level[row]);
  for (const row of [...stations.station.keys()].sort((first, second) => rank(first) - rank(second))) {
    const line = add(body, "tr", "", { className: stations.level[row] });
    for (const name of names) {
      add(line, "td", textOf(name, stations[name][row]));
    }
  }
  define(
    byId("station-columns"),
    names.map((name) => STATION_COLUMNS[name]),
  );
  const troubled = stations.level.filter((level) => level !== "ok").length;
  if (troubled) document.querySelector("[data-tab=stations]").append(` (${troubled} to check)`);
}
