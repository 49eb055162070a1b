// A tile for each set of results, with its latest value and how that changed. Tiles pick the view.

const signedFormat = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0, signDisplay: "exceptZero" });
const percentFormat = new Intl.NumberFormat("en-US", { style: "percent", minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay: "exceptZero" });

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const rowAt = (series, slot) => series.rows.find((row) => row.slot === slot);
const halfWidth = ({ low, high }) => (low === null || high === null ? Infinity : (high - low) / 2);

// The two errors are taken as independent. A change within them may be noise alone.
function changeOf(view, series) {
  const [now, before] = [rowAt(series, view.latest), rowAt(series, view.compared)];
  if (!now || !before) return null;
  const amount = now.estimate - before.estimate;
  const isClear = Math.abs(amount) > Math.hypot(halfWidth(now), halfWidth(before));
  // A share of something that may be zero means nothing.
  const share = before.low > 0 && before.estimate > 0 ? amount / before.estimate : null;
  return { amount, share, isClear };
}

function changeNode({ amount, share, isClear }) {
  const mark = !isClear ? "≈" : amount > 0 ? "▲" : "▼";
  const words = `${mark} ${signedFormat.format(amount)}${share === null ? "" : ` (${percentFormat.format(share)})`}`;
  const node = element("span", `change ${!isClear ? "unclear" : amount > 0 ? "up" : "down"}`, words.replaceAll("-", "−"));
  if (!isClear) node.title = "Within the margin of error";
  return node;
}

// Whole days as "9–15 Mar". A window that is drawn at its end goes by its last day.
function shortWindowText(view, slot) {
  const text = windowText(slot);
  if (!/^.{10}( to .{10})?$/.test(text)) return text;
  const [first, last] = [text.slice(0, 10), text.slice(-10)];
  const year = view.slots[view.latest].start.slice(0, 4);
  const day = (date) => `${Number(date.slice(8))}\u00a0${MONTHS[date.slice(5, 7) - 1]}`;
  const end = last.slice(0, 4) < year ? `${day(last)}\u00a0${last.slice(0, 4)}` : day(last);
  if (view.at_end || first === last) return end;
  return `${first.slice(0, 7) === last.slice(0, 7) ? Number(first.slice(8)) : day(first)}–${end}`;
}

// Keys can share ids, so they are never added up. With no total, the largest key stands in.
function headlineSeries(view) {
  const total = view.series.find((series) => series.rollup === "total");
  const latest = (series) => rowAt(series, view.latest)?.estimate ?? -Infinity;
  return total ?? view.series.reduce((best, series) => (latest(series) > latest(best) ? series : best));
}

function tileName(view, views) {
  const namesakes = views.filter((other) => other.title === view.title);
  const details = {
    report: (each) => each.metric.report,
    every: (each) => each.metric.every && `every ${each.metric.every}`,
    epsilon: (each) => `epsilon ${each.epsilon}`,
    delta: (each) => `delta ${each.delta}`,
    unit: (each) => each.unit,
  };
  const differing = Object.values(details).filter((detail) => namesakes.some((other) => detail(other) !== detail(view)));
  const words = [view.title, ...differing.map((detail) => detail(view))];
  if (namesakes.length > 1 && !differing.length) words.push(`guarantee ${namesakes.indexOf(view) + 1}`);
  return words.filter(Boolean).join(", ");
}

function tile(view, views, isChosen) {
  const series = headlineSeries(view);
  const [row, change] = [rowAt(series, view.latest), changeOf(view, series)];
  const isEveryone = series.by === "{}" || (hasNoKey(series) && view.series.length === 1);
  const slot = view.slots[view.latest];
  const when = slot ? `${view.at_end ? "to\u00a0" : ""}${shortWindowText(view, slot)}${slot.partial ? ", partial" : ""}` : "";
  const since = change ? ` vs\u00a0${shortWindowText(view, view.slots[view.compared])}` : "";
  const value = row ? element("b", "", wholeNumber(row.estimate)) : element("span", "muted", "not released");
  const whose = isEveryone ? "" : element("span", "", keyNode(series));
  const among = isEveryone || view.series.length === 1 ? "" : element("span", "muted", `largest of ${counted(view.series.length, "key")}`);
  return element(
    "label",
    "tile",
    inputNode({ type: "radio", name: "view", value: view.id, checked: isChosen }),
    element("span", "tile-name", tileName(view, views)),
    element("span", "tile-value", value, whose),
    change ? changeNode(change) : "",
    element("span", "muted", when, since),
    among,
  );
}
