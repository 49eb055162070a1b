// A measure reads a row as {value, low, high}. A null value means that nothing is known.

const COUNT = (row) => ({ value: row.estimate, low: row.low, high: row.high, isShare: false });
const RATIO = (row) => ({ ...COUNT(row), isShare: true });
const RATE = (row) => ({ value: row.rate, low: row.rate_low, high: row.rate_high, isShare: true });
const hasRate = (row) => row.rate_high !== null;

// An interval may be lopsided, so the ± is its longer side.
const marginOf = ({ value, low, high }) => (value === null || low === null || high === null ? Infinity : Math.max(value - low, high - value));

// A share that may be off by more than this is too noisy to read.
const NOISY_MARGIN = 0.1;
const isNoisy = (reading) => reading.isShare && marginOf(reading) > NOISY_MARGIN + 1e-9;

// A share gets the decimals that its margin can bear.
function decimalsOf(reading) {
  if (!reading.isShare) return 0;
  return Math.min(4, Math.max(1, Math.ceil(-Math.log10(100 * marginOf(reading) || 1))));
}

function numberText(value, reading, round = Math.round) {
  const decimals = decimalsOf(reading);
  const scaled = Number((value * (reading.isShare ? 100 : 1) * 10 ** decimals).toPrecision(14));
  return decimals ? (round(scaled) / 10 ** decimals).toFixed(decimals) : wholeNumber(round(scaled));
}

const amountText = (value, reading, round) => numberText(value, reading, round) + (reading.isShare ? "%" : "");
const valueText = (reading) => (reading.value === null ? "Not known" : amountText(reading.value, reading));

function marginText(reading, unit = "\u00a0pts") {
  const margin = marginOf(reading);
  return margin === Infinity ? "" : `±${numberText(margin, reading, Math.ceil)}${reading.isShare ? unit : ""}`;
}

// The ends are rounded outward, so that the range shown is never narrower than the one released.
function intervalText(reading) {
  const { value, low, high } = reading;
  if (value === null) return "too few to tell";
  const [from, to] = [amountText(low, reading, Math.floor), amountText(high, reading, Math.ceil)];
  if (high === null) return low === null ? "unbounded" : `${from} or more`;
  return low === null ? `up to ${to}` : `${from} to\u00a0${to}`;
}

const valueNodes = (reading) => [element("b", "", valueText(reading)), " ", muted(`(${intervalText(reading)})`)];

// The two errors are taken as independent, and each counts on the side that faces the other value.
function changeBetween(before, now) {
  if (before.value === null || now.value === null) return null;
  const amount = now.value - before.value;
  const [lower, upper] = amount > 0 ? [before, now] : [now, before];
  const noise = Math.hypot((lower.high ?? Infinity) - lower.value, upper.value - (upper.low ?? -Infinity));
  // A share of something that may be zero means nothing.
  const share = !now.isShare && before.low > 0 && before.value > 0 ? amount / before.value : null;
  return { amount, share, now, isClear: Math.abs(amount) > noise };
}

// The tone is 1 if a rise is good news, -1 if it is bad news, and 0 if it may be either.
function changeNode(view, beforeRow, row, measure) {
  const change = beforeRow && row && changeBetween(measure(beforeRow), measure(row));
  if (!change) return null;
  const { amount, share, now, isClear } = change;
  if (!isClear || (view.kind === "total" && amount < 0)) return element("span", "change unclear", "No clear change");
  const mayBeEither = view.kind === "retained" && !now.isShare;
  const tone = mayBeEither ? 0 : view.kind === "lifecycle" ? [1, 0, 1, -1][row.part] : 1;
  const size = numberText(Math.abs(amount), now) + (now.isShare ? " points" : "");
  const percent = share === null ? "" : ` (${Math.abs(100 * share).toFixed(1)}%)`;
  const colour = ["bad", "", "good"][Math.sign(tone * amount) + 1];
  return element("span", `change ${colour}`, `${amount > 0 ? "▲ Up" : "▼ Down"} ${size}${percent}`);
}
