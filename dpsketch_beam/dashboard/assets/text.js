// Makes elements and words. Data enters the page only as text nodes.

const byId = (id) => document.getElementById(id);

// A child that is false, null or empty is left out.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

const muted = (...children) => element("span", "muted", ...children);
const inputNode = (properties) => Object.assign(document.createElement("input"), properties);

// Users' text takes its own direction, and cannot reorder the words around it.
const userText = (text, className = "") => Object.assign(element("bdi", className, text), { dir: "auto" });

// Writing the same text again would make a screen reader repeat it.
function setContent(id, ...children) {
  const content = element("span", "", ...children);
  if (byId(id).textContent !== content.textContent) byId(id).replaceChildren(...content.childNodes);
  byId(id).hidden = !byId(id).textContent;
}

// This keeps the keyboard's place in a list that is rebuilt under it.
function replaceOptions(list, options) {
  const focused = list.contains(document.activeElement) ? document.activeElement.value : null;
  const { scrollTop } = list;
  list.replaceChildren(...options);
  list.scrollTop = scrollTop;
  [...list.querySelectorAll("input, button")].find(({ value }) => value === focused)?.focus({ preventScroll: true });
}

function pressable(text, value, isPressed) {
  const button = Object.assign(element("button", "", text), { type: "button", value });
  button.setAttribute("aria-pressed", isPressed);
  return button;
}

const numberFormat = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
// Adding zero turns -0 into 0.
const wholeNumber = (value) => numberFormat.format(Math.round(value) + 0);
const counted = (count, noun) => `${wholeNumber(count)} ${noun}${count === 1 ? "" : "s"}`;
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const joined = (parts, separator) => parts.filter(Boolean).flatMap((part, at) => (at ? [separator, part] : [part]));

const hasNoKey = (series) => !series.is_text && series.name === "null";

function keyLabel(series) {
  if (hasNoKey(series)) return "(no key)";
  const name = series.name === "" ? "(empty key)" : series.name;
  return series.hasNamesake && !series.rollup && series.by ? `${name} (${Object.keys(JSON.parse(series.by)).join(", ")})` : name;
}

function keyNode(series) {
  const node = userText(keyLabel(series), series.is_text && series.name ? "key" : "key not-text");
  node.title = keyLabel(series);
  return node;
}

const keyNodes = (series) => [keyNode(series), series.rollup && element("span", "tag", series.rollup)];
const keyColumnsText = (view) => view.key_columns.join(" / ") || "Key";

const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function swatch(colour) {
  const node = element("span", "swatch");
  node.style.background = `var(--${colour})`;
  return node;
}
