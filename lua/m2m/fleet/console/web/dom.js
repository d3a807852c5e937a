// Builds and updates elements. Strings only ever become text nodes, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean>} [attributes] false leaves one out
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  for (const child of children) if (child) node.append(child);
  return node;
}

/** @param {string} id of an element in index.html */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {string} label
 * @param {() => void} onClick
 */
export function button(label, onClick) {
  const node = element("button", { type: "button" }, label);
  node.addEventListener("click", onClick);
  return node;
}

/**
 * Leaves equal text alone, so that a selection survives and a live region does not repeat itself.
 * @param {Element} node
 * @param {string} text
 */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/**
 * @param {Element} node
 * @param {boolean} isCurrent
 */
export function setCurrent(node, isCurrent) {
  if (isCurrent) node.setAttribute("aria-current", "true");
  else node.removeAttribute("aria-current");
}

/**
 * A state as a word, which the style sheet colours.
 * @param {HTMLElement} node
 * @param {string} state
 */
export function setBadge(node, state) {
  node.className = "badge";
  node.dataset.state = state;
  setText(node, state.replace("_", " "));
  return node;
}

/**
 * @param {string} title
 * @param {Child[]} tools
 * @param {Child[]} children
 */
export function card(title, tools, ...children) {
  return element("section", { class: `card ${title.toLowerCase()}`, "aria-label": title },
    element("header", {}, element("h2", {}, title), ...tools), ...children);
}

/**
 * @param {string[]} headings
 * @param {HTMLTableSectionElement} body
 */
export function table(headings, body) {
  const cells = headings.map((heading) => element("th", { scope: "col" }, heading));
  return element("table", {}, element("thead", {}, element("tr", {}, ...cells)), body);
}

/**
 * Gives a function that shows a list of items. An item keeps its element, and so the focus.
 * @template Item
 * @param {Element} parent
 * @param {(item: Item) => string} keyOf
 * @param {(item: Item) => {node: Element, show: (item: Item) => void}} create
 * @returns {(items: Item[]) => void}
 */
export function keyedList(parent, keyOf, create) {
  /** @type {Map<string, ReturnType<create>>} */
  let rows = new Map();
  return (items) => {
    const earlier = rows;
    rows = new Map();
    for (const item of items) {
      const row = earlier.get(keyOf(item)) ?? create(item);
      row.show(item);
      rows.set(keyOf(item), row);
    }
    for (const [key, row] of earlier) if (!rows.has(key)) row.node.remove();
    let place = parent.firstElementChild;
    for (const { node } of rows.values()) {
      if (node === place) place = node.nextElementSibling;
      else parent.insertBefore(node, place);
    }
  };
}
