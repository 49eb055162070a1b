// The key filter: a search box, and ticks that take over from it once there are any.

const LISTED_KEYS = 500;

class KeyFilter {
  #ticked = new Set();

  constructor(onChange) {
    byId("key-search").addEventListener("input", onChange);
    byId("key-list").addEventListener("change", ({ target }) => {
      if (target.checked) this.#ticked.add(target.value);
      else this.#ticked.delete(target.value);
      onChange();
    });
    byId("clear-keys").addEventListener("click", () => {
      this.#ticked.clear();
      byId("key-search").value = "";
      onChange();
    });
  }

  chosen(view) {
    const ticked = view.series.filter((series) => this.#ticked.has(series.id));
    return ticked.length ? ticked : view.series.filter((series) => this.#matches(series));
  }

  show(view, colours) {
    const matching = view.series.filter((series) => this.#ticked.has(series.id) || this.#matches(series));
    const options = matching.slice(0, LISTED_KEYS).map((series) => this.#option(series, colours.get(series.id)));
    replaceOptions(byId("key-list"), options);
    byId("keys").hidden = view.series.length === 1 && matching.length === 1;
    byId("clear-keys").disabled = !this.#ticked.size && !byId("key-search").value;
    const unlisted = matching.length - options.length;
    setText("key-help", unlisted ? `Type to find ${counted(unlisted, "more key")}.` : "Tick keys to show only those.");
  }

  #matches(series) {
    return keyLabel(series).toLowerCase().includes(byId("key-search").value.trim().toLowerCase());
  }

  #option(series, colour) {
    const box = inputNode({ type: "checkbox", value: series.id, checked: this.#ticked.has(series.id) });
    return element("label", "", box, ...keyNodes(series), colour ? swatch(colour) : "");
  }
}

const inputNode = (properties) => Object.assign(document.createElement("input"), properties);

// Keeps the keyboard's place in a list that is rebuilt under it.
function replaceOptions(list, options) {
  const focused = list.contains(document.activeElement) ? document.activeElement.value : null;
  const { scrollTop } = list;
  list.replaceChildren(...options);
  list.scrollTop = scrollTop;
  options.find((option) => option.control.value === focused)?.control.focus({ preventScroll: true });
}
