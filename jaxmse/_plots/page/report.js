"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const events = data.events;
const count = events.event.length;
const PAGE = 200;
// The 90% point of chi-squared with two degrees of freedom.
const ELLIPSE = 4.605;
const PHASES = [["P", "#1d63c9"], ["S", "#d1342a"]];
const VIEWS = data.axes.length === 3 ? ["xy", "xz", "yz"] : ["xz"];
const OPTIONS = { responsive: true, displaylogo: false, showSendToCloud: false };
const magnitudes = events[data.magnitude];
const state = { rows: [], chosen: null, page: 0, sortBy: "event", falling: false, component: 0 };

const byId = (id) => document.getElementById(id);
const label = (name) => ({ relative_magnitude: "rel. mag.", probability: "prob.", sigma_z_m: "±z_m" })[name] ?? name;
// Plotly reads tags in its labels, and names come from users' files.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function add(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

function layout(x, y, more = {}) {
  const axis = (title, own) => ({ title: { text: title, standoff: 4 }, zeroline: false, automargin: true, ...own });
  return {
    margin: { l: 50, r: 10, t: 24, b: 36 },
    showlegend: false,
    hovermode: "closest",
    ...more,
    xaxis: axis(x, more.xaxis),
    yaxis: axis(y, more.yaxis),
  };
}

function fillTable(table, columns, rows) {
  table.replaceChildren();
  const heading = add(table, "tr");
  const names = Object.keys(columns);
  const headings = names.map((name) => add(heading, "th", label(name)));
  const lines = rows.map((row) => {
    const line = add(table, "tr");
    names.forEach((name) => add(line, "td", columns[name][row] ?? ""));
    return line;
  });
  return { headings, lines };
}

function drawTable() {
  const rows = state.rows.slice(PAGE * state.page, PAGE * (state.page + 1));
  const columns = Object.fromEntries(data.listed.map((name) => [name, events[name]]));
  const { headings, lines } = fillTable(byId("event-table"), columns, rows);
  headings.forEach((heading, column) => {
    const name = data.listed[column];
    heading.append(name === state.sortBy ? (state.falling ? " ▼" : " ▲") : "");
    heading.onclick = () => {
      Object.assign(state, { falling: name === state.sortBy && !state.falling, sortBy: name, page: 0 });
      sortRows();
      drawTable();
    };
  });
  lines.forEach((line, index) => {
    line.className = rows[index] === state.chosen ? "chosen" : "";
    line.onclick = () => choose(rows[index]);
  });
  byId("earlier").disabled = state.page === 0;
  byId("later").disabled = PAGE * (state.page + 1) >= state.rows.length;
}

function sortRows() {
  const values = events[state.sortBy];
  const sign = state.falling ? -1 : 1;
  const order = (a, b) => (a === null) - (b === null) || sign * ((a > b) - (a < b));
  state.rows.sort((first, second) => order(values[first], values[second]));
}

function eventMarks(x, y) {
  const pick = (values) => state.rows.map((row) => values[row]);
  const largest = magnitudes ? magnitudes.reduce((a, b) => Math.max(a, b), -Infinity) : 0;
  const sizes = magnitudes ? pick(magnitudes).map((size) => Math.max(4, 12 + 4 * (size - largest))) : 7;
  return {
    x: pick(x),
    y: pick(y),
    customdata: state.rows,
    text: pick(events.event),
    hovertemplate: "event %{text}<extra></extra>",
    mode: "markers",
    marker: { size: sizes, color: pick(events.time_s), colorscale: "Viridis", cmin: 0, cmax: data.seconds },
  };
}

function stationMarks(view, marker) {
  const [x, y] = [...view].map((axis) => data.stations[`${axis}_m`]);
  return { x, y, text: data.stations.station.map(plain), hoverinfo: "text", mode: "markers", marker };
}

function viewLayout(view) {
  const title = (axis) => (axis === "z" ? "depth (m)" : `${axis} (m)`);
  const yaxis = { scaleanchor: "x", autorange: view[1] === "z" ? "reversed" : true };
  return layout(title(view[0]), title(view[1]), { yaxis, uirevision: view });
}

