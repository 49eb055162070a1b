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
  view.id = JSON.stringify([view.title, view.epsilon, view.delta, view.unit, view.guarantee]);
  const { compare } = new Intl.Collator("en", { numeric: true });
  view.series.sort((a, b) => compare(a.name, b.name));
  view.series.forEach((series, rank) => {
    series.id = JSON.stringify([series.name, series.is_text]);
    series.alphabeticalRank = rank;
    series.rows = series.rows.map(([slot, estimate, low, high, release]) => ({ series, slot, estimate, low, high, release }));
    series.peak = series.rows.reduce((peak, row) => Math.max(peak, row.estimate), -Infinity);
  });
  view.series.sort((a, b) => b.peak - a.peak);
  return view;
}

function load(data) {
  views = data.views.map(prepare);
  byId("problems").replaceChildren(...data.problems.map((problem) => element("p", "warning", `Left out: ${problem}`)));
  byId("content").hidden = !views.length;
  byId("empty").hidden = views.length > 0;
  setText("empty", embedded
    ? "The files hold no results. Groups with few ids are withheld, so a release can be empty."
    : "No results yet. They will appear here as they are released.");
  if (!views.length) return;
  if (!views.some((view) => view.id === viewId)) {
    viewId = views[0].id;
    chart.resetZoom();
  }
  byId("views").hidden = byId("other-views").hidden = views.length === 1;
  replaceOptions(byId("view-list"), views.map(viewOption));
  showView();
}

function viewOption(view) {
  const namesakes = views.filter((other) => other.title === view.title);
  const details = { epsilon: `epsilon ${view.epsilon}`, delta: `delta ${view.delta}`, unit: view.unit };
  const differing = Object.keys(details).filter((field) => namesakes.some((other) => other[field] !== view[field]));
  const words = [view.title, ...differing.map((field) => details[field])];
  if (namesakes.length > 1 && !differing.length) words.push(`guarantee ${namesakes.indexOf(view) + 1}`);
  const radio = inputNode({ type: "radio", name: "view", value: view.id, checked: view.id === viewId });
  return element("label", "", radio, words.join(", "));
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
  setText("chart-title", view.overlapping ? `${view.title}, overlapping` : view.title);
  setText("chart-summary", summary(view, chosen, drawn));
  setText("chart-help", overTime ? chartHelp(view) : "Whiskers are 95% intervals. A key that is missing was not released, which does not mean zero.");
  for (const field of ["guarantee", "epsilon", "delta", "unit"]) setText(field, String(view[field]));
  byId("repeated").hidden = !view.repeated_groups;
  setText("repeated", repeatedWarning(view, overTime));
}

function summary({ slots, series }, chosen, drawn) {
  if (!chosen.length) return "No key matches the filter.";
  const period = slots.length ? windowText({ start: slots[0].start, end: slots.at(-1).end }) : "";
  const keys = chosen.length < series.length ? `${wholeNumber(chosen.length)} of ${counted(series.length, "key")}` : counted(series.length, "key");
  const cut = drawn.length < chosen.length && `the ${drawn.length} largest are drawn`;
  return [period, !series.every(hasNoKey) && keys, cut].filter(Boolean).join(" · ");
}

function chartHelp(view) {
  const point = view.running
    ? "Each point counts the distinct ids from the start up to that time."
    : "Each point counts the distinct ids in the window that starts there; points cannot be added up.";
  return `${point} Bands are 95% intervals. A gap means that nothing was released, not zero. Drag to zoom.`;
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
      const reply = await fetch("results.json", { headers: { "If-None-Match": etag } });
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
