// The table of the scene's rows, a page at a time.

const PAGE_ROWS = 15;

// A column can be sorted if it has an `id`. Its `order` gives a number for each row.
function tableColumns(view) {
  const measure = view.kind === "ratio" ? RATIO : COUNT;
  const rateCell = (text) => (row) => [hasRate(row) && text(RATE(row))];
  return [
    view.hasKeys && { id: "key", name: keyColumnsText(view), order: (row) => row.series.alphabeticalRank, cell: (row) => keyNodes(row.series) },
    view.kind === "cohorts" && { id: "cohort", name: "Cohort", order: (row) => row.cohort, cell: (row) => windowNodes(view.cohorts[row.cohort]) },
    { id: "window", name: "Window", order: (row) => row.slot, cell: (row) => [...windowNodes(view.slots[row.slot]), ...rowNotes(view, row)] },
    view.kind === "lifecycle" && { id: "part", name: "Part", order: (row) => row.part, cell: (row) => [capitalised(PARTS[row.part])] },
    { id: "estimate", name: "Estimate", style: "number", order: (row) => row.estimate ?? -1, cell: (row) => [valueText(measure(row))] },
    { name: "95% range", style: "number muted", cell: (row) => [intervalText(measure(row))] },
    view.hasRates && { id: "rate", name: "Rate", style: "number", order: (row) => row.rate ?? -1, cell: rateCell(valueText) },
    view.hasRates && { name: "Rate's range", style: "number muted", cell: rateCell(intervalText) },
  ].filter(Boolean);
}

// Each word has a span, so that a date never breaks at its hyphens.
const windowNodes = (slot) => joined(windowText(slot).split(" ").map((word) => element("span", "unbroken", word)), " ");

function rowNotes(view, row) {
  const values = row.series.rows.filter((other) => ["slot", "cohort", "part"].every((field) => other[field] === row[field])).length;
  const notes = [view.slots[row.slot]?.partial && "partial window", row.release && `release ${row.release}`, values > 1 && `one of ${values} values`];
  return notes.filter(Boolean).map((note) => element("small", "", note));
}

class ResultsTable {
  #scene = null;
  #columns = [];
  #rows = [];
  #page = 0;
  #choices = "";

  constructor() {
    byId("previous").addEventListener("click", () => this.#showPage(this.#page - 1));
    byId("next").addEventListener("click", () => this.#showPage(this.#page + 1));
    byId("download").addEventListener("click", () => downloadCsv(this.#scene, this.#rows));
    byId("headers").addEventListener("click", ({ target }) => target.value && this.#sortBy(target.value));
  }

  show(scene) {
    [this.#scene, this.#columns] = [scene, tableColumns(scene.view)];
    // New results keep the reader's page, and a new choice starts from the first.
    if (this.#choices !== JSON.stringify(state)) [this.#page, this.#choices] = [0, JSON.stringify(state)];
    const { column, sign } = this.#sorting();
    if (column.id === "key") [...scene.chosen].sort((a, b) => alphabetical(a.name, b.name)).forEach((series, rank) => (series.alphabeticalRank = rank));
    this.#rows = scene.chosen.flatMap(scene.rowsOf).sort((a, b) => sign * (column.order(a) - column.order(b)));
    const headers = this.#columns.map(({ id, name, style }) => {
      const header = headerCell("col", id ? Object.assign(element("button", "", userText(name)), { type: "button", value: id }) : name);
      header.className = style ?? "";
      if (id === column.id) header.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
      return header;
    });
    replaceOptions(byId("headers"), headers);
    byId("download").disabled = !this.#rows.length;
    this.#showPage(this.#page);
  }

  // In the address, "-estimate" sorts by that column from the largest down.
  #sorting() {
    const column = this.#columns.find(({ id }) => id === state.sort.replace(/^-/, ""));
    return column ? { column, sign: state.sort.startsWith("-") ? -1 : 1 } : { column: this.#columns.find(({ id }) => id === "window"), sign: -1 };
  }

  #sortBy(id) {
    const { column, sign } = this.#sorting();
    const descends = column.id === id ? sign > 0 : id !== "key" && id !== "part";
    choose({ sort: descends ? `-${id}` : id });
  }

  #showPage(page) {
    const total = this.#rows.length;
    const lastPage = Math.max(0, Math.ceil(total / PAGE_ROWS) - 1);
    this.#page = Math.min(page, lastPage);
    const first = this.#page * PAGE_ROWS;
    const rows = this.#rows.slice(first, first + PAGE_ROWS);
    byId("rows").replaceChildren(...rows.map((row) => element("tr", "", ...this.#columns.map(({ style, cell }) => element("td", style ?? "", ...cell(row))))));
    setContent("row-range", total ? `${wholeNumber(first + 1)}–${wholeNumber(first + rows.length)} of ${wholeNumber(total)}` : "No rows");
    byId("previous").disabled = this.#page === 0;
    byId("next").disabled = this.#page === lastPage;
  }
}
