// Fills the page in. `data-ready` on the body says that it is done.

function drawFigure(strips, figure) {
  const [[start], marked, leads, limits] = ["start", "marked", "leads", "limits"].map((key) => figure.dataset[key]?.split(" ").map(Number));
  strips.draw(figure.querySelector(".paper"), start, data.rowS, { marked, leads, limits });
}

/** Returns the function that moves the strip below the rate chart. */
function browser(strips) {
  const figure = byId("browser");
  const show = (startS, direction = 0) => {
    figure.dataset.start = strips.signal.nearestRow(startS, direction, Number(figure.dataset.start));
    figure.querySelector("span").textContent = `From ${moment(Number(figure.dataset.start))}.`;
    drawFigure(strips, figure);
  };
  if (!figure) return () => {};
  byId("earlier").onclick = () => show(Number(figure.dataset.start) - data.rowS, -1);
  byId("later").onclick = () => show(Number(figure.dataset.start) + data.rowS, 1);
  show(0);
  return show;
}

async function main() {
  const beats = await loadBeats(), strips = new Strips(await Signal.load(), beats, new Edits(beats));
  for (const figure of document.querySelectorAll(".strip")) {
    const folded = figure.closest("details");
    if (folded) folded.addEventListener("toggle", () => drawFigure(strips, figure), { once: true });
    else drawFigure(strips, figure);
  }
  const show = browser(strips);
  if (byId("review")) {
    const review = new Review(strips);
    byId("gain").onchange = ({ target }) => {
      mmPerMv = Number(target.value);
      for (const figure of document.querySelectorAll(".strip:has(svg)")) drawFigure(strips, figure);
      review.groups.forEach((group) => review.drawGroup(group));
      target.blur();
    };
  }
  for (const [id, item] of Object.entries(data.charts)) await Bokeh.embed.embed_item(item, id);
  for (const name of ["rate", "lanes"]) {
    const chart = globalThis.Bokeh?.documents.map((each) => each.get_model_by_name(name)).find(Boolean);
    chart?.on_event("tap", ({ x }) => show(x / 1000 - (data.clockS ?? 0) - data.rowS / 2));
  }
  document.body.dataset.ready = "true";
}

main().catch((error) => {
  byId("failure").textContent = `This browser could not draw the strips and charts: ${error.message}`;
  byId("failure").hidden = false;
  throw error;
});
