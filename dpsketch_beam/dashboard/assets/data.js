// Unpacks the columns of a view.

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes.buffer;
}

function unpackColumn({ values, codes, width, rows }) {
  const distinct = new Float64Array(bytesOf(values));
  const indexes = new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[width](bytesOf(codes));
  return new Float64Array(rows).map((_, row) => distinct[indexes[row] ?? 0]);
}

function unpack(view) {
  const columns = Object.fromEntries(Object.entries(view.rows).map(([name, packed]) => [name, unpackColumn(packed)]));
  const [labels] = view.labels;
  Object.assign(view, labels, { title: view.title, sampled: view.labels.some((each) => each.sampled) });
  view.metric = { name: labels.metric, order: labels.metric_order, report: labels.title, kind: labels.count, every: labels.every };
  view.latest = Math.max(0, view.slots.findLastIndex((slot) => !slot.partial));
  view.compared = view.slots[view.latest]?.compared ?? null;
  for (const series of view.series) series.rows = [];
  columns.series.forEach((index, row) => {
    const [slot, estimate, low, high, release] = ["slot", "estimate", "low", "high", "release"].map((name) => (Number.isFinite(columns[name]?.[row]) ? columns[name][row] : null));
    view.series[index].rows.push({ series: view.series[index], slot, estimate, low, high, release });
  });
}
