// The chosen event's record section. Each station has a level, from 0 for the nearest.

import { allRows, cell, data, sectionCount, sectionOf, stations } from "report/data.js";
import { byId } from "report/dom.js";
import { axis, draw, plain } from "report/plot.js";
import { choose, chosenRow } from "report/selection.js";
import { state } from "report/state.js";

const PHASES = [
  { name: "P", color: "#1d63c9" },
  { name: "S", color: "#d1342a" },
];
// In levels: the height of an event's own peak at a gain of 1, and where a trace is cut off.
const [HEIGHT, CLIP] = [0.6, 1.2];
// With more stations than this, their labels would overlap, so only some have one.
const MOST_LABELS = 36;

export const componentNumber = () => Math.max(data.components.indexOf(state.component), 0);
export const gain = () => Math.min(Math.max(Number(state.gain) || 1, 1 / 8), 256);

// Residuals are given to about a thirtieth of the shortest period.
const decimals = () => Math.max(Math.round(Math.log10(data.band[1] / 10)) - 1, 0);
const milliseconds = (seconds) => `${seconds < 0 ? "−" : "+"}${Math.abs(1000 * seconds).toFixed(decimals())}`;
const distanceText = (metres) =>
  metres < 1000 ? `${Number(metres.toPrecision(3))} m` : `${(metres / 1000).toFixed(1)} km`;
const nameAt = (section, level) => plain(stations.station[section.stations[level]]);

// All traces as one line with breaks, which plotly draws far faster than a line each.
function traceLines(section) {
  const bytes = Int8Array.from(atob(section.traces[componentNumber()]), (letter) => letter.charCodeAt(0));
  const samples = bytes.length / section.stations.length;
  const [x, y] = [[], []];
  for (const [level, scale] of section.scales[componentNumber()].entries()) {
    if (!scale) continue;
    const height = HEIGHT * gain() * scale;
    for (let sample = 0; sample < samples; sample++) {
      // A byte holds the cube root of the sample's share of the trace's peak.
      const value = height * (bytes[level * samples + sample] / 127) ** 3;
      x.push(section.begin + sample * section.dt);
      y.push(level + Math.min(Math.max(value, -CLIP), CLIP));
    }
    x.push(null);
    y.push(null);
  }
  return {
    x,
    y,
    name: "traces",
    mode: "lines",
    line: { color: "#333", width: 0.7 },
    hoverinfo: "skip",
    showlegend: false,
  };
}

// `points` are {x, y, text}, and may have the `row` of an event that a click chooses.
function marks(name, points, marker) {
  const [x, y, text, customdata] = ["x", "y", "text", "row"].map((key) => points.map((point) => point[key]));
  return { name, x, y, text, customdata, marker, mode: "markers", hoverinfo: "text" };
}

function ownArrivals(section) {
  return section.predicted.flatMap((predicted, phase) => {
    const { name, color } = PHASES[phase] ?? { name: `phase ${phase + 1}`, color: "#555" };
    const due = predicted.map((x, y) => ({ x, y, text: `${nameAt(section, y)}: ${name} predicted` }));
    const tick = marks(`${name} predicted`, due, {
      symbol: "line-ns-open",
      size: 13,
      color,
      line: { width: 2 },
    });
    if (!section.residuals) return [tick];
    const picks = section.residuals[phase].flatMap((residual, y) => {
      if (residual === null) return [];
      return {
        x: predicted[y] + residual,
        y,
        text: `${nameAt(section, y)}: ${name} pick, residual ${milliseconds(residual)} ms`,
      };
    });
    return [tick, marks(`${name} pick`, picks, { symbol: "circle-open", size: 9, color })];
  });
}

function otherArrivals(section) {
  const points = section.neighbours.flatMap(({ row, arrivals }) =>
    arrivals.flatMap((times, phase) =>
      times.map((x, y) => ({
        x,
        y,
        row,
        text: `${PHASES[phase]?.name ?? "arrival"} of event ${cell(row, "event")}`,
      })),
    ),
  );
  const shown = points.filter(({ x }) => x !== null);
  return marks("other events", shown, { symbol: "diamond-tall", size: 8, color: "#2b9a48" });
}

