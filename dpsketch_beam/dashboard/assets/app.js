// Ties the parts to the data, which is either in the page or polled from its server.

const POLL_MILLISECONDS = 1000;
const embedded = JSON.parse(byId("data").textContent);
const chart = new TimeChart();
const table = new ResultsTable();
const filter = new KeyFilter(() => {
  table.rewind();
  showView();
});
let views = [];
let viewId = null;

byId("view-list").addEventListener("change", ({ target }) => {
  viewId = target.value;
  chart.resetZoom();
  table.rewind();
  showView();
});

// Gives a view and its keys ids that outlast an update, and puts the largest keys first.
function prepare(view) {
  unpack(view);
  view.id = JSON.stringify([view.title, view.metric, view.running, view.epsilon, view.delta, view.unit, view.guarantee]);
  const { compare } = new Intl.Collator("en", { numeric: true });
  view.series.sort((a, b) => compare(a.name, b.name));
  view.series.forEach((series, rank) => {
    series.id = JSON.stringify([series.name, series.is_text, series.by]);
    series.hasNamesake = [-1, 1].some((step) => view.series[rank + step]?.name === series.name);
    series.alphabeticalRank = rank;
    series.peak = series.rows.reduce((peak, row) => Math.max(peak, row.estimate), -Infinity);
  });
  view.series.sort((a, b) => b.peak - a.peak);
  return view;
}

function load(data) {
  views = data.views.map(prepare);
  byId("problems").replaceChildren(...data.notices.map((notice) => element("p", "warning", notice)), ...data.problems.map((problem) => element("p", "warning", `Left out: ${problem}`)));
  byId("content").hidden = !views.length;
  byId("empty").hidden = views.length > 0;
  setText("empty", embedded
    ? "The files hold no results. Groups with few ids are withheld, so a release can be empty."
    : "No results yet. They will appear here as they are released.");
  const reports = new Set(views.map((view) => view.metric.report));
  const title = (reports.size === 1 && [...reports][0]) || "Distinct counts";
  setText("title", title);
  document.title = `${title} · dpsketch`;
  if (!views.length) return;
  if (!views.some((view) => view.id === viewId)) {
    viewId = views[0].id;
    chart.resetZoom();
  }
  byId("views").hidden = views.length === 1;
  replaceOptions(byId("view-list"), views.map((view) => tile(view, views, view.id === viewId)));
  showView();
}

function showView() {
  const view = views.find(({ id }) => id === viewId);
  const chosen = filter.chosen(view);
  const overTime = view.slots.length > 1;
  const drawn = chosen.slice(0, overTime ? PALETTE.length : MOST_BARS);
  byId("timeline").hidden = !overTime;
  byId("bars").hidden = overTime;
  if (overTime) {
    chart.show(view, drawn);
  } else {
    chart.clear();
    showBars(drawn);
  }
  filter.show(view, overTime ? chart.colours : new Map());
  table.show(view, chosen);
  setText("chart-title", view.overlapping && !view.metric.name ? `${view.title}, rolling` : view.title);
  setText("chart-meaning", view.metric.name ? meaning(view) : "");
  setText("chart-summary", summary(view, chosen, drawn));
  setText("chart-help", overTime ? chartHelp(view) : "Whiskers are 95% intervals. A key that is missing was not released, which does not mean zero.");
  for (const field of ["guarantee", "epsilon", "delta", "unit"]) setText(field, String(view[field]));
  byId("one-report").hidden = !view.metric.name;
  byId("one-run").hidden = Boolean(view.metric.name);
  byId("other-views").hidden = views.every((other) => other === view || isSameReport(view, other));
  byId("sampled").hidden = !view.sampled;
  byId("repeated").hidden = !view.repeated_groups;
  setText("repeated", repeatedWarning(view, overTime));
}

// Every row of a report states the guarantee of the whole report.
function isSameReport(view, other) {
  const alike = ["epsilon", "delta", "unit"].every((field) => view[field] === other[field]);
  return alike && view.metric.name && other.metric.name && view.metric.report === other.metric.report;
}

function meaning({ metric, size, running, overlapping }) {
  if (running || metric.kind === "total") return "Distinct ids so far";
  const within = size ? ` in ${size}` : "";
  const counts = {
    new: `Ids first seen${within}`,
    retained: `Ids seen${within} and also in the window before`,
  };
  return `${counts[metric.kind] ?? `Distinct ids${within}`}${overlapping ? ", rolling" : ""}`;
}

function summary({ slots, series }, chosen, drawn) {
  if (!chosen.length) return "No key matches the filter.";
  const period = slots.length ? windowText({ start: slots[0].start, end: slots.at(-1).end }) : "";
  const keys = chosen.length < series.length ? `${wholeNumber(chosen.length)} of ${counted(series.length, "key")}` : counted(series.length, "key");
  const cut = drawn.length < chosen.length && `the ${drawn.length} largest are drawn`;
  return [period, !series.every((each) => hasNoKey(each) || each.by === "{}") && keys, cut].filter(Boolean).join(" · ");
}

function chartHelp(view) {
  const point = view.running || view.metric.kind === "total"
    ? "Each point counts the distinct ids from the start up to that time."
    : `Each point is for the window that ${view.at_end ? "ends" : "starts"} there${view.metric.kind === "new" ? "" : "; points cannot be added up"}.`;
  const partial = view.slots.some((slot) => slot.partial) ? " A ring is a window that was cut short." : "";
  const change = view.compared === null ? "" : " ≈ marks a change that is within the margin of error.";
  return `${point} Bands are 95% intervals. A gap means that nothing was released, not zero.${partial}${change} Drag to zoom.`;
}

function repeatedWarning(view, overTime) {
  const where = overTime ? " On the chart, the line follows the first value read and × marks the others." : "";
  return `Released more than once: the files hold different values for ${counted(view.repeated_groups, "group")} ` +
    "(a key in a window). Each release spends privacy again, and the guarantee below does not cover the repeats. " +
    `The table lists every current value.${where}`;
}

async function follow() {
  let [etag, unfinished] = ["", []];
  for (;;) {
    try {
      const reply = await fetch("page.json", { headers: { "If-None-Match": etag } });
      if (reply.status !== 304) {
        const data = await reply.json();
        load(data);
        [etag, unfinished] = [reply.headers.get("ETag"), data.unfinished];
      }
      byId("status").className = "muted live";
      setText("status", unfinished.length ? `Live, waiting for the last line of ${unfinished.join(", ")}` : "Live");
    } catch (error) {
      console.warn(error);
      byId("status").className = "stale";
      setText("status", "Not updating: no answer from the server");
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}

if (embedded) load(embedded);
else follow();
