// Adding elements to the page. Text is always set as text, never as markup.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

/** Appends an element to `parent`, and returns it. One inside a drawing is an SVG element. */
export function add(parent, tag, attributes = {}, text = "") {
  const isDrawing = tag === "svg" || parent instanceof SVGElement;
  const element = isDrawing
    ? document.createElementNS(SVG_NAMESPACE, tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.textContent = text;
  return parent.appendChild(element);
}

/** Sets a property of each element under `root` that a selector finds. */
export function setEach(root, selector, property, value) {
  for (const element of root.querySelectorAll(selector)) {
    element[property] = value;
  }
}
