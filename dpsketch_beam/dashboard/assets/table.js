// The table, a page at a time, and its CSV download.

const PAGE_ROWS = 15;
const SORT_VALUES = {
  key: (row) => row.series.alphabeticalRank,
  slot: (row) => row.slot,
  estimate: (row) => row.estimate,
};
const CSV_HEADER = "key,window_start,window_end,estimate,low,high,epsilon,delta,unit,guarantee,running,release";

class ResultsTable {
  #view = null;
  #chosen = [];
  #rows = [];
  #page = 0;
  #column = "slot";
  #descending = true;
  #headers = [...document.querySelectorAll("th[data-sort]")];

  constructor() {
    byId("previous").addEventListener("click", () => this.#showPage(this.#page - 1));
    byId("next").addEventListener("click", () => this.#showPage(this.#page + 1));
    byId("download").addEventListener("click", () => downloadCsv(this.#view, this.#rows));
    for (const header of this.#headers) header.addEventListener("click", () => this.#sortBy(header.dataset.sort));
  }

  rewind() {
    this.#page = 0;
  }

  show(view, chosen) {
    [this.#view, this.#chosen] = [view, chosen];
    const [value, sign] = [SORT_VALUES[this.#column], this.#descending ? -1 : 1];
    this.#rows = chosen.flatMap((series) => series.rows).sort((a, b) => sign * (value(a) - value(b)));
    for (const header of this.#headers) {
      const direction = this.#descending ? "descending" : "ascending";
      header.setAttribute("aria-sort", header.dataset.sort === this.#column ? direction : "none");
    }
    byId("download").disabled = !this.#rows.length;
    this.#showPage(this.#page);
  }

  #sortBy(column) {
    this.#descending = column === this.#column ? !this.#descending : column !== "key";
    this.#column = column;
    this.rewind();
    this.show(this.#view, this.#chosen);
  }

  #showPage(page) {
    const total = this.#rows.length;
    const lastPage = Math.max(0, Math.ceil(total / PAGE_ROWS) - 1);
    this.#page = Math.min(page, lastPage);
    const first = this.#page * PAGE_ROWS;
    const rows = this.#rows.slice(first, first + PAGE_ROWS);
    byId("rows").replaceChildren(...rows.map((row) => tableRow(this.#view, row)));
    const range = `${wholeNumber(first + 1)}–${wholeNumber(first + rows.length)} of ${wholeNumber(total)}`;
    setText("row-range", total ? range : "No rows");
    byId("previous").disabled = this.#page === 0;
    byId("next").disabled = this.#page === lastPage;
  }
}

function tableRow(view, row) {
  const values = row.series.rows.filter(({ slot }) => slot === row.slot).length;
  const notes = [view.slots[row.slot]?.partial && "partial window", row.release && `release ${row.release}`, values > 1 && `one of ${values} values`];
  const noteNodes = notes.filter(Boolean).map((note) => element("small", "", note));
  // A span for each word, so that a date never breaks at its hyphens.
  const words = windowText(view.slots[row.slot]).split(/( )/);
  const period = words.map((word) => (word === " " ? word : element("span", "unbroken", word)));
  const cells = [
    element("td", "", ...keyNodes(row.series)),
    element("td", "", ...period, ...noteNodes),
    element("td", "number", wholeNumber(row.estimate)),
    element("td", "number muted", intervalText(row)),
  ];
  return element("tr", "", ...cells);
}

// A leading apostrophe keeps a spreadsheet from running the text as a formula.
const csvText = (text) => `"${text.replace(/^[=+\-@\t\r']/, "'$&").replaceAll('"', '""')}"`;

function downloadCsv(view, rows) {
  const shared = [view.epsilon, view.delta, csvText(view.unit), csvText(view.guarantee), view.running].join();
  const { name, order, report, kind, every } = view.metric;
  const optional = Object.entries({
    metric: () => name && csvText(name),
    metric_order: () => order,
    title: () => report && csvText(report),
    count: () => kind,
    every: () => every && csvText(every),
    by: ({ series }) => series.by && csvText(series.by),
    partial: ({ slot }) => view.slots[slot]?.partial || null,
    sampled: () => view.sampled || null,
  }).filter(([, cell]) => rows.some((row) => (cell(row) ?? "") !== ""));
  const header = [CSV_HEADER, ...optional.map(([column]) => column)].join();
  const lines = rows.map((row) => {
    const { series, slot, estimate, low, high, release } = row;
    const more = optional.map(([, cell]) => cell(row));
    const key = hasNoKey(series) ? "" : csvText(series.name);
    return `${[key, view.slots[slot]?.start, view.slots[slot]?.end, estimate, low, high, shared, release, ...more].join()}\r\n`;
  });
  // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
  const file = new Blob([`\ufeff${header}\r\n`, lines.join("")], { type: "text/csv" });
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "distinct-counts.csv" });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
