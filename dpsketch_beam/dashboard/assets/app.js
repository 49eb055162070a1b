// Ties the parts to the data, which is either in the page or polled from its server.

const POLL_MILLISECONDS = 1000;
const SILENCE_MILLISECONDS = 4000;
// A server may take this long to read a large file, so the page waits on while it says "Not updating".
const GIVE_UP_MILLISECONDS = 120_000;

const embedded = JSON.parse(byId("data").textContent);
const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const table = new ResultsTable();
let [views, extent] = [[], null];

function load(data) {
  views = prepareViews(data.views);
  extent = extentOf(views);
  byId("notices").replaceChildren(
    ...data.notices.map((notice) => element("p", "notice", userText(notice))),
    ...data.problems.map((problem) => element("p", "warning", "Left out: ", userText(problem))),
  );
  const none = embedded
    ? "There are no results. A report has none until its first window ends, and groups with few ids may be withheld."
    : "No results yet. They will appear here as they are released.";
  setContent("empty", !views.length && none);
  render();
}

const isDark = () => state.theme === "dark" || (state.theme !== "light" && prefersDark.matches);

function render() {
  document.documentElement.dataset.theme = isDark() ? "dark" : "light";
  setContent("theme", isDark() ? "Light theme" : "Dark theme");
  byId("content").hidden = !views.length;
  if (!views.length) return;
  const view = views.find(({ id }) => id === state.metric) ?? views[0];
  const scene = withKeys(sceneOf(view, chosenRange(extent)));
  const titles = new Set(views.map(({ latestLabels }) => latestLabels.title));
  const title = view.latestLabels.title || "Distinct counts";
  setContent("title", titles.size === 1 || view.latestLabels.report ? title : "Distinct counts");
  document.title = `${byId("title").textContent} · dpsketch`;
  showRange(extent, scene);
  showTiles(views, scene.range, view, extent?.last.slice(0, 4));
  byId("keys").hidden = !view.hasKeys;
  const form = showFigure(scene);
  showKeys(scene, form === "lines" ? keyColours : new Map());
  setContent("repeated", view.repeated_groups > 0 && repeatedWarning(view, form));
  showPrivacy(scene, views);
  table.show(scene);
}

// This draws the chart that suits the scene, with its captions, and says which form it took.
function showFigure(scene) {
  const { view, held, present, measure } = scene;
  const isSole = view.kind === "lifecycle" || view.kind === "cohorts";
  const form = !present.length ? "nothing" : isSole ? view.kind : held.length > 1 ? "lines" : "bars";
  const drawn = isSole && present.length ? [soleKey(scene)] : form === "lines" ? keysForLines(scene) : present.slice(0, MOST_BARS);
  clearChart();
  byId("timeline").hidden = form !== "lines" && form !== "lifecycle";
  byId("bars").hidden = form !== "bars";
  byId("triangle").hidden = form !== "cohorts";
  if (form === "lines") showLines(scene, drawn);
  if (form === "bars") showBars(scene, drawn);
  if (form === "lifecycle") showLifecycle(scene, drawn[0]);
  if (form === "cohorts") showCohorts(scene, drawn[0]);
  setContent("nothing", form === "nothing" && whyNothing(scene));
  setContent("chart-title", userText(view.overlapping && !view.latestLabels.metric ? `${view.title}, rolling` : view.title));
  setContent("chart-meaning", ...meaning(scene));
  setContent("chart-summary", ...(drawn.length ? summary(scene, drawn, form) : []));
  setContent("chart-notes", chartNotes(scene, drawn).join(" "));
  setContent("chart-help", chartHelp(scene, form));
  byId("measures").hidden = !view.hasRates;
  replaceOptions(byId("measures"), [pressable("Rate", "rate", measure === RATE), pressable("Count", "count", measure === COUNT)]);
  return form;
}

function showStatus(className, words) {
  byId("status").className = className;
  setContent("status", words);
}

async function follow() {
  let [etag, unfinished] = ["", []];
  const showSilence = () => showStatus("stale", "Not updating: no answer from the server");
  for (;;) {
    const silence = setTimeout(showSilence, SILENCE_MILLISECONDS);
    try {
      const reply = await fetch("page.json", { headers: { "If-None-Match": etag }, signal: AbortSignal.timeout(GIVE_UP_MILLISECONDS) });
      if (reply.status !== 304) {
        const data = await reply.json();
        load(data);
        [etag, unfinished] = [reply.headers.get("ETag"), data.unfinished];
      }
      showStatus("muted live", unfinished.length ? `Live, waiting for the last line of ${unfinished.join(", ")}` : "Live");
    } catch (error) {
      console.warn(error);
      showSilence();
    }
    clearTimeout(silence);
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}

listenToRange(() => chosenRange(extent));
listenToKeys();
listenToChart();
byId("views").addEventListener("change", ({ target }) => {
  choose({ metric: target.value, show: "" });
  // On a phone the chart is below all the tiles, and a tap would seem to do nothing.
  if (matchMedia("(pointer: coarse)").matches) byId("figure").scrollIntoView({ block: "nearest" });
});
byId("measures").addEventListener("click", ({ target }) => target.value && choose({ show: target.value }));
byId("theme").addEventListener("click", () => choose({ theme: isDark() ? "light" : "dark" }));
prefersDark.addEventListener("change", render);
addEventListener("hashchange", () => {
  readAddress();
  render();
});
readAddress();
render();
if (embedded) load(embedded);
else follow();
