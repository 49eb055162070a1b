// Turns values into words and elements. Data enters the page only as text nodes.

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Writing the same text again would make a screen reader repeat it.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const numberFormat = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
// Adding zero turns -0 into 0.
const wholeNumber = (value) => numberFormat.format(Math.round(value) + 0);
const counted = (count, noun) => `${wholeNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

// Rounds outward, so that the interval shown is never narrower than the one released.
function intervalText({ low, high }) {
  const [from, to] = [wholeNumber(Math.floor(low)), wholeNumber(Math.ceil(high))];
  if (high === null) return low === null ? "unbounded" : `${from} or more`;
  return low === null ? `up to ${to}` : `${from} to\u00a0${to}`;
}

function valueNodes(row) {
  return [element("b", "", wholeNumber(row.estimate)), " ", element("span", "muted", `(${intervalText(row)})`)];
}

// Times are cut from their ISO text, so they stay in the release's zone and not the browser's.
const ISO_TIME = /^(.{10})T(.+?)(?::00)?([+-].+)$/;

function windowText(slot) {
  if (!slot) return "Whole period";
  const [, startDay, startClock, startOffset] = slot.start.match(ISO_TIME);
  const [, endDay, endClock, endOffset] = slot.end.match(ISO_TIME);
  if (startClock === "00:00" && endClock === "00:00") {
    // People read a range of dates as holding its last day.
    const lastDay = new Date(Date.parse(endDay) - 1).toISOString().slice(0, 10);
    return lastDay === startDay ? startDay : `${startDay} to ${lastDay}`;
  }
  const zone = (offset) => (offset === "+00:00" ? "UTC" : `UTC${offset}`);
  const from = [startDay, startClock, startOffset !== endOffset && zone(startOffset)];
  const to = [endDay !== startDay && endDay, endClock, zone(endOffset)];
  return [...from, "to", ...to].filter(Boolean).join(" ");
}

const hasNoKey = (series) => !series.is_text && series.name === "null";

function keyLabel(series) {
  if (hasNoKey(series)) return "(no key)";
  const name = series.name === "" ? "(empty key)" : series.name;
  return series.hasNamesake && !series.rollup && series.by ? `${name} (${Object.keys(JSON.parse(series.by)).join(", ")})` : name;
}

function keyNode(series) {
  const node = element("span", series.is_text && series.name ? "key" : "key not-text", keyLabel(series));
  node.title = keyLabel(series);
  return node;
}

const keyNodes = (series) => [keyNode(series), ...(series.rollup ? [element("span", "tag", series.rollup)] : [])];

function swatch(colour) {
  const node = element("span", "swatch");
  node.style.background = colour;
  return node;
}
