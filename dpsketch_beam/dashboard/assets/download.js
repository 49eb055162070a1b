// The table's rows as CSV, with the fields of a result row, so that the dashboard can read it back.

const CSV_COLUMNS = "key window_start window_end estimate low high epsilon delta unit guarantee running release".split(" ");
// These are written only if some row has them.
const OPTIONAL_CSV_COLUMNS = `metric metric_order title count every by partial sampled part cohort_start cohort_size rate rate_low
  rate_high unclamped of to where among id_means report term_start term_end epsilon_so_far delta_so_far`.split(/\s+/);

// A leading apostrophe keeps a spreadsheet from running the text as a formula.
const csvText = (text) => `"${text.replace(/^[=+\-@\t\r']/, "'$&").replaceAll('"', '""')}"`;

// This gives the function from a row to its cell in the column.
function csvCell(view, column) {
  const own = {
    key: ({ series }) => (hasNoKey(series) ? "" : csvText(series.name)),
    by: ({ series }) => series.by && csvText(series.by),
    window_start: ({ slot }) => view.slots[slot]?.start,
    window_end: ({ slot }) => view.slots[slot]?.end,
    partial: ({ slot }) => view.slots[slot]?.partial || "",
    sampled: ({ labels }) => labels.sampled || "",
    part: ({ part }) => (view.kind === "lifecycle" ? PARTS[part] : ""),
    cohort_start: ({ cohort }) => view.cohorts[cohort]?.start,
  };
  if (own[column]) return own[column];
  if (FIGURES.includes(column)) return (row) => row[column];
  const cells = new Map(view.labels.map((labels) => [labels, labels[column] && typeof labels[column] === "string" ? csvText(labels[column]) : labels[column]]));
  return ({ labels }) => cells.get(labels);
}

// An example is shop_weekly-retention_norway_2026-03-02_to_2026-03-29.csv.
function fileName({ view, chosen, times, held }) {
  const slug = (text) => [...(text.toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu) ?? []).join("-")].slice(0, 40).join("");
  const keys = chosen.length === view.series.length ? "" : chosen.length > 3 ? counted(chosen.length, "key") : chosen.map(keyLabel).join(" ");
  const days = times.length ? [...new Set([times[held[0]].first, times[held.at(-1)].last].map((wall) => wall.slice(0, 10)))] : [];
  const parts = [...[view.latestLabels.title, view.title, keys].map(slug), days.join("_to_")];
  return `${parts.filter(Boolean).join("_") || "distinct-counts"}.csv`;
}

function downloadCsv(scene, rows) {
  const isUsed = (cell) => rows.some((row) => (cell(row) ?? "") !== "");
  const columns = [...CSV_COLUMNS, ...OPTIONAL_CSV_COLUMNS.filter((column) => isUsed(csvCell(scene.view, column)))];
  const cells = columns.map((column) => csvCell(scene.view, column));
  const lines = rows.map((row) => `${cells.map((cell) => cell(row)).join()}\r\n`);
  // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
  const file = new Blob([`\ufeff${columns.join()}\r\n`, lines.join("")], { type: "text/csv" });
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: fileName(scene) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
