// A chart is drawn when it comes near the window, so that a report of many beads opens at once.
const waiting = new Set(document.querySelectorAll(".chart"));
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg" },
};

function draw(place) {
  if (waiting.delete(place)) {
    const { data, layout } = JSON.parse(place.nextElementSibling.textContent);
    Plotly.newPlot(place, data, layout, config);
  }
}

const observer = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "600px" },
);
waiting.forEach((place) => observer.observe(place));
addEventListener("beforeprint", () => waiting.forEach(draw));
