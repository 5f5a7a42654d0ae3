// The marks of events and stations in a plot.

import { cell, column, stations } from "report/data.js";
import { CHOSEN_COLOUR, plain } from "report/plot.js";
import { chosenRow } from "report/selection.js";
import { markerOf } from "report/symbols.js";
import { firstInEachCell } from "report/thinning.js";

// The 90% point of chi-squared with two degrees of freedom.
const ELLIPSE_90 = 4.605;
const FEW_STATIONS = 25;
export const LEVEL_COLOURS = { ok: "#7a8494", warning: "#f0a020", fault: "#c92a2a" };

const coordinates = (points) => ({ x: points.map(({ x }) => x), y: points.map(({ y }) => y) });

// `points` are {x, y, row}. A click on a mark gives its row as `customdata`.
export function eventMarks(points) {
  const rows = points.map(({ row }) => row);
  return {
    ...coordinates(points),
    customdata: rows,
    text: rows.map((row) => column("event")[row]),
    hovertemplate: "event %{text}<extra></extra>",
    mode: "markers",
    marker: markerOf(rows),
    showlegend: false,
  };
}

// A ring about the chosen event, if there is one. `pointOf` gives a row's {x, y}.
export function chosenMark(pointOf) {
  const marker = { symbol: "circle-open", size: 15, color: CHOSEN_COLOUR, line: { width: 2 } };
  const points = chosenRow() < 0 ? [] : [pointOf(chosenRow())];
  return { ...coordinates(points), name: "chosen", mode: "markers", marker, hoverinfo: "skip" };
}

// The outline of the chosen event's 90% ellipse in a view.
export function ellipseMark(view) {
  const [row, [first, second]] = [chosenRow(), view.axes];
  const style = {
    name: "90% ellipse",
    mode: "lines",
    line: { color: CHOSEN_COLOUR, width: 1.2 },
    hoverinfo: "skip",
  };
  if (row < 0) return { x: [], y: [], ...style };
  // These three are the Cholesky factor of the scaled covariance.
  const scaled = (a, b) => ELLIPSE_90 * cell(row, `cov_${a}${b}_m2`);
  const along = Math.sqrt(scaled(first, first));
  const slant = scaled(first, second) / (along || 1);
  const across = Math.sqrt(Math.max(scaled(second, second) - slant ** 2, 0));
  const [x, y] = view.place(...view.names.map((name) => cell(row, name)));
  const points = Array.from({ length: 49 }, (_, step) => {
    const [cosine, sine] = [Math.cos((Math.PI * step) / 24), Math.sin((Math.PI * step) / 24)];
    const [dx, dy] = view.offset(along * cosine, slant * cosine + across * sine);
    return { x: x + dx, y: y + dy };
  });
  return { ...coordinates(points), ...style };
}

// The stations in a view, coloured by their status. `naming` is "all", "none", or "some" for as many
// names as there is room for, those of faulty stations first.
export function stationMarks(view, naming, marker = {}) {
  const points = stations.station.map((_, row) => {
    const [x, y] = view.place(...view.names.map((name) => stations[name][row]));
    return { x, y, row };
  });
  const faultyFirst = [...points].sort(
    (a, b) => (stations.level[a.row] === "ok") - (stations.level[b.row] === "ok"),
  );
  // The names of a small network may touch, as long as they do not coincide, as a well's do.
  const grid = points.length <= FEW_STATIONS ? [30, 60] : [6, 16];
  const named = new Set({ all: points, none: [], some: firstInEachCell(faultyFirst, ...grid) }[naming]);
  return {
    ...coordinates(points),
    name: "station",
    mode: "markers+text",
    text: points.map((point) => (named.has(point) ? plain(stations.station[point.row]) : "")),
    textposition: "top center",
    textfont: { size: 9, color: "#5d6777" },
    hovertext: points.map(({ row }) => plain(`${stations.station[row]}: ${stations.status[row]}`)),
    hoverinfo: "text",
    marker: {
      symbol: "triangle-down",
      size: 8,
      color: stations.level.map((level) => LEVEL_COLOURS[level]),
      ...marker,
    },
  };
}