// Names and distances on the left, and the picks' residuals on the right.
function levelAxes(section) {
  const step = Math.ceil(section.stations.length / MOST_LABELS);
  const tickvals = [...section.stations.keys()].filter((level) => level % step === 0);
  const residualsAt = (level) =>
    (section.residuals ?? [])
      .map((residuals, phase) => [residuals[level], PHASES[phase]])
      .filter(([residual]) => residual !== null)
      .map(([residual, { color }]) => `<span style="color:${color}">${milliseconds(residual)}</span>`)
      .join(" ");
  const common = { tickvals, showgrid: false, tickfont: { size: 9 } };
  const names = tickvals.map(
    (level) => `${nameAt(section, level)}  ${distanceText(section.distances[level])}`,
  );
  const levels = { minallowed: -1, maxallowed: section.stations.length };
  const right = { overlaying: "y", matches: "y", side: "right", visible: Boolean(section.residuals) };
  return {
    yaxis: axis("", { ...common, ticktext: names, autorangeoptions: levels }),
    yaxis2: axis("residuals of P and S (ms)", { ...common, ...right, ticktext: tickvals.map(residualsAt) }),
  };
}

// What the page lacks of an event, and how to get it.
function leftOut(row, section) {
  const command = `run: jaxmse report FOLDER --traces-of ${cell(row, "id")}`;
  if (!data.components.length)
    return "This report has no traces. For them, run: jaxmse report FOLDER RECORDING";
  if (!section) {
    const share = `${sectionCount} of the ${allRows.length} events`;
    return `To stay small, the page has the traces of ${share}: the strongest and the least probable. For this one's, ${command}`;
  }
  const missing = section.scales[componentNumber()].flatMap((scale, level) =>
    scale ? [] : stations.station[section.stations[level]],
  );
  const unrecorded = stations.station.length - data.recorded_stations;
  const sentences = [
    [
      missing.length,
      `No data on this component at ${missing.slice(0, 5).join(", ")}${missing.length > 5 ? ` and ${missing.length - 5} more` : ""}.`,
    ],
    [unrecorded, `Stations that the recording lacks: ${unrecorded}.`],
    [
      section.stations.length < data.recorded_stations,
      `${section.stations.length} of ${data.recorded_stations} stations are shown. For all, ${command}`,
    ],
  ];
  return sentences
    .filter(([applies]) => applies)
    .map(([, text]) => text)
    .join(" ");
}

export function drawSection() {
  const row = chosenRow();
  const section = sectionOf(row);
  byId("left-out").textContent = row < 0 ? "" : leftOut(row, section);
  for (const id of ["section", "components", "less-gain", "gain", "more-gain"]) byId(id).hidden = !section;
  if (!section) return;
  const [band, component] = [
    `${data.band.map((edge) => Number(edge.toPrecision(3))).join("–")} Hz`,
    data.components[componentNumber()],
  ];
  byId("gain").textContent = `gain ${gain()}`;
  // An axis is drawn only if a trace uses it.
  const onRight = { x: [null], y: [null], yaxis: "y2", showlegend: false };
  const traces = [traceLines(section), otherArrivals(section), ...ownArrivals(section), onRight];
  const layout = {
    xaxis: axis(`time after the origin (s); traces in ${band}`),
    ...levelAxes(section),
    showlegend: true,
    legend: { orientation: "h", x: 0.5, xanchor: "center", y: 1, yanchor: "bottom", font: { size: 9 } },
    // So the zoom survives another component or gain, and ends with the event.
    uirevision: cell(row, "id"),
  };
  const chooseNeighbour = ({ points: [point] }) =>
    Number.isInteger(point.customdata) && choose(point.customdata);
  draw("section", `traces ${component}, ${band}, gain ${gain()}`, traces, layout, {
    plotly_click: chooseNeighbour,
  });
}
