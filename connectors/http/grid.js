// A grid of intervals: a row for each metric, policy or segment, and a column for each arm.
"use strict";

const Grid = (() => {
  const GUARDRAILS = { held: "Guardrail held", breached: "Guardrail breached", unknown: "Guardrail not proved" };
  const percent = (share) => `${share < 0 ? "−" : "+"}${Math.abs(100 * share).toFixed(1)}%`;

  // All cells of a row share one scale, which holds zero and the guardrail.
  function scaleOf(rows, limit) {
    const ends = rows.flatMap((row) => [row.estimate, row.lower, row.upper, row.anytime_lower, row.anytime_upper]);
    const known = [0, limit, ...ends].filter((value) => value != null);
    const low = Math.min(...known), width = Math.max(...known) - low || 1;
    return (value) => 3 + (94 * (value - low)) / width;
  }

  function plot(element, row, limit, place) {
    const marks = [
      ["zero", 0, 0], ["limit", limit, limit], ["thin", row.anytime_lower, row.anytime_upper],
      ["thick", row.lower, row.upper], ["dot", row.estimate, row.estimate],
    ];
    return element("div", marks.filter(([, from]) => from != null).map(([kind, from, to]) => {
      const mark = element("span", [], kind);
      mark.style.left = `${place(from)}%`;
      if (to > from) mark.style.width = `${place(to) - place(from)}%`;
      return mark;
    }), `plot ${row.verdict ?? "undecided"}`);
  }

  function line(element, metric, arms, format, judges) {
    const compared = metric.comparisons.length > 0, rows = compared ? metric.comparisons : metric.arms;
    const place = scaleOf(rows.filter((row) => arms.includes(row.arm)), metric.limit);
    const cells = arms.map((arm) => {
      const row = rows.find((each) => each.arm === arm);
      if (!row) {
        const own = metric.arms.find((each) => each.arm === arm);
        return element("td", [element("strong", format.number(own.estimate)), element("div", "the baseline's value", "muted")]);
      }
      const lift = row.lift == null ? "" : ` (${percent(row.lift)})`;
      return element("td", [
        element("strong", `${compared && row.estimate > 0 ? "+" : ""}${format.number(row.estimate)}${lift}`),
        plot(element, row, metric.limit, place),
        element("div", format.range(row.lower, row.upper) + (compared && judges ? `, ${row.verdict}` : ""), "muted"),
        ...(row.guardrail ? [element("div", GUARDRAILS[row.guardrail], `guardrail ${row.guardrail}`)] : []),
      ]);
    });
    return element("tr", [element("th", [element("strong", metric.name), element("div", metric.caption)]), ...cells]);
  }

  function fill(table, element, corner, metrics, arms, formatFor, judges) {
    const header = element("tr", [corner, ...arms].map((text) => element("th", text || "The policy that ran")));
    table.replaceChildren(header, ...metrics.map((metric) => line(element, metric, arms, formatFor(metric.decimals), judges)));
  }

  return { fill };
})();