function drawCatalogue() {
  const leastProbability = Number(byId("least-probability").value);
  const leastMagnitude = byId("least-magnitude").value;
  state.rows = [...Array(count).keys()].filter(
    (row) =>
      (events.probability?.[row] ?? 1) >= leastProbability &&
      (leastMagnitude === "" || magnitudes[row] >= Number(leastMagnitude)),
  );
  state.page = 0;
  sortRows();
  drawTable();
  byId("shown").textContent = `${state.rows.length} of ${count} events shown`;
  for (const view of VIEWS) {
    const stations = stationMarks(view, { symbol: "triangle-down", color: "#7a8494", size: 8 });
    const marks = eventMarks(events[`${view[0]}_m`], events[`${view[1]}_m`]);
    Plotly.react(view, [stations, marks], viewLayout(view), OPTIONS);
  }
  const heights = layout("time (s)", magnitudes ? label(data.magnitude) : "snr", {
    xaxis: { range: [0, data.seconds] },
    yaxis: { type: magnitudes ? "linear" : "log" },
  });
  Plotly.react("timeline", [eventMarks(events.time_s, magnitudes ?? events.snr)], heights, OPTIONS);
}

function ellipse(row, [first, second]) {
  const covariance = (a, b) => events[`cov_${a}${b}_m2`][row];
  const along = Math.sqrt(ELLIPSE * covariance(first, first));
  const slant = (ELLIPSE * covariance(first, second)) / (along || 1);
  const across = Math.sqrt(Math.max(ELLIPSE * covariance(second, second) - slant ** 2, 0));
  const points = Array.from({ length: 48 }, (_, step) => {
    const [cosine, sine] = [Math.cos((Math.PI * step) / 24), Math.sin((Math.PI * step) / 24)];
    const [x, y] = [events[`${first}_m`][row], events[`${second}_m`][row]];
    return `${x + along * cosine},${y + slant * cosine + across * sine}`;
  });
  return { type: "path", path: `M${points.join("L")}Z`, line: { color: "#e8590c", width: 2 } };
}

// The lower hemisphere, equal-area, with compression dark.
function drawMechanism(row) {
  const canvas = byId("mechanism");
  const known = events.strike?.[row] != null;
  canvas.hidden = !known;
  byId("planes").textContent = known
    ? `${events.strike[row]} / ${events.dip[row]} / ${events.rake[row]}, ± ${events.sigma_mechanism_deg[row]}°`
    : "mechanism unknown";
  if (!known) return;
  const [xx, yy, zz, xy, xz, yz] = ["xx", "yy", "zz", "xy", "xz", "yz"].map((term) => events[`m_${term}`][row]);
  const image = new ImageData(canvas.width, canvas.height);
  for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
    const right = (2 * ((pixel % canvas.width) + 0.5)) / canvas.width - 1;
    const up = 1 - (2 * (Math.floor(pixel / canvas.width) + 0.5)) / canvas.height;
    const square = right ** 2 + up ** 2;
    const [x, y, z] = [right * Math.sqrt(2 - square), up * Math.sqrt(2 - square), 1 - square];
    const push = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z);
    image.data.set(push > 0 || square > 0.96 ? [166, 26, 26] : [255, 255, 255], 4 * pixel);
    image.data[4 * pixel + 3] = square < 1 ? 255 : 0;
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function arrivalMarks(section) {
  const levels = section.stations.map((_, level) => level);
  return section.predicted.flatMap((predicted, phase) => {
    const [name, color] = PHASES[phase] ?? [`phase ${phase + 1}`, "#555"];
    const tick = { symbol: "line-ns-open", size: 13, color, line: { width: 2 } };
    const marks = [{ x: predicted, y: levels, name: `${name} predicted`, mode: "markers", marker: tick }];
    if (section.picked) {
      const ring = { symbol: "circle-open", size: 9, color };
      marks.push({ x: section.picked[phase], y: levels, name: `${name} picked`, mode: "markers", marker: ring });
    }
    return marks;
  });
}

function traceLines(section) {
  const bytes = Int8Array.from(atob(section.traces[state.component]), (letter) => letter.charCodeAt(0));
  const samples = bytes.length / section.stations.length;
  return section.stations.map((_, level) => ({
    x0: section.begin,
    dx: section.dt,
    y: Array.from(bytes.subarray(samples * level, samples * (level + 1)), (value) => level + value / 170),
    mode: "lines",
    line: { color: "#333", width: 0.8 },
    hoverinfo: "skip",
    showlegend: false,
  }));
}

