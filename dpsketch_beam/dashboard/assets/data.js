// Unpacks the views that Python made. Rows stay in columns until something asks for a key's rows.

const PARTS = ["new", "retained", "resurrected", "churned"];
const FIGURES = ["estimate", "low", "high", "rate", "rate_low", "rate_high", "cohort_size", "unclamped", "release"];

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes.buffer;
}

function unpackColumn({ values, codes, width, rows }) {
  const distinct = new Float64Array(bytesOf(values));
  const indexes = new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[width](bytesOf(codes));
  const column = new Float64Array(rows).fill(distinct[0]);
  for (let row = 0; row < indexes.length; row++) column[row] = distinct[indexes[row]];
  return column;
}

function prepareViews(views) {
  for (const view of views) {
    view.columns = Object.fromEntries(Object.entries(view.rows).map(([name, packed]) => [name, unpackColumn(packed)]));
    view.rows = null;
    [view.latestLabels] = view.labels;
    view.kind = view.latestLabels.count || (view.latestLabels.running ? "total" : "active");
    view.hasKeys = view.series.length > 1 || !(hasNoKey(view.series[0]) || view.series[0].by === "{}");
    view.hasRates = Boolean(view.columns.rate_high);
    view.alwaysHasRates = view.hasRates && !view.columns.rate_high.some(Number.isNaN);
    prepareSlots(view);
    prepareSeries(view);
    // The id goes in the address, so it is the plain title wherever that is enough.
    const namesakes = views.filter(({ title }) => title === view.title);
    view.id = namesakes[0] === view ? view.title : `${view.title} (${namesakes.indexOf(view) + 1})`;
  }
  return views;
}

// A range of dates holds a slot if it holds any wall time from the slot's `first` to its `last`.
function prepareSlots(view) {
  view.inDays = view.slots.every(isWholeDays);
  for (const slot of view.slots) {
    slot.last = shifted(wallTime(slot.end), -1);
    slot.first = view.at_end ? slot.last : wallTime(slot.start);
    slot.x = view.at_end && view.inDays ? slot.at - DAY_SECONDS : slot.at;
  }
  const startingAt = new Map(view.slots.map((slot) => [slot.start, slot]));
  view.cohorts = view.cohorts.map((start) => {
    // A report that keeps only its recent rows may have lost a cohort's first window.
    const assumedEnd = shifted(wallTime(start), view.size_seconds ?? DAY_SECONDS);
    const months = Number(view.size.match(/^(\d+) month/)?.[1]);
    const end = months ? wallAt(Date.UTC(start.slice(0, 4), start.slice(5, 7) - 1 + months) / 1000) : assumedEnd;
    return startingAt.get(start) ?? { start, end: end + start.slice(19), first: wallTime(start), last: shifted(end, -1) };
  });
}

const alphabetical = new Intl.Collator("en", { numeric: true }).compare;

function prepareSeries(view) {
  let row = 0;
  view.series.forEach((series, index) => {
    series.hasNamesake = [-1, 1].some((step) => view.series[index + step]?.name === series.name);
    series.id = series.is_text && !series.hasNamesake ? series.name : JSON.stringify([series.name, series.is_text, series.by]);
    series.searchText = keyLabel(series).toLowerCase();
    series.firstRow = row;
    while (view.columns.series[row] === index) row++;
    series.endRow = row;
  });
}

function rowsOf(view, series) {
  const { columns } = view;
  series.rows ??= Array.from({ length: series.endRow - series.firstRow }, (_, offset) => {
    const at = series.firstRow + offset;
    const row = { series, slot: columns.slot[at], cohort: columns.cohort[at], part: columns.part[at], labels: view.labels[columns.labels[at]] };
    for (const name of FIGURES) row[name] = Number.isFinite(columns[name]?.[at]) ? columns[name][at] : null;
    return row;
  });
  return series.rows;
}
