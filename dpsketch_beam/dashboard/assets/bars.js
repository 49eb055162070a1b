// With one window there is no time axis, so keys are compared as bars.

const MOST_BARS = 20;

function showBars(scene, drawn) {
  const rows = drawn.flatMap(scene.rowsOf);
  const readings = rows.map(scene.measure);
  const longest = mostOf(readings.flatMap(({ value, high }) => (value === null ? [] : [value, high ?? 0])));
  const percent = (value) => (longest > 0 ? (100 * Math.max(0, value)) / longest : 0);
  const items = readings.map((reading, index) => {
    const [bar, whisker] = [element("span", "bar"), element("span", "whisker")];
    bar.style.width = `${percent(reading.value)}%`;
    whisker.style.left = `${percent(reading.low ?? 0)}%`;
    whisker.style.right = `${100 - percent(reading.high ?? longest)}%`;
    const name = element("span", "bar-key", ...(scene.view.hasKeys ? keyNodes(rows[index].series) : []));
    const track = element("span", "track", ...(reading.value === null ? [] : [bar, whisker]));
    return element("li", "", name, track, element("span", "value", ...valueNodes(reading)));
  });
  byId("bars").replaceChildren(...items);
}
