// The listed events on the map, in the sections and in time.

import { EVENT_COLUMNS } from "report/columns.js";
import { allRows, column, data, magnitudeColumn } from "report/data.js";
import { byId } from "report/dom.js";
import { chosenMark, ellipseMark, eventMarks, stationMarks } from "report/marks.js";
import { axis, draw } from "report/plot.js";
import { choose, listedRows } from "report/selection.js";
import { legendTraces, sizeColumn, sizes } from "report/symbols.js";
import { inZoom, thinned } from "report/thinning.js";
import { isDated, secondsOf, utcOf } from "report/times.js";
import { mainView, viewInMetres } from "report/views.js";

const [MOST_ON_MAP, MOST_ELSEWHERE] = [1000, 300];
const largestFirst = [...allRows].sort((first, second) => sizes[second] - sizes[first]);
// For each plot: the points that it has, and what they were chosen from.
const drawn = new Map();

// The points of the listed events that a plot has room for at its present zoom.
function pointsIn(id, revision, pointOf, numberOf) {
  const [plot, rows, last] = [byId(id), listedRows(), drawn.get(id)];
  const isSameView = plot.layout?.uirevision === revision;
  const ranges = [plot.layout?.xaxis, plot.layout?.yaxis].map((one) =>
    one && !one.autorange ? one.range : null,
  );
  const zoom = JSON.stringify([revision, isSameView ? ranges : [null, null]]);
  if (last?.rows === rows && last.zoom === zoom) return last.points;
  const [listed, most] = [new Set(rows), id === "map" ? MOST_ON_MAP : MOST_ELSEWHERE];
  const all = largestFirst.filter((row) => listed.has(row)).map(pointOf);
  const inside = all.length > most && isSameView ? inZoom(all, plot, numberOf) : all;
  const points = thinned(inside, most);
  drawn.set(id, { rows, zoom, points, isThinned: points.length < inside.length });
  return points;
}

const LISTENERS = {
  plotly_click: ({ points: [point] }) => point.customdata !== undefined && choose(point.customdata),
  // A zoom makes room for more of the events.
  plotly_relayout: () => listedRows().length > MOST_ELSEWHERE && setTimeout(drawSeismicity),
};

function drawView(id, view) {
  const [first, second] = view.names.map(column);
  const pointOf = (row) => {
    const [x, y] = view.place(first[row], second[row]);
    return { x, y, row };
  };
  const [layout, isMain] = [view.layout(), id === "map"];
  const traces = [
    stationMarks(view, isMain ? "some" : "none"),
    eventMarks(pointsIn(id, layout.uirevision, pointOf)),
    ellipseMark(view),
    chosenMark(pointOf),
    ...(isMain ? legendTraces() : []),
  ];
  const legend = { tracegroupgap: 0, itemclick: false, itemdoubleclick: false, x: 1, font: { size: 9 } };
  draw(id, view.subject, traces, { ...layout, legend, showlegend: isMain }, LISTENERS);
}

function drawTimeline() {
  const pointOf = (row) => ({ x: column("time_s")[row], y: column(sizeColumn)[row], row });
  // Plotly would show a number of milliseconds in the browser's own time zone, and shows text as it is.
  const timeOf = isDated ? utcOf : Number;
  const dated = (point) => ({ ...point, x: timeOf(point.x) });
  const points = pointsIn("timeline", "timeline", pointOf, isDated ? secondsOf : Number);
  const xaxis = axis(isDated ? "time (UTC)" : "time (s)", { type: isDated ? "date" : "linear", nticks: 6 });
  // This has nothing to show, and stretches the axis over the whole record.
  const ends = { x: [0, data.seconds].map(timeOf), y: [null, null], mode: "lines" };
  const scale = magnitudeColumn ? {} : { type: "log", exponentformat: "power" };
  const layout = { xaxis, yaxis: axis(EVENT_COLUMNS[sizeColumn][0], scale) };
  const traces = [eventMarks(points.map(dated)), chosenMark((row) => dated(pointOf(row))), ends];
  draw("timeline", "timeline", traces, layout, LISTENERS);
}

export function drawSeismicity() {
  drawView("map", mainView());
  if (data.axes === "xyz") ["xz", "yz"].forEach((axes) => drawView(axes, viewInMetres(axes)));
  drawTimeline();
  const isCrowded = [...drawn.values()].some((plot) => plot.isThinned);
  byId("crowding").textContent = isCrowded
    ? "Where events crowd, only the largest are drawn. Zoom for more."
    : "";
}
