// The ways to look at the ground: a map, in degrees or metres, and vertical sections.
//
// A view has the `names` of its two columns, the `axes` of the model that it shows, a `place` for a pair of
// those columns' values, an `offset` for a step in metres, and a plotly `layout`.

import { data, extent, stations } from "report/data.js";
import { axis } from "report/plot.js";
import { state } from "report/state.js";

const TITLES = { x: "x (m)", y: "y (m)", z: "depth (m)" };

// An arrow in the plot's corner, turned clockwise from the top by some degrees.
function northArrow(degrees) {
  const angle = (Math.PI * degrees) / 180;
  const corner = { xref: "paper", yref: "paper", x: 0.07, y: 0.97 };
  return {
    ...corner,
    text: "N",
    ax: -28 * Math.sin(angle),
    ay: 28 * Math.cos(angle),
    arrowhead: 2,
    arrowwidth: 1.3,
  };
}

// `axes` is "xy", "xz" or "yz".
export function viewInMetres(axes) {
  const isMap = axes === "xy";
  return {
    axes,
    names: [...axes].map((one) => `${one}_m`),
    subject: isMap ? "map" : `section along ${axes[0]}`,
    place: (first, second) => [first, second],
    offset: (first, second) => [first, second],
    layout: () => ({
      xaxis: axis(TITLES[axes[0]], { nticks: 5 }),
      yaxis: axis(TITLES[axes[1]], { scaleanchor: "x", autorange: isMap ? true : "reversed" }),
      annotations: isMap ? [northArrow(data.north_deg)] : [],
      uirevision: axes,
    }),
  };
}

function viewInDegrees() {
  const [eastward, northward] = data.globe.per_metre;
  const centre = data.globe.longitude;
  return {
    axes: "xy",
    names: ["longitude", "latitude"],
    subject: "map",
    // A network across the antimeridian stays in one piece.
    place: (longitude, latitude) => [longitude + 360 * Math.round((centre - longitude) / 360), latitude],
    offset: (x, y) => [eastward, northward].map(([alongX, alongY]) => alongX * x + alongY * y),
    layout: () => ({
      xaxis: axis("longitude", { ticksuffix: "°", nticks: 5 }),
      yaxis: axis("latitude", {
        ticksuffix: "°",
        scaleanchor: "x",
        scaleratio: Math.hypot(...eastward) / Math.hypot(...northward),
      }),
      annotations: [northArrow(0)],
      uirevision: "degrees",
    }),
  };
}

// The map, or the one section of a 2-D model.
export function mainView() {
  if (data.axes === "xz") return viewInMetres("xz");
  return data.globe && state.axes !== "metres" ? viewInDegrees() : viewInMetres("xy");
}

// The view that spreads the stations best: a section for a well, and else the main one.
export function stationView() {
  if (data.axes === "xz") return mainView();
  const [x, y, z] = ["x_m", "y_m", "z_m"]
    .map((name) => extent(stations[name]))
    .map(([low, high]) => high - low);
  return z > Math.max(x, y) ? viewInMetres(x >= y ? "xz" : "yz") : mainView();
}
