// A scene is what the reader's choices leave of a view. The chart, the captions, the table and the
// download are all made from it, so they cannot disagree.

const isBackward = ({ from, to }) => from.slice(0, to.length) > to;
const holds = (range, { first, last }) => !isBackward(range) && last >= range.from && first.slice(0, range.to.length) <= range.to;

function sceneOf(view, range) {
  // Cohorts are picked by when they began, and keep all of their later windows.
  const [unit, times] = view.kind === "cohorts" ? ["cohort", view.cohorts] : ["slot", view.slots];
  const isHeld = times.length ? times.map((time) => holds(range, time)) : [true];
  const held = isHeld.flatMap((is, index) => (is ? [index] : []));
  const whole = held.filter((index) => !times[index]?.partial);
  const ticks = new Set(view.hasKeys ? state.keys : []);
  return {
    view,
    range,
    unit,
    times,
    isHeld,
    held,
    latest: (whole.length ? whole : held).at(-1),
    ticked: view.series.filter(({ id }) => ticks.has(id)),
    rowsOf: (series) => rowsOf(view, series).filter((row) => isHeld[row[unit]]),
  };
}

// Large keys come first. A large ratio is often just a noisy one, so ratios go by their precision.
function weightOf({ view, unit }, series, isWanted) {
  const { columns } = view;
  let most = -Infinity;
  for (let row = series.firstRow; row < series.endRow; row++) {
    if (!isWanted(columns[unit][row])) continue;
    const weight = view.kind === "ratio" ? columns.low?.[row] - columns.high?.[row] : columns.estimate[row];
    most = Math.max(most, Number.isNaN(weight) ? -Number.MAX_VALUE : weight);
  }
  return most > -Infinity && series.rollup === "total" ? Infinity : most;
}

function withKeys(scene) {
  const { view, ticked, isHeld } = scene;
  for (const series of view.series) series.weight = weightOf(scene, series, (index) => isHeld[index]);
  const ranked = [...view.series].sort((a, b) => b.weight - a.weight || 0);
  const sought = view.hasKeys ? state.find.trim().toLowerCase() : "";
  const ticks = new Set(ticked);
  const listed = ranked.filter((series) => ticks.has(series) || series.searchText.includes(sought));
  const chosen = ticks.size ? listed.filter((series) => ticks.has(series)) : listed;
  const showsRates = view.hasRates && (state.show === "rate" || (state.show !== "count" && view.alwaysHasRates));
  const measure = view.kind === "ratio" ? RATIO : showsRates ? RATE : COUNT;
  const present = chosen.filter(({ weight }) => weight > -Infinity);
  return { ...scene, listed, chosen, present, measure };
}

// A lifecycle and a triangle have room for one key: the one ticked last, or else the largest.
function soleKey({ present }) {
  return state.keys.map((id) => present.find((series) => series.id === id)).findLast(Boolean) ?? present[0];
}

// One key whose share is mostly noise would flatten all the others, so it waits for a tick.
function keysForLines({ present, ticked, measure, rowsOf }) {
  const largest = present.slice(0, PALETTE.length);
  const isReadable = (series) => {
    const readings = rowsOf(series).filter((row) => measure !== RATE || hasRate(row)).map(measure);
    return 2 * readings.filter(isNoisy).length <= readings.length;
  };
  const readable = largest.filter(isReadable);
  return ticked.length || !readable.length ? largest : readable;
}
