// A tile for each view, with its latest value in the range and how that changed. Tiles pick the view.

const MOST_TILES_ACROSS = 6;
const SPARKLINE_POINTS = 60;

// Only the name of a report shows that rows belong together. A title does not.
const reportOf = ({ latestLabels }) => JSON.stringify([latestLabels.report, !latestLabels.report && latestLabels.title]);

function showTiles(views, range, current, year) {
  const reports = [...new Set(views.map(reportOf))].map((report) => views.filter((view) => reportOf(view) === report));
  const groups = reports.map((own) => {
    const { title, report } = own[0].latestLabels;
    const origin = report ? muted("report ", userText(report)) : title ? muted("rows that name no report") : "Other results";
    const legend = reports.length > 1 ? element("legend", "", title && userText(title), " ", origin) : element("legend", "unseen", "Metric");
    const tiles = own.map((view) => {
      const radio = inputNode({ type: "radio", name: "view", value: view.id, checked: view === current });
      return element("label", "tile", radio, userText(tileName(view, own), "tile-name"), ...tileContent(sceneOf(view, range), year));
    });
    const grid = element("div", "tiles", ...tiles);
    // Rows of equal length leave no tile alone on the last one.
    grid.style.setProperty("--across", Math.max(3, Math.ceil(own.length / Math.ceil(own.length / MOST_TILES_ACROSS))));
    return element("fieldset", "", legend, grid);
  });
  replaceOptions(byId("views"), groups);
}

function tileName(view, views) {
  const namesakes = views.filter(({ title }) => title === view.title);
  const details = [({ every }) => every && `every ${every}`, ({ epsilon }) => `epsilon ${epsilon}`, ({ delta }) => `delta ${delta}`, ({ unit }) => unit, ({ where }) => where];
  const differing = details.filter((detail) => namesakes.some((other) => detail(other.latestLabels) !== detail(view.latestLabels)));
  const words = [view.title, ...differing.map((detail) => detail(view.latestLabels))];
  if (namesakes.length > 1 && !differing.length) words.push(`set ${namesakes.indexOf(view) + 1}`);
  return words.filter(Boolean).join(", ");
}

// Keys can share ids, so they are never added up. With no total, the largest key stands in.
function headlineKey(scene, candidates) {
  const isWanted = (index) => (scene.unit === "cohort" ? scene.isHeld[index] : index === scene.latest);
  const weights = candidates.map((series) => weightOf(scene, series, isWanted));
  return candidates[weights.indexOf(mostOf(weights))];
}

// A lifecycle leads with its new ids, and cohorts with those who came back in the next window.
function headlineRows({ view }, series) {
  const rows = rowsOf(view, series);
  if (view.kind === "cohorts") return rows.filter((row) => periodOf(view, row) === 1 && !view.slots[row.slot].partial);
  return rows.filter(({ part }) => part === 0);
}

// A small cohort says little, so the tile looks back for one that is large enough.
const latestReadable = (rows) => rows.findLast((row) => !isNoisy(RATE(row))) ?? rows.at(-1);

function tileContent(scene, year) {
  const { view, unit, times, isHeld } = scene;
  if (!scene.held.length) return [muted("No results in these dates")];
  const candidates = scene.ticked.length ? scene.ticked : view.series;
  const series = headlineKey(scene, candidates);
  const rows = headlineRows(scene, series);
  const isCohorts = unit === "cohort";
  const row = isCohorts ? latestReadable(rows.filter(({ cohort }) => isHeld[cohort])) : rows.find(({ slot }) => slot === scene.latest);
  const whose = view.hasKeys && series.rollup !== "total" && element("span", "whose", keyNode(series), candidates.length > 1 && muted(`, ${view.kind === "ratio" ? "surest" : "largest"} of ${wholeNumber(candidates.length)}`));
  const dated = (index) => shortWindowText(times[index], year, view.at_end);
  if (!row) return [whose, muted(isCohorts ? "No cohort has had a second window yet" : `Not released for ${dated(scene.latest)}`)];
  const measure = view.kind === "ratio" ? RATIO : hasRate(row) ? RATE : COUNT;
  const reading = measure(row);
  const before = rows.findLast((other) => (isCohorts ? other.cohort < row.cohort : other.slot === times[row.slot]?.compared));
  const change = changeNode(view, before, row, measure);
  const when = times.length && `${view.at_end ? "to\u00a0" : ""}${dated(row[unit])}${times[row[unit]].partial ? ", partial" : ""}`;
  return [
    element("span", "tile-value", element("b", reading.value === null ? "unknown" : "", valueText(reading)), " ", muted(marginText(reading), view.kind === "lifecycle" && " new")),
    whose,
    muted(tileDetail(view, reading)),
    change,
    muted(when, change && ` vs\u00a0${dated(before[unit])}`, isCohorts && (change ? " cohorts" : " cohort")),
    view.kind === "lifecycle" && muted(churnedText(row)),
    sparkline(scene, rows, measure),
  ];
}

function churnedText(row) {
  const churned = row.series.rows.find(({ slot, part }) => slot === row.slot && PARTS[part] === "churned");
  return churned && `${valueText(COUNT(churned))} ${marginText(COUNT(churned))} churned`;
}

function tileDetail(view, reading) {
  if (view.kind === "retained" && !reading.isShare) return "a count, not a rate";
  if (view.kind === "cohorts") return `${capitalised(periodWord(view))}\u00a01: ${intervalText(reading)}`;
  return reading.isShare || marginOf(reading) === Infinity ? intervalText(reading) : "";
}

function svgNode(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// The band is drawn too, so that noise does not pass for a trend. The line breaks at a missing row.
function sparkline({ unit, times, isHeld }, rows, measure) {
  const whole = rows.filter((row) => isHeld[row[unit]] && !times[row[unit]]?.partial);
  const points = whole.slice(-SPARKLINE_POINTS).map((row) => ({ at: row[unit], ...measure(row) })).filter((point) => marginOf(point) < Infinity);
  if (points.length < 3 || points[0].at === points.at(-1).at) return null;
  const [least, most] = [leastOf(points.map(({ low }) => low)), mostOf(points.map(({ high }) => high))];
  const place = (end) => (point) => `${(100 * (point.at - points[0].at)) / (points.at(-1).at - points[0].at)},${(100 * (most - point[end])) / (most - least || 1)}`;
  const runs = [];
  points.forEach((point, index) => {
    const before = points[index - 1];
    if (before?.at >= point.at - 1 && !times[before.at].gap_after) runs.at(-1).push(point);
    else runs.push([point]);
  });
  const band = runs.map((run) => `M${[...run.map(place("high")), ...run.map(place("low")).reverse()].join(" ")}Z`).join("");
  const line = runs.map((run) => `M${run.map(place("value")).join(" ")}`).join("");
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" };
  return svgNode("svg", frame, svgNode("path", { class: "band", d: band }), svgNode("path", { class: "line", d: line }));
}
