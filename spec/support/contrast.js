// The body of a function for WebDriver: gives each visible text whose contrast is under WCAG's 4.5.

function luminance(colour) {
  const [red, green, blue] = colour.match(/[\d.]+/g).map((channel) => channel / 255)
    .map((level) => (level <= 0.04045 ? level / 12.92 : ((level + 0.055) / 1.055) ** 2.4));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

function background(node) {
  const colour = getComputedStyle(node).backgroundColor;
  return colour === "rgba(0, 0, 0, 0)" ? background(node.parentElement) : colour;
}

function contrast(node) {
  const levels = [getComputedStyle(node).color, background(node)].map((colour) => luminance(colour) + 0.05);
  return Math.max(...levels) / Math.min(...levels);
}

return [...document.body.querySelectorAll("*")]
  .filter((node) => node.checkVisibility() && [...node.childNodes].some((child) => child.data?.trim()))
  .filter((node) => contrast(node) < 4.5)
  .map((node) => node.innerText);
