// Draws the figures that a page carries, and keeps a served page up to date.
"use strict";

(() => {
  const POLL_MS = 4000;
  const served = "served" in document.body.dataset;
  const axis = {
    gridcolor: "#e9edf2",
    linecolor: "#cbd3de",
    zerolinecolor: "#cbd3de",
    automargin: true,
    ticks: "",
    ticklabelstandoff: 4,
    title: { standoff: 10, font: { size: 12 } },
  };
  const template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: "#566173" },
      margin: { l: 8, r: 12, t: 28, b: 8 },
      xaxis: { ...axis, showgrid: false, showline: true },
      yaxis: axis,
      showlegend: false,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hovermode: "closest",
      hoverlabel: { bgcolor: "#fff", bordercolor: "#cbd3de", font: { color: "#1b2533" } },
    },
  };
  const config = { displayModeBar: false, responsive: true, showTips: false };
  let zoomed = false;

  // On the catalogue's plot, a zoom is a search: the server bins the region afresh.
  function searchRegion(view) {
    const query = new URLSearchParams(location.search);
    const regions = [
      ["xaxis", "height_km", (value) => 10 ** value],
      ["yaxis", "inclination_deg", (value) => value],
    ];
    for (const [name, field, convert] of regions) {
      ["min", "max"].forEach((end, n) => {
        const value = view[`${name}.range[${n}]`];
        if (value !== undefined) query.set(`${end}_${field}`, convert(value).toFixed(2));
      });
    }
    query.delete("offset");
    location.search = query;
  }

  async function draw(box) {
    const figure = JSON.parse(box.dataset.figure);
    await Plotly.newPlot(box, figure.data, { ...figure.layout, template }, config);
    box.classList.add("drawn");
    if (!served) return;
    box.on("plotly_click", ({ points }) => {
      if (points[0].customdata) location.href = points[0].customdata;
    });
    box.on("plotly_legendclick", () => void (zoomed = true));
    box.on("plotly_relayout", (view) => {
      zoomed = Object.keys(view).some((key) => key.includes(".range["));
      if (zoomed && box.classList.contains("searches")) searchRegion(view);
    });
  }

  const drawAll = () => Promise.all([...document.querySelectorAll(".chart")].map(draw));

  function say(state, text) {
    const status = document.getElementById("status");
    status.className = state;
    status.textContent = text;
  }

  async function fetched(address) {
    const response = await fetch(address);
    if (!response.ok) throw new Error(response.statusText);
    return response.text();
  }

  // A page is not replaced under someone who is using it.
  async function refresh(main) {
    if ((await fetched("/pulse")) === main.dataset.pulse) return say("live", "Live");
    const inUse = () =>
      zoomed ||
      !getSelection().isCollapsed ||
      main.querySelector("input:focus, select:focus, details[open], form.manual");
    const text = inUse() ? "" : await fetched(location.href);
    if (inUse() || !text) return say("behind", "New data: reload");
    const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("main");
    main.querySelectorAll(".chart").forEach((box) => Plotly.purge(box));
    main.replaceWith(fresh);
    await drawAll();
    say("live", "Live");
  }

  async function poll() {
    const started = performance.now();
    if (!document.hidden) {
      await refresh(document.querySelector("main")).catch(() => say("down", "No answer"));
    }
    // A page that is slow to make is asked for less often.
    setTimeout(poll, Math.max(POLL_MS, 10 * (performance.now() - started)));
  }

  drawAll();
  if (document.querySelector("main[data-pulse]")) setTimeout(poll, POLL_MS);
})();
