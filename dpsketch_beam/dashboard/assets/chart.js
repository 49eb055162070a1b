// The time axis that lines and stacked bars share. uPlot draws the axes and follows the pointer.

// For each tick spacing in seconds, these are the label and the label where a year or a day begins.
const TIME_LABELS = [
  [365 * 86400, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * 86400, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [86400, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
];
const tickFormat = new Intl.NumberFormat("en-US", { maximumFractionDigits: 4 });

let plot = null;

function listenToChart() {
  new ResizeObserver(() => plot?.setSize(chartSize())).observe(byId("chart"));
  byId("chart").addEventListener("dblclick", () => choose({ from: "", to: "", last: "" }));
}

const chartSize = () => ({ width: byId("chart").clientWidth, height: byId("chart").clientHeight });

function clearChart() {
  plot?.destroy();
  plot = null;
}

// A point with no slot breaks every line where a window is missing for all keys.
function pointsOf({ view, held }) {
  return held.flatMap((slot, index) => {
    const { x, gap_after, partial } = view.slots[slot];
    const next = view.slots[held[index + 1]];
    return gap_after && next ? [{ x, slot }, { x: (x + next.x) / 2 }] : [{ x, slot, partial }];
  });
}

// This is the usual time from one window to the next.
function stepOf({ view }) {
  const steps = view.slots.slice(1).map(({ x }, index) => x - view.slots[index].x).sort((a, b) => a - b);
  return steps[Math.floor((steps.length - 1) / 2)] || view.size_seconds || DAY_SECONDS;
}

// `lines` are {colour, values}. `paint` draws under them, and `readout` lists the values at a point.
function showChart(scene, points, { lines, yRange, yLabel, margin, paint, readout }) {
  const xRange = [points[0].x - margin, points.at(-1).x + margin];
  const axis = { stroke: themeColour("muted"), font: "12px system-ui, Arial, sans-serif", grid: { stroke: themeColour("grid"), width: 1 }, ticks: { show: false } };
  // Ticks are never closer than windows are, so monthly results are labelled with months.
  const tickSpace = (_plot, _axis, from, to, width) => Math.max(56, (0.85 * width * Math.min(stepOf(scene), (to - from) / 2)) / (to - from));
  const options = {
    ...chartSize(),
    padding: [10, 16, 0, 0],
    pxAlign: false,
    legend: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * wallSeconds(wallTimeAt(scene.view, seconds))), "Etc/UTC"),
    cursor: { y: false, drag: { setScale: false }, bind: { dblclick: () => null } },
    scales: { x: { range: () => xRange }, y: { range: () => yRange } },
    axes: [
      { ...axis, values: TIME_LABELS, space: tickSpace, size: 40, grid: { show: false } },
      { ...axis, space: 44, values: (_plot, ticks) => ticks.map(yLabel), size: (_plot, labels) => 18 + 7 * Math.max(2, ...(labels ?? []).map(({ length }) => length)) },
    ],
    series: [{}, ...lines.map(({ colour }) => ({ stroke: themeColour(colour), width: 2, points: { show: false } }))],
    hooks: {
      drawAxes: [paint],
      setLegend: [({ cursor }) => showReadout(scene, points, cursor.idx, readout)],
      setSelect: [(drawn) => zoomToSelection(scene, drawn)],
    },
  };
  plot = new uPlot(options, [points.map(({ x }) => x), ...lines.map(({ values }) => values)], byId("chart"));
  showReadout(scene, points, null, readout);
}

function wallTimeAt(view, seconds) {
  const slot = view.slots.find(({ x }) => x >= seconds) ?? view.slots.at(-1);
  return shifted(wallTime(view.at_end ? slot.end : slot.start), seconds - slot.at);
}

function zoomToSelection({ view }, drawn) {
  const { left, width } = drawn.select;
  drawn.setSelect({ width: 0, height: 0 }, false);
  if (width <= 8) return;
  const ends = [left, left + width].map((position) => drawn.posToVal(position, "x"));
  const inside = view.slots.filter(({ x }) => ends[0] <= x && x <= ends[1]);
  const walls = inside.length ? [inside[0].first, inside.at(-1).last] : ends.map((seconds) => wallTimeAt(view, seconds));
  const [from, to] = walls.map((wall) => wall.slice(0, precisionOf(view)));
  // The chart is replaced only after uPlot has finished with the drag.
  setTimeout(() => choose({ from, to, last: "" }));
}

// The legend gives the values under the pointer, or else those of the latest window.
function showReadout({ view, latest }, points, pointedAt, readout) {
  const index = pointedAt ?? points.findIndex(({ slot }) => slot === latest);
  const slot = view.slots[points[index].slot];
  const period = slot ? `${windowText(slot)}${slot.partial ? ", a partial window" : ""}` : "No results here";
  const before = view.slots[slot?.compared];
  setContent("readout-window", period, before && muted(` against ${windowText(before)}`));
  byId("readout").replaceChildren(...readout(points[index].slot, slot?.compared));
}

// `rows` are all of one line's rows, in or out of the range, since a change may look back past it.
function readoutItem({ view, measure }, name, rows, slot, compared) {
  const values = rows.filter((row) => row.slot === slot && (measure !== RATE || hasRate(row)));
  const value = values.length ? valueNodes(measure(values[0])) : [muted("not released")];
  const change = changeNode(view, rows.find((row) => row.slot === compared), values[0], measure);
  return element("li", "", ...name, ...value, values.length > 1 && muted(`1 of ${values.length}`), change);
}
