// The magnitude-frequency plot of the listed events.

import { EVENT_COLUMNS } from "report/columns.js";
import { column, magnitudeColumn } from "report/data.js";
import { chosenMark } from "report/marks.js";
import { axis, draw } from "report/plot.js";
import { listedRows } from "report/selection.js";

const BINS_PER_UNIT = 10;

// A magnitude on a bin's lower edge is in that bin, whatever the rounding.
const binOf = (magnitude) => Math.floor(magnitude * BINS_PER_UNIT + 1e-6);

export function drawFrequency() {
  const magnitudes = column(magnitudeColumn);
  const listed = listedRows()
    .map((row) => magnitudes[row])
    .filter((magnitude) => magnitude !== null);
  const counts = new Map();
  for (const bin of listed.map(binOf)) counts.set(bin, (counts.get(bin) ?? 0) + 1);
  const bins = [...counts.keys()].sort((a, b) => b - a);
  const edges = bins.map((bin) => bin / BINS_PER_UNIT);
  let total = 0;
  const cumulative = bins.map((bin) => (total += counts.get(bin)));
  const series = (name, y, marker) => ({ x: edges, y, name, marker, mode: "markers", hoverinfo: "x+y+name" });
  const pointOf = (row) => ({
    x: magnitudes[row],
    y: Math.max(listed.filter((magnitude) => magnitude >= magnitudes[row]).length, 1),
  });
  const traces = [
    series(
      "per 0.1",
      bins.map((bin) => counts.get(bin)),
      { color: "#a9b1bd", size: 4, symbol: "square" },
    ),
    series("at least", cumulative, { color: "#1d4f91", size: 4 }),
    { ...chosenMark(pointOf), showlegend: false },
  ];
  draw("frequency", "magnitude-frequency", traces, {
    xaxis: axis(EVENT_COLUMNS[magnitudeColumn][0]),
    yaxis: axis("events", { type: "log", dtick: 1 }),
    showlegend: true,
    legend: { orientation: "h", x: 1, y: 1, xanchor: "right", yanchor: "bottom", font: { size: 9 } },
  });
}
