// A line for each key. Bands are drawn here, because uPlot's cannot be unbounded or one window wide.

const PALETTE = Array.from({ length: 8 }, (_, index) => `series-${index}`);
let keyColours = new Map();

// A key keeps its colour for as long as it is drawn, whatever its rank becomes.
function assignColours(drawn) {
  const ids = drawn.map(({ id }) => id);
  keyColours = new Map([...keyColours].filter(([id]) => ids.includes(id)));
  const free = PALETTE.filter((colour) => ![...keyColours.values()].includes(colour));
  for (const id of ids) if (!keyColours.has(id)) keyColours.set(id, free.shift());
}

function showLines(scene, drawn) {
  const { view, measure } = scene;
  assignColours(drawn);
  const points = pointsOf(scene);
  const lines = drawn.map((series) => {
    const bySlot = [];
    for (const row of scene.rowsOf(series)) if (measure(row).value !== null) (bySlot[row.slot] ??= []).push(measure(row));
    const cells = points.map(({ slot }) => bySlot[slot]);
    const values = cells.map((readings, index) => (readings && !points[index].partial ? readings[0].value : null));
    return { series, cells, values, colour: keyColours.get(series.id) };
  });
  const readings = lines.flatMap(({ cells }) => cells.flat()).filter(Boolean);
  showChart(scene, points, {
    // The largest key is drawn last, on top of the others.
    lines: lines.toReversed(),
    yRange: measure === COUNT ? countRange(readings) : shareRange(readings, measure === RATE ? 1 : Infinity),
    yLabel: (tick) => (measure === COUNT ? tickFormat.format(tick) : `${tickFormat.format(100 * tick)}%`),
    margin: (points.at(-1).x - points[0].x) / 100 || 1,
    paint: (drawing) => lines.forEach((line) => drawUncertainty(drawing, points, line)),
    readout: (...slots) => lines.map(({ series, colour }) => readoutItem(scene, [swatch(colour), ...(view.hasKeys ? keyNodes(series) : [])], rowsOf(view, series), ...slots)),
  });
}

const leastOf = (values) => values.reduce((least, value) => Math.min(least, value), Infinity);
const mostOf = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);

function countRange(readings) {
  const ends = readings.flatMap(({ value, low, high }) => [value, low ?? 0, high ?? 0]);
  return [1.05 * Math.min(0, leastOf(ends)), 1.05 * Math.max(5, mostOf(ends))];
}

// A share moves by a few points, which an axis from 0 would hide. One wild interval is cut off.
function shareRange(readings, limit) {
  if (!readings.length) return [0, 1];
  const highest = mostOf(readings.map(({ value }) => value));
  const least = leastOf(readings.map(({ value, low }) => Math.min(value, low ?? 0)));
  const most = Math.min(mostOf(readings.map(({ value, high }) => high ?? value)), 2 * highest || 1);
  const room = (most - least) / 5 || 0.01;
  return [Math.max(Math.min(0, least), least - room), Math.max(highest, Math.min(limit, most + room))];
}

// This finds the unbroken stretches of a line, as lists of [time, reading, whether it is partial].
// A partial window is not comparable with its neighbours, so it stands alone.
function stretches(points, cells) {
  const found = [];
  cells.forEach((readings, index) => {
    if (!readings) return;
    const { x, partial } = points[index];
    if (!cells[index - 1] || partial || points[index - 1].partial) found.push([]);
    found.at(-1).push([x, readings[0], partial]);
  });
  return found;
}

function drawUncertainty(drawing, points, { colour, cells }) {
  const { ctx, bbox, scales } = drawing;
  const x = (at) => drawing.valToPos(at, "x", true);
  const y = (value) => drawing.valToPos(value, "y", true);
  const top = ({ high }) => y(high ?? scales.y.max);
  const bottom = ({ low }) => y(low ?? scales.y.min);
  const radius = 3 * uPlot.pxRatio;
  const [bands, dots, outlines] = [new Path2D(), new Path2D(), new Path2D()];
  for (const stretch of stretches(points, cells)) {
    const [firstAt, first, partial] = stretch[0];
    if (stretch.length === 1) {
      bands.rect(x(firstAt) - radius, top(first), 2 * radius, bottom(first) - top(first));
      const marks = partial ? outlines : dots;
      marks.moveTo(x(firstAt) + radius, y(first.value));
      marks.arc(x(firstAt), y(first.value), radius, 0, 2 * Math.PI);
    } else {
      bands.moveTo(x(firstAt), top(first));
      for (const [at, reading] of stretch) bands.lineTo(x(at), top(reading));
      for (const [at, reading] of stretch.reverse()) bands.lineTo(x(at), bottom(reading));
    }
  }
  cells.forEach((readings, index) => {
    for (const { value } of readings?.slice(1) ?? []) {
      for (const rise of [radius, -radius]) {
        outlines.moveTo(x(points[index].x) - radius, y(value) - rise);
        outlines.lineTo(x(points[index].x) + radius, y(value) + rise);
      }
    }
  });
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left - radius, bbox.top, bbox.width + 2 * radius, bbox.height + radius);
  ctx.clip();
  Object.assign(ctx, { fillStyle: themeColour(colour), strokeStyle: themeColour(colour), lineWidth: 1.5 * uPlot.pxRatio });
  ctx.fill(dots);
  ctx.stroke(outlines);
  ctx.globalAlpha = 0.18;
  ctx.fill(bands);
  ctx.restore();
}
