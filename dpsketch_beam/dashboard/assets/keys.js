// The key filter: a search box, and ticks that take over from it once there are any.

const LISTED_KEYS = 300;

function listenToKeys() {
  byId("key-search").addEventListener("input", ({ target }) => choose({ find: target.value }));
  byId("key-list").addEventListener("change", ({ target }) => {
    const others = state.keys.filter((id) => id !== target.value);
    choose({ keys: target.checked ? [...others, target.value] : others });
  });
  byId("clear-keys").addEventListener("click", () => choose({ keys: [], find: "" }));
}

function showKeys({ view, listed, ticked }, colours) {
  const ticks = new Set(ticked);
  // A ticked key is always listed, or there would be no way to take its tick off.
  const shown = listed.filter((series, rank) => rank < LISTED_KEYS || ticks.has(series));
  const options = shown.map((series) => {
    const box = inputNode({ type: "checkbox", value: series.id, checked: ticks.has(series) });
    return element("label", "", box, ...keyNodes(series), colours.has(series.id) && swatch(colours.get(series.id)));
  });
  replaceOptions(byId("key-list"), options);
  byId("keys").hidden = !view.hasKeys;
  if (byId("key-search").value !== state.find) byId("key-search").value = state.find;
  setContent("keys-title", userText(keyColumnsText(view)));
  byId("clear-keys").disabled = !state.keys.length && !state.find;
  const unlisted = listed.length - shown.length;
  const hint = state.keys.length && !ticks.size ? "The keys that you ticked are not in this metric." : "Tick keys to show only those.";
  setContent("key-help", unlisted ? `Type to find ${counted(unlisted, "more key")}.` : hint);
}
