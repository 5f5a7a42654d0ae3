// What all plots share: their style, and a toolbar whose buttons all work offline.

import { cell } from "report/data.js";
import { byId } from "report/dom.js";
import { chosenRow } from "report/selection.js";

export const CHOSEN_COLOUR = "#e8590c";
const PICTURE = { width: 1000, height: 700, scale: 2, format: "png" };

// Plotly reads tags in its labels, and names come from users' files.
export const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

export function axis(title, more = {}) {
  const style = {
    zeroline: false,
    automargin: true,
    exponentformat: "none",
    tickangle: 0,
    gridcolor: "#e9ecf0",
  };
  return { title: { text: title, standoff: 3, font: { size: 10 } }, ...style, ...more };
}

// Save a plot as it is zoomed. The file's name and the picture's title say which event is chosen.
function savePicture(plot) {
  const id = plot.id === "station-map" || chosenRow() < 0 ? null : cell(chosenRow(), "id");
  const { subject } = plot.layout.meta;
  const title = { text: plain(id ? `Event ${id}: ${subject}` : subject), font: { size: 15 } };
  const layout = {
    ...structuredClone(plot.layout),
    title,
    font: { size: 13 },
    margin: { l: 70, r: 30, t: 70, b: 60 },
  };
  const filename = `${id ?? "jaxmse"}-${subject.split(",")[0].replace(/\W+/g, "-")}`;
  Plotly.downloadImage({ data: plot.data, layout }, { ...PICTURE, filename });
}

// The buttons are listed, so that a later plotly cannot add one, as it did to upload charts.
const OPTIONS = {
  displaylogo: false,
  showSendToCloud: false,
  showTips: false,
  doubleClick: "autosize",
  modeBarButtons: [
    [{ name: "save", title: "Save a picture", icon: Plotly.Icons.camera, click: savePicture }],
    ["zoom2d", "pan2d", "autoScale2d"],
  ],
};

const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const { clientWidth: width, clientHeight: height, layout } = target;
    if (width && height && (width !== layout.width || height !== layout.height)) {
      Plotly.relayout(target, { width, height });
    }
  }
});

// Draw or redraw a plot. Its `subject` titles a saved picture. Its zoom lasts while `layout.uirevision` does.
// `listeners` are plotly's events by name, and are taken at the first drawing.
export function draw(id, subject, traces, layout, listeners = {}) {
  const plot = byId(id);
  const isNew = !plot.data;
  const style = {
    width: plot.clientWidth,
    height: plot.clientHeight,
    // The toolbar stands in the right margin, where it hides no mark.
    margin: { l: 40, r: 30, t: 6, b: 28 },
    modebar: { orientation: "v" },
    font: { size: 10, family: "system-ui, sans-serif" },
    separators: ".",
    showlegend: false,
    hovermode: "closest",
    uirevision: id,
    meta: { subject },
  };
  Plotly.react(plot, traces, { ...style, ...layout }, OPTIONS);
  if (!isNew) return;
  resizing.observe(plot);
  for (const [name, listener] of Object.entries(listeners)) plot.on(name, listener);
}
