// The colour and size of an event's mark, and the legend that explains them.

import { EVENT_COLUMNS } from "report/columns.js";
import { column, data, extent, has, magnitudeColumn } from "report/data.js";
import { state } from "report/state.js";
import { isDated, utcOf } from "report/times.js";

const CLUSTER_COLOURS = ["#1f77b4", "#2ca02c", "#9467bd", "#d62728", "#17becf", "#bcbd22"];
const [OTHER_CLUSTERS, NO_CLUSTER] = ["#8c564b", "#c3c8d0"];
const [SMALLEST, LARGEST] = [4, 14];

// What marks can be coloured by, with its column. The first is the default.
export const COLOURINGS = Object.fromEntries(
  Object.entries({ cluster: "cluster", time: "time_s", depth: "z_m", probability: "probability" })
    .filter(([, name]) => name === "time_s" || has(name))
    .filter(([, name]) => name !== "cluster" || column(name).some(Boolean)),
);
export const colouring = () =>
  Object.hasOwn(COLOURINGS, state.colour) ? state.colour : Object.keys(COLOURINGS)[0];

// An acoustic run has no magnitudes, so its marks show the signal-to-noise ratio.
export const sizeColumn = magnitudeColumn ?? "snr";
export const sizes = magnitudeColumn ? column(sizeColumn) : column(sizeColumn).map(Math.log10);
const [least, greatest] = extent(sizes);
const diameter = (size) =>
  SMALLEST + ((LARGEST - SMALLEST) * ((size ?? least) - least)) / (greatest - least || 1);

// The largest clusters have colours of their own.
function clusterColours() {
  const counts = new Map();
  for (const number of column("cluster")) if (number) counts.set(number, (counts.get(number) ?? 0) + 1);
  const largest = [...counts].sort((a, b) => b[1] - a[1]).slice(0, CLUSTER_COLOURS.length);
  return new Map(largest.map(([number], rank) => [number, CLUSTER_COLOURS[rank]]));
}
const clusters = clusterColours();
const clusterColour = (number) => clusters.get(number) ?? (number ? OTHER_CLUSTERS : NO_CLUSTER);

function colourScale() {
  const ranges = { time: [0, data.seconds], probability: [0, 1] };
  const [cmin, cmax] = ranges[colouring()] ?? extent(column("z_m"));
  return { colorscale: "Viridis", cmin, cmax };
}

export function markerOf(rows) {
  const values = rows.map((row) => column(COLOURINGS[colouring()])[row]);
  const colours =
    colouring() === "cluster" ? { color: values.map(clusterColour) } : { color: values, ...colourScale() };
  return { size: rows.map((row) => diameter(sizes[row])), opacity: 0.8, line: { width: 0 }, ...colours };
}

// Traces with no points, which are there for their lines in the legend.
function legendGroup(title, entries) {
  const group = { legendgroup: title, legendgrouptitle: { text: title, font: { size: 10 } } };
  return entries.map(([name, marker]) => ({ x: [null], y: [null], mode: "markers", name, marker, ...group }));
}

function colourLegend() {
  if (colouring() === "cluster") {
    const entries = [...clusters].map(([number, color]) => [String(number), { color, size: 8 }]);
    const hasOthers = column("cluster").some((number) => number && !clusters.has(number));
    if (hasOthers) entries.push(["others", { color: OTHER_CLUSTERS, size: 8 }]);
    return legendGroup("cluster", [...entries, ["none", { color: NO_CLUSTER, size: 8 }]]);
  }
  const scale = colourScale();
  const isDate = colouring() === "time" && isDated;
  const dateText = (seconds) =>
    data.seconds > 86400 ? utcOf(seconds).slice(5, 16) : utcOf(seconds).slice(11, 19);
  const entries = [0, 1, 2, 3, 4].map((step) => {
    const value = scale.cmin + (step * (scale.cmax - scale.cmin)) / 4;
    return [
      isDate ? dateText(value) : String(Number(value.toPrecision(4))),
      { color: [value], size: 8, ...scale },
    ];
  });
  return legendGroup(EVENT_COLUMNS[isDate ? "time_utc" : COLOURINGS[colouring()]][0], entries);
}

export function legendTraces() {
  if (!sizes.length) return [];
  const entries = [...new Set([least, greatest])].map((size) => [
    magnitudeColumn ? size.toFixed(1) : (10 ** size).toExponential(0),
    { size: diameter(size), color: "#7a8494" },
  ]);
  return [...colourLegend(), ...legendGroup(EVENT_COLUMNS[sizeColumn][0], entries)];
}
