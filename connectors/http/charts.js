// The dashboard's four plots. Each takes an element and the view that the server sent.
"use strict";

const Charts = (() => {
  const PALETTE = ["#56637a", "#2f5fd0", "#e07b1a", "#8a6d3b", "#b34bb0", "#c9403b", "#2a9fd0"];
  const VERDICT_COLOURS = { ahead: "#12774a", behind: "#c9403b", undecided: "#2f5fd0" };
  const DASHED = { color: "#56637a", width: 1, dash: "dash" };
  const BLOCKED = "#7d8797";
  const OTHERS = "#cfd5de";
  const AXIS = { gridcolor: "#edf0f4", zeroline: false, fixedrange: true, automargin: true };

  // Plotly reads a subset of HTML in every label, and users' names must stay text.
  function plain(text, longest = 80) {
    const letters = [...text];
    const short = letters.length > longest ? letters.slice(0, longest - 1).join("") + "…" : text;
    return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  }

  function draw(element, traces, layout) {
    const shared = {
      margin: { l: 8, r: 12, t: 10, b: 30 },
      font: { family: getComputedStyle(element).fontFamily, size: 12, color: "#44546c" },
      paper_bgcolor: "#fff",
      plot_bgcolor: "#fff",
      showlegend: false,
      hovermode: "closest",
      dragmode: false,
    };
    element.style.height = `${layout.height}px`;
    Plotly.react(element, traces, { ...shared, ...layout }, { displayModeBar: false, responsive: true });
  }

  function rangeAround(values) {
    const known = values.filter((value) => value != null);
    const low = Math.min(...known), high = Math.max(...known), room = (high - low) / 14;
    return room > 0 ? { range: [low - room, high + room] } : {};
  }

  function forest(element, view, shown, format) {
    const isContrast = "baseline" in shown[0];
    const colours = view.blocked ? { undecided: BLOCKED } : VERDICT_COLOURS;
    const colourOf = (row) => colours[row.verdict ?? "undecided"];
    const bars = (prefix, width, opacity) =>
      Object.values(colours).map((color) => {
        const own = [...shown.entries()].filter(([, row]) => colourOf(row) === color);
        return {
          x: own.flatMap(([, row]) => [row[prefix + "lower"], row[prefix + "upper"], null]),
          y: own.flatMap(([place]) => [place, place, null]),
          mode: "lines", line: { color, width }, opacity, hoverinfo: "skip",
        };
      });
    const describe = (row) =>
      `${plain(row.arm)}: ${format.number(row.estimate)}` +
      `<br>${view.report.status} ${format.range(row.lower, row.upper)}` +
      `<br>anytime ${format.range(row.anytime_lower, row.anytime_upper)}`;
    const dots = {
      x: shown.map((row) => row.estimate),
      y: shown.map((_, place) => place),
      mode: "markers",
      marker: { size: 10, color: shown.map(colourOf), line: { color: "#fff", width: 1.5 } },
      hovertext: shown.map(describe),
      hoverinfo: "text",
    };
    const zero = { type: "line", x0: 0, x1: 0, yref: "paper", y0: 0, y1: 1, line: DASHED };
    const count = shown.length;
    const ends = shown.flatMap((row) => [row.estimate, row.lower, row.upper, row.anytime_lower, row.anytime_upper]);
    draw(element, [...bars("anytime_", 2, 1), ...bars("", 10, 0.45), dots], {
      height: Math.max(50 + count * (count > 8 ? 26 : 40), isContrast ? 320 : 0),
      xaxis: { ...AXIS, type: "linear", ...rangeAround(isContrast ? [0, ...ends] : ends) },
      yaxis: {
        ...AXIS,
        type: "linear",
        range: [shown.length - 0.5, -0.5],
        tickvals: dots.y,
        ticktext: shown.map((row) => plain(row.arm, element.clientWidth < 420 ? 16 : 32) + " "),
      },
      shapes: isContrast ? [zero] : [],
    });
  }

  // The places of the arms that get a colour of their own: the baseline and the first in order.
  function featured({ report, order }) {
    const placeOf = (arm) => report.arms.findIndex((row) => row.arm === arm);
    const baseline = placeOf(report.contrasts[0].baseline);
    const others = order.map(placeOf).filter((place) => place !== baseline);
    return [baseline, ...others.slice(0, others.length < PALETTE.length ? others.length : 4)];
  }

  function overTime(element, view, traces, yaxis, shapes = []) {
    draw(element, traces, {
      height: 320,
      shapes,
      showlegend: true,
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal", itemclick: false, itemdoubleclick: false },
      xaxis: { ...AXIS, type: "linear", range: [0, view.report.step], title: { text: "Events" } },
      yaxis: { ...AXIS, type: "linear", ...yaxis },
    });
  }

  function trend(element, view, kind, prefix, format) {
    const bands = [], lines = [], recent = [0];
    featured(view).slice(1).forEach((place, index) => {
      const color = PALETTE[index + 1], name = view.report.arms[place].arm;
      const own = (rows) => rows.find((row) => row.arm === name);
      const points = view.history.map((point) => ({ step: point.step, ...own(point[kind]) }));
      const banded = own(view.report[kind])[prefix + "lower"] === null
        ? []
        : points.filter((point) => point[prefix + "lower"] != null);
      const edge = (end) => banded.map((point) => [point.step, point[prefix + end]]);
      const outline = [...edge("upper"), ...edge("lower").reverse()];
      bands.push({
        x: outline.map(([x]) => x), y: outline.map(([, y]) => y),
        fill: "toself", fillcolor: color + "22", mode: "none", hoverinfo: "skip", showlegend: false,
      });
      lines.push({
        x: points.map((point) => point.step), y: points.map((point) => point.estimate),
        name: plain(name, 32), mode: points.length > 1 ? "lines" : "markers",
        line: { color, width: 2 }, marker: { color },
        hovertext: points.map((point) => `${plain(name)}: ${format.number(point.estimate)}`),
        hoverinfo: "x+text",
      });
      // The first bands are so wide that they would flatten everything after them.
      const everything = [...outline, ...points.map((point) => [point.step, point.estimate])];
      recent.push(...everything.filter(([x]) => x >= view.report.step / 5).map(([, y]) => y));
    });
    const zero = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 0, y1: 0, line: DASHED };
    overTime(element, view, [...bands, ...lines], rangeAround(recent), [zero]);
  }

  function allocation(element, view) {
    // Shares over a handful of pulls are noise, so early points are pooled.
    const points = [];
    for (const point of view.history) {
      const gap = point.step - (points.at(-1)?.step ?? 0);
      if (gap >= view.report.step / 50) points.push(point);
    }
    const area = (places, name, fillcolor) => {
      const pulls = (point) => places.reduce((sum, place) => sum + (point?.arms[place]?.pulls ?? 0), 0);
      const shares = points.map((point, at) =>
        (pulls(point) - pulls(points[at - 1])) / (point.step - (points[at - 1]?.step ?? 0)));
      const x = [0, ...points.map((point) => point.step), view.report.step];
      const y = [shares[0], ...shares, shares.at(-1)];
      return {
        x, y, name, fillcolor, stackgroup: "all", mode: "lines", line: { width: 0, shape: "vh" },
        hovertext: y.map((share) => `${name}: ${(100 * share).toFixed(1)}%`), hoverinfo: "x+text",
      };
    };
    const own = featured(view);
    const areas = own.map((place, index) => area([place], plain(view.report.arms[place].arm, 32), PALETTE[index] + "cc"));
    const rest = [...view.report.arms.keys()].filter((place) => !own.includes(place));
    if (rest.length) areas.push(area(rest, `${rest.length} others`, OTHERS));
    overTime(element, view, areas, { range: [0, 1], tickformat: ".0%" });
  }

  return { forest, trend, allocation };
})();
