// The words around the chart: what it counts, what is in view and how to read it.

const idNoun = ({ id_means }) => userText(id_means || "id");
const filterNode = (text) => element("code", "", userText(text));

function meaning({ view, measure }) {
  const labels = view.latestLabels;
  const window = view.size ? view.size.replace(/^1 /, "") : "window";
  const among = labels.among ? [" who match ", filterNode(labels.among)] : [];
  const share = measure === RATE ? "the share" : "how many were";
  const meanings = {
    active: labels.among
      ? ["Of those", ...among, ` in each ${window}, ${share} active in it too.`]
      : ["Each ", idNoun(labels), view.slots.length ? ` counts once in each ${view.overlapping ? "rolling " : ""}${window}.` : " counts once."],
    new: ["Each ", idNoun(labels), ` counts only in the ${window} in which it was first seen.`],
    total: ["Each ", idNoun(labels), " seen so far counts once."],
    retained: ["Of those", ...among, `${labels.among ? "" : " seen"} in the ${window} before, ${share} seen again.`],
    lifecycle: [`Who came, stayed, came back and left in each ${window}.`],
    cohorts: ["Of those ", ...(labels.among ? ["who first matched ", filterNode(labels.among)] : ["first seen"]), ` in each ${window}, ${share} active later.`],
    ratio: [userText(labels.of || "One metric"), " as a percentage of ", userText(labels.to || "another"), "."],
  };
  return [...meanings[view.kind], ...(labels.where ? [" Only events where ", filterNode(labels.where), " count."] : [])];
}

function summary(scene, drawn, form) {
  const { view, chosen, times, held, unit } = scene;
  const [first, last] = [times[held[0]], times[held.at(-1)]];
  let period = first && windowText({ start: first.start, end: last.end });
  if (first && view.at_end && view.inDays) period = `Windows that end ${[...new Set([first.last.slice(0, 10), last.last.slice(0, 10)])].join(" to ")}`;
  if (first && unit === "cohort") period = `Cohorts that began ${period}`;
  const all = counted(view.series.length, "key");
  const keys = view.hasKeys && (chosen.length < view.series.length ? `${wholeNumber(chosen.length)} of ${all}` : all);
  return joined([period, keys, whichAreDrawn(scene, drawn, form)], " · ");
}

function whichAreDrawn({ view, present }, drawn, form) {
  if (form === "lifecycle" || form === "cohorts") {
    return view.hasKeys && element("span", "", keyNode(drawn[0]), " is drawn", present.length > 1 && "; tick another to see it");
  }
  if (form === "lines" && drawn.length < Math.min(present.length, PALETTE.length)) {
    return `${drawn.length} drawn; tick a smaller or noisier key to see it`;
  }
  return drawn.length < present.length && `the ${drawn.length} ${view.kind === "ratio" ? "surest" : "largest"} are drawn`;
}

function whyNothing({ range, held, chosen }) {
  if (isBackward(range)) return "The range ends before it starts. Change one of the dates.";
  if (!held.length) return "No results in these dates. Widen the range, or choose All dates.";
  return chosen.length ? "Nothing was released for these keys in these dates. That does not mean zero." : "No key matches the filter.";
}

function chartHelp({ view, held }, form) {
  const missing = "A gap means that nothing was released, not zero.";
  const isCut = held.some((slot) => view.slots[slot]?.partial);
  const ranges = "the true value is inside about 19 times in 20";
  const point = view.kind === "total" ? "Each point counts from the start up to that time." : `Each point is for the window that ${view.at_end ? "ends" : "starts"} there${view.kind === "active" ? "; points cannot be added up" : ""}.`;
  return {
    lines: `${point} Bands are 95% ranges: ${ranges}. ${missing}${isCut ? " A ring is a window that was cut short." : ""}`,
    bars: `Whiskers are 95% ranges: ${ranges}. A key that is missing was not released, which does not mean zero.`,
    lifecycle: `New: never seen before. Retained: also seen in the window before. Resurrected: back after a gap. Churned: seen in the window before, and not in this one.${isCut ? " A pale bar is a window that was cut short." : ""} In brackets are 95% ranges: ${ranges}.`,
    cohorts: `Bluer cells have higher rates. The ± is a 95% range: ${ranges}. Grey cells are too noisy to read, with a rate that may be off by more than ${100 * NOISY_MARGIN} points, and ? means that nothing is known.${view.latestLabels.among ? " Events have no order within a window, so this is not a funnel." : ""}`,
  }[form];
}

function chartNotes(scene, drawn) {
  const { view, measure } = scene;
  const lines = drawn.map(scene.rowsOf);
  const falls = view.kind === "total" && lines.some((rows) => rows.some((row, at) => row.estimate < rows[at - 1]?.estimate));
  const has = (test) => lines.some((rows) => rows.some(test));
  return [
    falls && "A running total cannot really fall. Where this one dips, the noise that protects privacy was larger than the growth.",
    view.hasRates && view.kind !== "cohorts" && has((row) => !hasRate(row)) && "Some of these windows were released with a count and no rate.",
    view.kind !== "cohorts" && has((row) => measure(row).value === null && (measure === RATIO || hasRate(row))) &&
      "Nothing is known of some values, since the count that they divide by may be zero. They are not drawn.",
    view.labels.some(({ sampled }) => sampled) &&
      "A bound on each id's keys or windows may have left some ids out. The estimates and their ranges are for the ids that were kept, so the true counts can be higher.",
  ].filter(Boolean);
}

function repeatedWarning(view, form) {
  const where = form === "lines" ? " On the chart, the line follows the first value read and × marks the others." : "";
  return `Released more than once: the files hold different values for ${counted(view.repeated_groups, "group")} ` +
    "(a key in a window). Each release spends privacy again, and the guarantee below does not cover the repeats. " +
    `The table lists every current value.${where}`;
}
