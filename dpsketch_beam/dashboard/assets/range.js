// The one range of dates, and its controls. An end that is empty is open.

const PRESETS = [[7, "7 days"], [30, "30 days"], [90, "90 days"], [365, "1 year"]];

function extentOf(views) {
  const times = views.flatMap(({ slots, cohorts }) => [...slots, ...cohorts]);
  if (!times.length) return null;
  const first = times.reduce((least, { start }) => (wallTime(start) < least ? wallTime(start) : least), "9999");
  return { first, last: times.reduce((most, { last }) => (last > most ? last : most), "") };
}

// "The last 30 days" end with the latest results, so an old page still shows something.
function chosenRange(extent) {
  if (!state.last || !extent) return { from: state.from, to: state.to };
  return { from: shifted(extent.last, (1 - state.last) * DAY_SECONDS).slice(0, 10), to: "" };
}

// This is how many characters of a wall time tell the view's windows apart.
function precisionOf(view) {
  if (view.inDays) return 10;
  return view.slots.every(({ end }) => end.slice(17, 19) === "00") ? 16 : 19;
}

function showRange(extent, { view, range }) {
  byId("range").hidden = !extent;
  if (!extent) return;
  const days = (wallSeconds(extent.last) - wallSeconds(extent.first)) / DAY_SECONDS;
  const presets = PRESETS.filter(([length]) => length < days).map(([length, words]) => pressable(words, length, state.last === String(length)));
  replaceOptions(byId("presets"), [...presets, pressable("All dates", "all", !range.from && !range.to)]);
  const precision = Math.max(precisionOf(view), range.from.length, range.to.length);
  const ends = { from: [extent.first, "0000-00-00T00:00:00"], to: [extent.last, "0000-00-00T23:59:59"] };
  for (const [end, [open, padding]] of Object.entries(ends)) {
    // An input that is being typed in holds dates on the way to the one that is meant.
    if (document.activeElement === byId(end)) continue;
    const wall = range[end] ? range[end] + padding.slice(range[end].length) : open;
    const type = precision === 10 ? "date" : "datetime-local";
    Object.assign(byId(end), { type, step: precision === 16 ? 60 : 1, max: "9999-12-31T23:59:59".slice(0, precision), value: wall.slice(0, precision) });
  }
}

function listenToRange(currentRange) {
  byId("presets").addEventListener("click", ({ target }) => {
    if (target.value) choose({ from: "", to: "", last: target.value === "all" ? "" : target.value });
  });
  for (const end of ["from", "to"]) {
    byId(end).addEventListener("change", () => choose({ ...currentRange(), [end]: byId(end).value, last: "" }));
  }
}
