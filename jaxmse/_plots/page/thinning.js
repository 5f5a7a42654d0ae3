// Fewer marks where they would hide one another. Plotly draws a thousand quickly, and a month's slowly.

import { extent } from "report/data.js";

// Of `points` ({x, y}), the first in each cell of a grid over them all.
export function firstInEachCell(points, columns, rows) {
  const [left, right] = extent(points.map((point) => point.x));
  const [bottom, top] = extent(points.map((point) => point.y));
  const isTaken = new Uint8Array((columns + 1) * (rows + 1));
  return points.filter(({ x, y }) => {
    const column = Math.floor((columns * (x - left)) / (right - left || 1));
    const row = Math.floor((rows * (y - bottom)) / (top - bottom || 1));
    const isFirst = !isTaken[column * (rows + 1) + row];
    isTaken[column * (rows + 1) + row] = 1;
    return isFirst;
  });
}

// At most `most` of the points, by the finest such grid. So outliers stay, and so do those that come first.
export function thinned(points, most) {
  let kept = points;
  for (let cells = Math.ceil(2 * Math.sqrt(most)); kept.length > most; cells = Math.floor(0.8 * cells)) {
    kept = firstInEachCell(kept, cells, cells);
  }
  return kept;
}

// Those of `points` that lie within a plot's zoom. `numberOf` reads an end of its horizontal range.
export function inZoom(points, plot, numberOf = Number) {
  const within = (axis, read) => {
    if (!axis?.range || axis.autorange) return () => true;
    const [low, high] = extent(axis.range.map(read).map((end) => (axis.type === "log" ? 10 ** end : end)));
    return (value) => value >= low && value <= high;
  };
  const [isAcross, isUp] = [within(plot.layout?.xaxis, numberOf), within(plot.layout?.yaxis, Number)];
  return points.filter(({ x, y }) => isAcross(x) && isUp(y));
}
