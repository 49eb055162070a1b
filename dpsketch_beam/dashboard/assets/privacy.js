// The guarantee. The rows' own statement is always quoted whole, since it holds their conditions.

const exactly = (value) => String(Number(value.toPrecision(12)));
const termText = ({ term_start, term_end }) => term_start && term_end && `${term_start} to ${shifted(term_end, -1).slice(0, 10)}`;

// This lists the different guarantees of the rows in the range, from the latest back.
function guaranteesIn({ view, unit, isHeld }) {
  const { labels, slot, [unit]: time } = view.columns;
  const lastSlots = new Map();
  for (let row = 0; row < labels.length; row++) {
    if (isHeld[time[row]] && !(lastSlots.get(labels[row]) >= slot[row])) lastSlots.set(labels[row], slot[row]);
  }
  const inView = [...lastSlots].sort((a, b) => b[1] - a[1]).map(([index]) => view.labels[index]);
  const distinct = new Map();
  for (const each of inView.length ? inView : [view.latestLabels]) {
    const id = JSON.stringify([each.report, each.term_start, each.epsilon, each.delta, each.unit, each.guarantee]);
    if (!distinct.has(id)) distinct.set(id, each);
  }
  return [...distinct.values()];
}

// The factor is rounded up, so that it never promises more than epsilon does.
function epsilonSentence(labels) {
  const { epsilon, delta, unit, term_start } = labels;
  const scale = epsilon < 0.5 ? 100 : epsilon < 3 ? 10 : 1;
  const factor = epsilon > 20 ? `e to the power of ${epsilon}` : (Math.ceil(Math.exp(epsilon) * scale) / scale).toLocaleString("en-US");
  const who = unit === "id" ? ["any one ", idNoun(labels)] : ["one protected unit (", userText(unit), ")"];
  return [
    `Epsilon limits what the numbers can give away: as stated below, adding or removing `,
    ...who,
    ` makes any outcome${term_start ? " of one term" : ""} at most ${factor} times as likely${delta ? ", apart from a chance of delta" : ""}. A smaller epsilon is more private.`,
    epsilon > 10 && " An epsilon this large promises very little.",
  ];
}

function filterFact(labels) {
  if (labels.count === "ratio") return "Those of its two metrics";
  if (labels.where) return filterNode(labels.where);
  // Older rows did not state their filter, so their silence does not mean that there was none.
  return labels.report ? "All" : labels.metric && "Not stated in these rows";
}

// What is spent is the whole report's, as of its latest row, whatever is in view.
function spentFact({ view }, views) {
  const { report } = view.latestLabels;
  const all = views.flatMap(({ labels }) => labels).filter((each) => report && each.report === report && each.epsilon_so_far !== null);
  if (!all.length) return null;
  const [epsilon, delta] = ["epsilon_so_far", "delta_so_far"].map((field) => mostOf(all.map((each) => each[field] ?? 0)));
  return `epsilon\u00a0${exactly(epsilon)}${delta ? `, delta\u00a0${exactly(delta)}` : ""}`;
}

function coverage({ view }, guarantees, views) {
  const { report, metric } = view.latestLabels;
  const isNamed = guarantees.every((each) => each.report);
  const others = views.filter((other) => other !== view && !(report && other.latestLabels.report === report));
  const changedEpsilon = new Set(views.flatMap(({ labels }) => labels).filter((each) => report && each.report === report).map(({ epsilon }) => epsilon)).size > 1;
  return [
    isNamed && "Within a term, one guarantee covers all of this report's metrics and days together. Each new term spends its epsilon again.",
    !isNamed && metric && `${guarantees.some((each) => each.report) ? "The older rows" : "These rows"} do not name their report, so this page cannot tell which of them share one guarantee. If they come from several reports, the privacy losses add up.`,
    !isNamed && !metric && "This holds for one run. If these results come from several runs, the privacy losses add up for an id that is in more than one.",
    changedEpsilon && "The sum over all terms holds if no result swayed a change of epsilon.",
    others.length > 0 && `Other results on this page ${report && others.some((other) => other.latestLabels.report) ? "come from another report, and add" : "may add"} their own losses.`,
  ].filter(Boolean).join(" ");
}

function showPrivacy(scene, views) {
  const guarantees = guaranteesIn(scene);
  const [labels, ...earlier] = guarantees;
  const facts = [
    ["protects", "Protects", labels.unit === "id" ? element("span", "", "Each ", idNoun(labels)) : userText(labels.unit + (labels.id_means && ` (an id is one ${labels.id_means})`))],
    ["filter", "Events counted", filterFact(labels)],
    ["among", "Among those with", labels.among && filterNode(labels.among)],
    ["epsilon", "Epsilon", exactly(labels.epsilon)],
    ["delta", "Delta", exactly(labels.delta)],
    ["term", "Term", termText(labels)],
    ["spent", "Spent over all terms", spentFact(scene, views)],
    ["report", "Report", labels.report && userText(labels.report)],
  ];
  const factNode = ([id, name, value]) => element("div", "", element("dt", "", name), Object.assign(element("dd", "", value), { id }));
  byId("facts").replaceChildren(...facts.filter(([, , value]) => value).map(factNode));
  setContent("epsilon-meaning", ...epsilonSentence(labels));
  setContent("guarantee", userText(labels.guarantee));
  setContent("coverage", coverage(scene, guarantees, views));
  byId("earlier").hidden = !earlier.length;
  setContent("earlier-title", `Earlier rows in view state ${earlier.length === 1 ? "a guarantee" : `${earlier.length} guarantees`} of their own`);
  byId("earlier-list").replaceChildren(...earlier.map((each) => element("li", "", element("b", "", `${termText(each) || "No term stated"}: `), userText(each.guarantee))));
}
