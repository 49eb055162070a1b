// With one window there is no time axis, so keys are compared as bars.

const MOST_BARS = 20;

function showBars(drawn) {
  const rows = drawn.flatMap((series) => series.rows);
  const longest = Math.max(1, ...rows.map((row) => Math.max(row.estimate, row.high ?? 0)));
  const percent = (value) => (100 * Math.max(0, value)) / longest;
  const items = rows.map((row) => {
    const [bar, whisker] = [element("span", "bar"), element("span", "whisker")];
    bar.style.width = `${percent(row.estimate)}%`;
    whisker.style.left = `${percent(row.low ?? 0)}%`;
    whisker.style.right = `${100 - percent(row.high ?? longest)}%`;
    const value = element("span", "value", ...valueNodes(row));
    return element("li", "", element("span", "bar-key", ...keyNodes(row.series)), element("span", "track", bar, whisker), value);
  });
  byId("bars").replaceChildren(...items);
}
