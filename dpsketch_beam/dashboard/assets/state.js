// What the reader has chosen. It is kept in the address, so that a link opens the same view.

const CHOICES = ["metric", "from", "to", "last", "find", "show", "sort", "theme"];
const state = {};

function readAddress() {
  const query = new URLSearchParams(location.hash.slice(1));
  for (const name of CHOICES) state[name] = query.get(name) ?? "";
  state.keys = query.getAll("key");
  for (const end of ["from", "to"]) {
    const isTime = /^\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d)?)?$/.test(state[end]) && !Number.isNaN(wallSeconds(state[end]));
    if (!isTime || !shifted(state[end], 0).startsWith(state[end])) state[end] = "";
  }
  if (!/^[1-9]\d{0,3}$/.test(state.last)) state.last = "";
}

function choose(changes) {
  Object.assign(state, changes);
  const chosen = [...CHOICES.filter((name) => state[name]).map((name) => [name, state[name]]), ...state.keys.map((id) => ["key", id])];
  try {
    history.replaceState(null, "", `${location.href.split("#")[0]}#${new URLSearchParams(chosen)}`);
  } catch (error) {
    // A page in a sandboxed frame may not change its address, and still works.
    console.warn(error);
  }
  render();
}
