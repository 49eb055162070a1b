// Cohorts are a triangle: a row for each cohort, and a column for each window since it began.

// A row's period is how many windows after the cohort's first it is. It is counted from the end of
// that first window, which may have been cut short.
function periodOf(view, row) {
  const [cohort, slot] = [view.cohorts[row.cohort], view.slots[row.slot]];
  if (slot.start === cohort.start) return 0;
  return 1 + Math.round((Date.parse(slot.start) - Date.parse(cohort.end)) / 1000 / (view.size_seconds ?? Infinity));
}

const periodWord = ({ size }) => size.match(/^1 (.+)/)?.[1] ?? "window";

function headerCell(scope, ...children) {
  return Object.assign(element("th", "", ...children), { scope });
}

function showCohorts(scene, series) {
  const { view, measure } = scene;
  const rows = scene.rowsOf(series);
  const cohorts = new Map();
  for (const row of rows) {
    if (!cohorts.has(row.cohort)) cohorts.set(row.cohort, []);
    cohorts.get(row.cohort)[periodOf(view, row)] ??= row;
  }
  // Unless another event starts a cohort, all of it is active at first, and that column says nothing.
  const first = view.latestLabels.among || [...cohorts.values()].some(([own]) => (own?.rate ?? 1) < 0.9999) ? 0 : 1;
  const last = mostOf([...cohorts.values()].map(({ length }) => length - 1));
  const periods = Array.from({ length: Math.max(0, last - first + 1) }, (_, index) => first + index);
  const darkest = mostOf(rows.filter((row) => periodOf(view, row) >= first && !isNoisy(RATE(row))).map(({ rate }) => rate));
  const names = ["Cohort", "Size", ...periods.map((period) => `${capitalised(periodWord(view))} ${period}`)];
  const lines = [...cohorts].sort(([a], [b]) => a - b).map(([index, byPeriod]) => {
    const cohort = view.cohorts[index];
    const size = byPeriod.findLast(Boolean).cohort_size ?? (first ? byPeriod[0]?.estimate : null) ?? null;
    return element(
      "tr",
      "",
      headerCell("row", shortWindowText(cohort), cohort.partial && element("small", "", "partial")),
      element("td", "size", size === null ? "–" : wholeNumber(size)),
      ...periods.map((period) => cohortCell(view, byPeriod[period], measure, darkest)),
    );
  });
  const head = element("thead", "", element("tr", "", ...names.map((name) => headerCell("col", name))));
  byId("triangle").replaceChildren(element("table", "", head, element("tbody", "", ...lines)));
}

function cohortCell(view, row, measure, darkest) {
  if (!row) return element("td", "");
  const [reading, slot] = [measure(row), view.slots[row.slot]];
  const margin = slot.partial ? "partial" : marginText(reading, "");
  const cell = element("td", isNoisy(RATE(row)) ? "noisy" : "shaded", reading.value === null ? "?" : valueText(reading), element("small", "", margin));
  cell.title = `${windowText(slot)}: ${valueText(RATE(row))} (${intervalText(RATE(row))}), about ${wholeNumber(row.estimate)} active`;
  if (!isNoisy(RATE(row))) cell.style.setProperty("--depth", darkest > 0 ? row.rate / darkest : 0);
  return cell;
}
