// A lifecycle is stacked bars. The active stand above the axis, and the churned hang below it.

const STACKED_PARTS = ["retained", "resurrected", "new"];
const WIDEST_BAR_PIXELS = 56;

function showLifecycle(scene, series) {
  const points = pointsOf(scene);
  const bySlot = [];
  for (const { slot, part, estimate } of scene.rowsOf(series)) (bySlot[slot] ??= {})[PARTS[part]] ??= estimate;
  const blocks = points.flatMap((point) => {
    const counts = bySlot[point.slot] ?? {};
    let top = 0;
    const active = STACKED_PARTS.map((part) => ({ point, part, from: top, to: (top += counts[part] ?? 0) }));
    return [...active, { point, part: "churned", from: 0, to: -(counts.churned ?? 0) }];
  });
  const ends = blocks.map(({ to }) => to);
  const rows = rowsOf(scene.view, series);
  showChart(scene, points, {
    lines: [{ colour: "muted", values: points.map(() => null) }],
    yRange: [1.1 * leastOf(ends), 1.05 * Math.max(5, mostOf(ends))],
    yLabel: (tick) => tickFormat.format(Math.abs(tick)),
    margin: 0.6 * stepOf(scene),
    paint: (drawing) => drawBlocks(drawing, blocks, stepOf(scene)),
    readout: (...slots) => PARTS.map((part, index) => readoutItem(scene, [swatch(part), element("span", "", capitalised(part))], rows.filter((row) => row.part === index), ...slots)),
  });
}

function drawBlocks(drawing, blocks, step) {
  const { ctx, bbox } = drawing;
  const x = (at) => drawing.valToPos(at, "x", true);
  const y = (value) => drawing.valToPos(value, "y", true);
  const width = Math.max(1, Math.min(0.72 * (x(step) - x(0)), WIDEST_BAR_PIXELS * uPlot.pxRatio));
  const colours = Object.fromEntries(PARTS.map((part) => [part, themeColour(part)]));
  ctx.save();
  for (const { point, part, from, to } of blocks) {
    Object.assign(ctx, { fillStyle: colours[part], globalAlpha: point.partial ? 0.4 : 1 });
    ctx.fillRect(x(point.x) - width / 2, y(to), width, y(from) - y(to));
  }
  Object.assign(ctx, { fillStyle: themeColour("ink"), globalAlpha: 1 });
  ctx.fillRect(bbox.left, y(0) - uPlot.pxRatio / 2, bbox.width, uPlot.pxRatio);
  ctx.restore();
}
