// The chosen event's name, place, quality and mechanism.

import { EVENT_COLUMNS } from "report/columns.js";
import { cell, data } from "report/data.js";
import { add, byId } from "report/dom.js";
import { verdictOf } from "report/reviews.js";
import { chosenRow, listedRows } from "report/selection.js";
import { state } from "report/state.js";
import { isDated, utcOf } from "report/times.js";

// Each fact's column, with the words before and after its value.
const FACTS = [
  ["mw", "Mw", ""],
  ["ml", "ML", ""],
  ["relative_magnitude", "relative magnitude", ""],
  ["probability", "probability", ""],
  ["gap_deg", "gap", "°"],
  ["rms_s", "rms", " s"],
  ["stations", "stations", ""],
  ["snr", "snr", ""],
  ["status", "status", ""],
];

function placeOf(row) {
  const along = (axis, name) => `${name} ${cell(row, `${axis}_m`)} ± ${cell(row, `sigma_${axis}_m`)} m`;
  const [latitude, longitude] = [cell(row, "latitude"), cell(row, "longitude")];
  if (latitude === null)
    return [...data.axes].map((axis) => along(axis, axis === "z" ? "depth" : axis)).join(", ");
  const degrees = (value, signs) => `${Math.abs(value).toFixed(4)}° ${signs[Number(value < 0)]}`;
  return `${degrees(latitude, "NS")}, ${degrees(longitude, "EW")}, ${along("z", "depth")}`;
}

function cautionsOf(row) {
  const cautions = [
    [cell(row, "edge"), "on the region's edge"],
    [cell(row, "ambiguity") === "mirror", "a mirror image fits as well"],
    [cell(row, "ambiguity") === "ring", "anywhere on a ring"],
    [cell(row, "mw_lower_bound"), "magnitude may be far too low"],
    [!listedRows().includes(row), "outside the filters"],
  ];
  return cautions.filter(([holds]) => holds).map(([, text]) => text);
}

// The lower hemisphere, equal-area, with compression dark and the map's y at the top.
function drawMechanism(row) {
  const canvas = byId("mechanism");
  const [strike, dip, rake, sigma] = ["strike", "dip", "rake", "sigma_mechanism_deg"].map((name) =>
    cell(row, name),
  );
  canvas.parentElement.hidden = strike === null;
  if (strike === null) return;
  byId("planes").textContent = `${strike}/${dip}/${rake} ± ${sigma}°`;
  byId("planes").title = "Strike, dip and rake";
  const [xx, yy, zz, xy, xz, yz] = ["xx", "yy", "zz", "xy", "xz", "yz"].map((term) => cell(row, `m_${term}`));
  const image = new ImageData(canvas.width, canvas.height);
  for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
    const right = (2 * ((pixel % canvas.width) + 0.5)) / canvas.width - 1;
    const up = 1 - (2 * (Math.floor(pixel / canvas.width) + 0.5)) / canvas.height;
    const square = right ** 2 + up ** 2;
    const [x, y, z] = [right * Math.sqrt(2 - square), up * Math.sqrt(2 - square), 1 - square];
    const push = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z);
    image.data.set(push > 0 || square > 0.94 ? [166, 26, 26] : [255, 255, 255], 4 * pixel);
    image.data[4 * pixel + 3] = square < 1 ? 255 : 0;
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

export function drawEvent() {
  const row = chosenRow();
  byId("event-facts").replaceChildren();
  byId("event-controls").hidden =
    byId("event-place").hidden =
    byId("mechanism").parentElement.hidden =
      row < 0;
  if (row < 0) {
    byId("event-title").textContent = state.event
      ? `This report has no event ${state.event}`
      : "No event was found";
    return;
  }
  const time = isDated ? `${utcOf(cell(row, "time_s"))} UTC` : `${cell(row, "time_s")} s`;
  byId("event-title").textContent = `Event ${cell(row, "event")}, ${time}`;
  byId("event-place").textContent = `${cell(row, "id")}\n${placeOf(row)}`;
  for (const [name, before, after] of FACTS.filter(([one]) => cell(row, one) !== null)) {
    const fact = add(byId("event-facts"), "span", `${before} `, { title: EVENT_COLUMNS[name][1] });
    add(fact, "b", `${cell(row, name)}${after}`);
    byId("event-facts").append(" ");
  }
  add(byId("event-facts"), "mark", cautionsOf(row).join("; "));
  for (const button of document.querySelectorAll("[data-verdict]")) {
    button.setAttribute("aria-pressed", verdictOf(row) !== "" && button.dataset.verdict === verdictOf(row));
  }
  drawMechanism(row);
}
