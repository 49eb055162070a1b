// Times are cut from their ISO text, so they stay in the release's zone and not the browser's.
// A "wall time" is such text without its offset. Wall times sort as text.

const ISO_TIME = /^(.{10})T(.+?)(?::00)?([+-].+)$/;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const DAY_SECONDS = 86400;

const wallTime = (iso) => iso.slice(0, 19);
const wallSeconds = (wall) => Date.parse(`${wall.length === 10 ? `${wall}T00:00` : wall}Z`) / 1000;
const wallAt = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19);
const shifted = (wall, seconds) => wallAt(wallSeconds(wall) + seconds);

const isWholeDays = ({ start, end }) => [start, end].every((iso) => iso.slice(11, 19) === "00:00:00" && iso[19] !== ".");

function windowText(slot) {
  if (!slot) return "Whole period";
  const [, startDay, startClock, startOffset] = slot.start.match(ISO_TIME);
  const [, endDay, endClock, endOffset] = slot.end.match(ISO_TIME);
  if (isWholeDays(slot)) {
    // People read a range of dates as holding its last day.
    const lastDay = shifted(endDay, -1).slice(0, 10);
    return lastDay === startDay ? startDay : `${startDay} to ${lastDay}`;
  }
  const zone = (offset) => (offset === "+00:00" ? "UTC" : `UTC${offset}`);
  const from = [startDay, startClock, startOffset !== endOffset && zone(startOffset)];
  const to = [endDay !== startDay && endDay, endClock, zone(endOffset)];
  return [...from, "to", ...to].filter(Boolean).join(" ");
}

// This writes whole days as "9–15 Mar", and a month as "Mar". The year is left out if it is `year`.
function shortWindowText(slot, year, atEnd = false) {
  if (!isWholeDays(slot)) return atEnd ? wallTime(slot.end).replace("T", " ").replace(/:00$/, "") : windowText(slot);
  const [first, last] = [slot.start.slice(0, 10), shifted(slot.end.slice(0, 10), -1).slice(0, 10)];
  const month = (date) => MONTHS[date.slice(5, 7) - 1];
  const day = (date) => `${Number(date.slice(8))}\u00a0${month(date)}`;
  const ending = last.slice(0, 4) === year ? "" : `\u00a0${last.slice(0, 4)}`;
  const inOneMonth = first.slice(0, 7) === last.slice(0, 7);
  if (atEnd || first === last) return day(last) + ending;
  if (inOneMonth && first.endsWith("-01") && slot.end.slice(8, 10) === "01") return month(last) + ending;
  return `${inOneMonth ? Number(first.slice(8)) : day(first)}–${day(last)}${ending}`;
}