function drawSection(row) {
  const section = data.sections[row];
  byId("no-traces").textContent = section ? "" : data.left_out;
  byId("components").hidden = byId("section").hidden = !section;
  if (!section) return;
  const yaxis = {
    tickvals: section.stations.map((_, level) => level),
    ticktext: section.stations.map((station) => plain(data.stations.station[station])),
    tickfont: { size: 10 },
    showgrid: false,
  };
  const legend = { orientation: "h", y: 1.06 };
  const axes = layout("time after the origin (s)", "stations, by distance", { yaxis, legend, showlegend: true });
  Plotly.react("section", [...traceLines(section), ...arrivalMarks(section)], axes, OPTIONS);
}

function choose(row) {
  state.chosen = row;
  state.page = Math.max(Math.floor(state.rows.indexOf(row) / PAGE), 0);
  drawTable();
  const place = [...data.axes].map((axis) => `${axis} ${events[`${axis}_m`][row]} ± ${events[`sigma_${axis}_m`][row]}`);
  byId("event-title").textContent = `Event ${events.event[row]}, ${events.time_utc?.[row] ?? `${events.time_s[row]} s`}`;
  byId("event-facts").textContent = `${place.join(", ")} m. The orange line is its 90% ellipse.`;
  VIEWS.forEach((view) => Plotly.relayout(view, { shapes: [ellipse(row, view)] }));
  drawMechanism(row);
  drawSection(row);
}

function drawStations() {
  fillTable(byId("station-table"), data.stations, [...data.stations.station.keys()]);
  for (const name of ["p_delay_s", "s_delay_s", "gain", "noise"].filter((one) => data.stations[one])) {
    const marker = { color: data.stations[name], size: 13, colorscale: "RdBu", colorbar: { thickness: 10 } };
    const marks = stationMarks(VIEWS[0], { ...marker, cmid: name.endsWith("_s") ? 0 : undefined });
    const axes = { ...viewLayout(VIEWS[0]), title: { text: name, font: { size: 14 } } };
    Plotly.newPlot(add(byId("station-maps"), "div"), [marks], axes, OPTIONS);
  }
  data.station_notes.forEach((note) => add(byId("station-notes"), "li", note));
}

function highlight(button) {
  [...button.parentElement.children].forEach((other) => other.classList.toggle("chosen", other === button));
}

function listen() {
  for (const button of document.querySelectorAll("nav button")) {
    button.onclick = () => {
      highlight(button);
      document.querySelectorAll("main").forEach((page) => (page.hidden = page.id !== button.dataset.page));
      document.querySelectorAll("main:not([hidden]) .js-plotly-plot:not([hidden])").forEach(Plotly.Plots.resize);
    };
  }
  data.components.forEach((name, component) => {
    const button = add(byId("components"), "button", name);
    button.className = component ? "" : "chosen";
    button.onclick = () => {
      highlight(button);
      state.component = component;
      drawSection(state.chosen);
    };
  });
  for (const [id, step] of [["earlier", -1], ["later", 1]]) {
    byId(id).onclick = () => {
      state.page += step;
      drawTable();
    };
  }
  byId("least-probability").onchange = byId("least-magnitude").onchange = drawCatalogue;
  for (const id of [...VIEWS, "timeline"]) {
    byId(id).on("plotly_click", ({ points }) => points[0].customdata !== undefined && choose(points[0].customdata));
  }
  document.onkeydown = (press) => {
    const next = state.rows[state.rows.indexOf(state.chosen) + { ArrowUp: -1, ArrowDown: 1 }[press.key]];
    if (next !== undefined && press.target.tagName !== "INPUT") {
      press.preventDefault();
      choose(next);
    }
  };
}

byId("summary").textContent = data.summary;
byId("magnitude-filter").hidden = !magnitudes;
VIEWS.forEach((view) => (add(byId("views"), "div").id = view));
data.notes.forEach((note) => add(byId("note-list"), "li", note));
fillTable(byId("setting-table"), data.settings, [...data.settings.name.keys()]);
drawCatalogue();
drawStations();
listen();
if (count) choose(events.snr.indexOf(events.snr.reduce((a, b) => Math.max(a, b))));
