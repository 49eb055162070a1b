// Estimates over time. uPlot draws the axes and lines; bands are drawn here, because its own
// cannot be unbounded or one window wide.

const PALETTE = ["#1f5fbf", "#d55e00", "#00916a", "#b0509a", "#a67c00", "#2b9fd1", "#5f3dc4", "#4a5565"];
const AXIS = {
  stroke: "#566273",
  font: "12px system-ui, Arial, sans-serif",
  grid: { stroke: "#edf0f4", width: 1 },
  ticks: { show: false },
};
// For each tick spacing in seconds: the label, and the label where a year, month or day begins.
const TIME_LABELS = [
  [365 * 86400, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * 86400, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [86400, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
];

class TimeChart {
  colours = new Map();
  #plot = null;
  #zoom = null;

  constructor() {
    new ResizeObserver(() => this.#plot?.setSize(chartSize())).observe(byId("chart"));
    byId("reset-zoom").addEventListener("click", () => this.resetZoom());
    byId("chart").addEventListener("dblclick", () => this.resetZoom());
  }

  resetZoom() {
    this.#setZoom(null);
  }

  clear() {
    this.#plot?.destroy();
    this.#plot = null;
  }

  show(view, drawn) {
    this.clear();
    this.#assignColours(drawn);
    const points = withGaps(view.slots);
    const lines = drawn.map((series) => lineOf(series, points, this.colours.get(series.id)));
    const margin = (points.at(-1).at - points[0].at) / 100;
    const whole = [points[0].at - margin, points.at(-1).at + margin];
    const options = {
      ...chartSize(),
      padding: [10, 16, 0, 0],
      pxAlign: false,
      legend: { show: false },
      tzDate: (seconds) => dateInZoneOf(view, seconds),
      cursor: { y: false, drag: { setScale: false }, bind: { dblclick: () => null } },
      scales: {
        x: { range: () => this.#zoom ?? whole },
        y: { range: () => countRange(view, drawn, this.#zoom ?? whole) },
      },
      axes: [
        { ...AXIS, values: TIME_LABELS, space: 64, size: 40 },
        { ...AXIS, size: countAxisWidth },
      ],
      series: [{}, ...lines.map(({ colour }) => ({ stroke: colour, width: 1.75, points: { show: false } }))],
      hooks: {
        drawAxes: [(plot) => lines.forEach((line) => drawUncertainty(plot, points, line))],
        setLegend: [(plot) => showReadout(view, points, lines, plot.cursor.idx)],
        setSelect: [(plot) => this.#zoomToSelection(plot)],
      },
    };
    const estimates = lines.map(({ cells }) => cells.map((rows, index) => (rows && !points[index].partial ? rows[0].estimate : null)));
    this.#plot = new uPlot(options, [points.map(({ at }) => at), ...estimates], byId("chart"));
    showReadout(view, points, lines, null);
  }

  // A key keeps its colour for as long as it is drawn, whatever its rank becomes.
  #assignColours(drawn) {
    const ids = drawn.map((series) => series.id);
    this.colours = new Map([...this.colours].filter(([id]) => ids.includes(id)));
    const free = PALETTE.filter((colour) => ![...this.colours.values()].includes(colour));
    for (const id of ids) if (!this.colours.has(id)) this.colours.set(id, free.shift());
  }

  #zoomToSelection(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 8) this.#setZoom([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
  }

  #setZoom(range) {
    this.#zoom = range;
    byId("reset-zoom").hidden = !range;
    this.#plot?.setData(this.#plot.data);
  }
}

const chartSize = () => ({ width: byId("chart").clientWidth, height: byId("chart").clientHeight });
const countAxisWidth = (plot, labels) => 14 + 7 * Math.max(2, ...(labels ?? []).map((label) => label.length));

// A point with no slot breaks every line where a window is missing for all keys.
function withGaps(slots) {
  return slots.flatMap(({ at, gap_after, partial }, slot) =>
    gap_after ? [{ at, slot }, { at: (at + slots[slot + 1].at) / 2 }] : [{ at, slot, partial }],
  );
}

function lineOf(series, points, colour) {
  const bySlot = [];
  for (const row of series.rows) (bySlot[row.slot] ??= []).push(row);
  return { series, colour, cells: points.map(({ slot }) => bySlot[slot]) };
}

function dateInZoneOf(view, seconds) {
  const slot = view.slots.find(({ at }) => at >= seconds) ?? view.slots.at(-1);
  const offset = (view.at_end ? slot.end : slot.start).match(ISO_TIME)[3];
  const ahead = Date.parse("2000-01-01T00:00Z") - Date.parse(`2000-01-01T00:00${offset.slice(0, 6)}`);
  return uPlot.tzDate(new Date(seconds * 1000 + ahead), "Etc/UTC");
}

function countRange(view, drawn, [from, to]) {
  let [least, most] = [0, 5];
  for (const { slot, estimate, low, high } of drawn.flatMap((series) => series.rows)) {
    if (view.slots[slot].at < from || view.slots[slot].at > to) continue;
    least = Math.min(least, estimate, low ?? 0);
    most = Math.max(most, estimate, high ?? 0);
  }
  return [least * 1.05, most * 1.05];
}

// The unbroken stretches of a line, as lists of [time, row, whether it is partial].
// A partial window is not comparable with its neighbours, so it stands alone.
function stretches(points, cells) {
  const found = [];
  cells.forEach((rows, index) => {
    if (!rows) return;
    const { at, partial } = points[index];
    if (!cells[index - 1] || partial || points[index - 1].partial) found.push([]);
    found.at(-1).push([at, rows[0], partial]);
  });
  return found;
}

function drawUncertainty(plot, points, { colour, cells }) {
  const { ctx, bbox, scales } = plot;
  const x = (at) => plot.valToPos(at, "x", true);
  const y = (value) => plot.valToPos(value, "y", true);
  const top = (row) => y(row.high ?? scales.y.max);
  const bottom = (row) => y(row.low ?? scales.y.min);
  const radius = 3 * uPlot.pxRatio;
  const [bands, dots, outlines] = [new Path2D(), new Path2D(), new Path2D()];
  for (const stretch of stretches(points, cells)) {
    const [firstAt, first, partial] = stretch[0];
    if (stretch.length === 1) {
      bands.rect(x(firstAt) - radius, top(first), 2 * radius, bottom(first) - top(first));
      const marks = partial ? outlines : dots;
      marks.moveTo(x(firstAt) + radius, y(first.estimate));
      marks.arc(x(firstAt), y(first.estimate), radius, 0, 2 * Math.PI);
    } else {
      bands.moveTo(x(firstAt), top(first));
      for (const [at, row] of stretch) bands.lineTo(x(at), top(row));
      for (const [at, row] of stretch.reverse()) bands.lineTo(x(at), bottom(row));
    }
  }
  cells.forEach((rows, index) => {
    for (const { estimate } of rows?.slice(1) ?? []) {
      for (const rise of [radius, -radius]) {
        outlines.moveTo(x(points[index].at) - radius, y(estimate) - rise);
        outlines.lineTo(x(points[index].at) + radius, y(estimate) + rise);
      }
    }
  });
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left - radius, bbox.top, bbox.width + 2 * radius, bbox.height + radius);
  ctx.clip();
  Object.assign(ctx, { fillStyle: colour, strokeStyle: colour, lineWidth: 1.5 * uPlot.pxRatio });
  ctx.fill(dots);
  ctx.stroke(outlines);
  ctx.globalAlpha = 0.2;
  ctx.fill(bands);
  ctx.restore();
}

// The legend, with the values under the pointer or else those of the latest window.
function showReadout(view, points, lines, pointedAt) {
  const latest = points.findIndex(({ slot }) => slot === view.latest);
  const index = pointedAt ?? latest;
  const slot = view.slots[points[index].slot];
  const period = slot ? `${windowText(slot)}${slot.partial ? ", a partial window" : ""}` : "No results here";
  const since = view.compared === null ? "" : `, against ${windowText(view.slots[view.compared])}`;
  setText("readout-window", index === latest ? `Latest: ${period}${since}` : period);
  const items = lines.map(({ series, colour, cells }) => {
    const rows = cells[index];
    const value = rows ? valueNodes(rows[0]) : [element("span", "muted", "not released")];
    if (rows?.length > 1) value.push(element("span", "muted", `1 of ${rows.length}`));
    const change = index === latest && changeOf(view, series);
    return element("li", "", swatch(colour), ...keyNodes(series), ...value, change ? changeNode(change) : "");
  });
  byId("readout").replaceChildren(...items);
}
