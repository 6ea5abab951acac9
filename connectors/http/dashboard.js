// Fills the page from the server's view, or from the one saved in the file.
// Users' text only ever goes in through textContent.
"use strict";

(() => {
  const POLL_MS = 1000;
  const PATIENCE_MS = 8000;
  const IDLE_SECONDS = 60;
  const ARMS_SHOWN = 10;
  const BADGES = { act: "Safe to act", wait: "Keep waiting", caution: "Be careful", neutral: "Finished" };
  const COUNTS = {
    pending: "Pending", defaulted: "No reward", late: "Late", duplicate: "Repeated",
    unmatched: "Unmatched", rejected: "Rejected", out_of_order: "Out of order", beyond_horizon: "Past horizon",
  };
  const PLACES = {
    winner: "Winner", leader: "Leads", contender: "Still in", behind: "Out: behind another arm", breached: "Out: breached a guardrail",
  };
  const UNIT_COUNTS = { returning: "Later exposures", crossover: "To another arm", actions: "Actions counted", ignored: "Actions ignored" };
  // Shown unless they are 0.
  const RARE_COUNTS = {
    outside: "Outside the experiment", unnamed_exposures: "Exposures with no id", refused_links: "Links refused", merged: "Units merged",
  };

  const $ = (id) => document.getElementById(id);
  const whole = (value) => value.toLocaleString("en-US");
  const write = (texts) => Object.entries(texts).forEach(([id, text]) => { $(id).textContent = text; });
  let view = null, showsAll = false, revealed = null, opened = null;

  function element(tag, children, className = "") {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...[children].flat());
    return made;
  }

  function formatFor(decimals) {
    const number = (value) => {
      if (value == null) return "–";
      return decimals > 9 ? value.toPrecision(4) : value.toFixed(decimals);
    };
    return { number, range: (low, high) => (low == null ? "–" : `${number(low)} to ${number(high)}`) };
  }

  function render() {
    const { report, headline, notes } = view;
    const final = report.status === "final";
    const fixedName = final ? "Final interval" : "Interim interval";
    const format = formatFor(view.decimals);
    const compared = report.comparisons.length > 0, kind = compared ? "comparisons" : "contrasts";
    const arms = showsAll ? view.order : view.order.slice(0, ARMS_SHOWN), rest = view.order.length - arms.length;
    const rowsOf = (name) => arms.flatMap((arm) => report[name].filter((row) => row.arm === arm));
    const judges = !view.blocked, withheld = view.withholds && revealed !== report.experiment;
    document.title = `${report.experiment} · streaming-ci`;
    $("experiment").hidden = false;
    write({
      name: report.experiment,
      method: `${+(report.level * 100).toFixed(4)}% intervals${report.contextual ? " · contextual" : ""}` + (report.default_method
        ? "" : ` · ${report.estimator}${report.weights ? `, ${report.weights} weights` : ""}`),
      badge: BADGES[headline.tone],
      finding: headline.finding,
      advice: headline.advice,
      step: whole(report.step),
      horizon: whole(report.horizon),
      counted: report.units ? "units" : "events",
      measure: report.primary ?? "reward",
      "metrics-note": `${compared ? "Each arm minus the baseline" : "Each arm's value"}, with its ${report.status} (thick) and anytime (thin) interval.`
        + (view.metrics.some((metric) => metric.limit != null) ? " The red line is a guardrail." : "")
        + ` The charts below are of ${report.primary}.`,
      percent: final ? "Complete" : `${Math.floor((100 * report.step) / report.horizon)}%`,
      baseline: report.contrasts[0].baseline,
      "fixed-name": `${fixedName}.`,
      "fixed-note": notes[0],
      "anytime-note": notes[1],
      better: judges ? `${report.goal === "minimize" ? "Left" : "Right"} of the dashed line is better than the baseline.` : "",
      "trend-note": judges ? "The anytime band holds at every look." : "",
      "segments-note": judges ? "Verdicts are corrected for the number of segments." : "",
      "blocked-note": view.blocked ?? "",
      reveal: withheld ? "Show the comparisons too" : "Hide the comparisons",
      "table-name": compared ? "Lift and difference" : "The differences",
      drift: view.drift ?? "",
      undecided: view.undecided ?? "",
      savings: view.savings ?? "",
      span: view.span ?? "",
      "more-note": rest ? `Showing ${arms.length} of ${view.order.length} arms${judges ? `, ${compared ? "contenders" : "the most pulled"} first` : ""}.` : "",
      all: rest ? "Show all" : "Show fewer",
    });
    $("verdict").className = `card verdict ${headline.tone}`;
    $("progress").value = report.step / report.horizon;
    // Units take no default, and an action with no exposure is only ignored.
    const counts = { ...report.counts, ...report.units };
    const labels = Object.entries(report.units ? { ...COUNTS, ...UNIT_COUNTS } : COUNTS)
      .filter(([key]) => !(report.units && ["defaulted", "unmatched"].includes(key)))
      .concat(Object.entries(RARE_COUNTS).filter(([key]) => counts[key]));
    $("counts").replaceChildren(...labels.map(([key, label]) =>
      element("div", [element("dt", label), element("dd", whole(counts[key]), counts[key] ? "" : "zero")])));
    $("span").hidden = !view.span;
    $("warnings").replaceChildren(...view.warnings.map(warning));

    $("charts").hidden = report.step === 0;
    if (report.step === 0) return;
    $("charts").classList.toggle("blocked", !judges);
    $("charts").classList.toggle("withheld", withheld);
    $("blocked").hidden = judges;
    $("reveal").hidden = !view.withholds;
    $("split").hidden = !view.split.length;
    if (view.split.length) fillTable($("split-table"), view.split, arms.length);
    $("drift").hidden = !view.drift;
    $("undecided").hidden = !view.undecided;
    $("savings").hidden = !view.savings;
    $("race").hidden = !view.race.length;
    if (view.race.length) fillRace(view.race.slice(0, arms.length), final);
    $("more").hidden = view.order.length <= ARMS_SHOWN;
    $("metrics").hidden = !view.metrics.length;
    Grid.fill($("metric-grid"), element, "Metric", view.metrics, arms, formatFor, judges);
    $("segments").hidden = !view.segments.length;
    Grid.fill($("segment-grid"), element, "Segment", view.segments, rowsOf("contrasts").map((row) => row.arm), formatFor, judges);
    $("policies").hidden = !view.policies.length;
    if (view.policies.length) {
      const rivals = arms.filter((arm) => view.policies[0].comparisons.some((row) => row.arm === arm));
      write({ "policy-findings": view.policyFindings });
      fillTable($("policy-values"), view.tables.policies, view.policies.length);
      Grid.fill($("policy-grid"), element, "Policy minus", view.policies, ["", ...rivals], formatFor, judges);
    }
    $("paper").hidden = !view.hasContrasts;
    if (opened !== report.experiment) $("paper").open = view.showsContrasts;
    opened = report.experiment;
    if (!withheld) {
      Charts.forest($("differences"), view, rowsOf(kind), format);
      Charts.trend($("trend"), view, kind, $("band").value, format);
    }
    Charts.forest($("arms"), view, rowsOf("arms"), format);
    Charts.allocation($("allocation"), view);
    for (const [id, name] of [["table", kind], ["values", "arms"], ["contrasts", "contrasts"]]) {
      fillTable($(id), view.tables[name], rowsOf(name).length);
    }
  }

  // The first step of the history's last stretch without the arm among the contenders.
  function droppedOut(arm) {
    const points = view.history.filter((point) => point.contenders);
    const lastIn = points.findLastIndex((point) => point.contenders.includes(arm) || !point.arms.some((row) => row.arm === arm));
    return points[lastIn + 1]?.step ?? view.report.step;
  }

  function fillRace(rows, final) {
    const { contenders } = view.report.decision;
    write({
      "race-note": `${contenders.length} of ${view.race.length} arms ${contenders.length === 1 ? "is" : "are"} still in.`
        + (final ? "" : " The race gives the next traffic to the leader, and to those that keep it from a win."),
    });
    const header = ["arm", "place", "dropped out", ...(final ? [] : ["next allocation"])];
    $("race-table").replaceChildren(element("tr", header.map((text) => element("th", text))), ...rows.map(({ arm, place, share }) => {
      const bar = Object.assign(element("progress", []), { value: view.report.allocation[arm], ariaHidden: true });
      const out = contenders.includes(arm) ? "" : `by step ${whole(droppedOut(arm))}`;
      const cells = [arm, PLACES[place], out, [bar, share]].slice(0, header.length);
      return element("tr", cells.map((cell) => element("td", cell)), place);
    }));
  }

  function warning({ code, arms, message, serious }) {
    const named = arms.length > 6 ? `${arms.slice(0, 5).join(", ")} and ${arms.length - 5} more` : arms.join(", ");
    const title = code[0].toUpperCase() + code.slice(1).replaceAll("_", " ") + (arms.length ? ` (${named})` : "");
    return element("li", [element("strong", `${title}. `), message], serious ? "serious" : "");
  }

  function fillTable(table, [header, ...rows], count) {
    const line = (tag, texts) => element("tr", texts.map((text) => element(tag, text)));
    table.replaceChildren(line("th", header), ...rows.slice(0, count).map((texts) => line("td", texts)));
  }

  function showConnection(state, text, alert = "") {
    $("connection").className = `pill ${state}`;
    write({ connection: text, stale: alert });
    $("stale").hidden = !alert;
    for (const id of ["experiment", "overview"]) $(id).classList.toggle("outdated", Boolean(alert));
  }

  function ago(seconds) {
    if (seconds < 5) return "just now";
    const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([size]) => seconds >= size);
    return `${Math.floor(seconds / size)} ${unit} ago`;
  }

  function fillList(experiments) {
    const listed = JSON.stringify(experiments);
    if ($("list").dataset.listed === listed) return;
    $("list").dataset.listed = listed;
    $("list").replaceChildren(...experiments.map(({ name, step, horizon, tone, finding, causes }) => {
      const link = element("a", [
        element("strong", name),
        element("span", BADGES[tone], "badge"),
        element("span", [finding, element("span", causes, "causes")], "finding"),
        element("span", `${whole(step)} of ${whole(horizon)}`, "muted"),
      ], `card verdict ${tone}`);
      link.href = `#${new URLSearchParams({ experiment: name })}`;
      return element("li", link);
    }));
  }

  const wanted = () => new URLSearchParams(location.hash.slice(1)).get("experiment") ?? "";
  let timer, request = 0, historyDue = 0, lastAnswer = null, drawn = "";

  async function poll() {
    clearTimeout(timer);
    const mine = ++request;
    let fresh = null;
    try {
      const address = new URL("view", location.origin + location.pathname);
      address.search = new URLSearchParams({ name: wanted(), history: Date.now() >= historyDue });
      const answer = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
      if (answer.ok) fresh = await answer.json();
    } catch {
      // Reported below, like any answer that is not a view.
    }
    if (mine !== request) return;
    timer = setTimeout(poll, POLL_MS);
    if (fresh) {
      accept(fresh);
    } else {
      const since = lastAnswer ? ` These numbers are from ${lastAnswer.toLocaleTimeString()}.` : "";
      showConnection("down", "Offline", `The connection is lost.${since} Trying again.`);
    }
  }

  function accept(fresh) {
    lastAnswer = new Date();
    $("empty").hidden = fresh.experiments.length > 0;
    $("overview").hidden = Boolean(fresh.report) || !fresh.experiments.length;
    $("back").hidden = !fresh.report || fresh.experiments.length < 2;
    if (!fresh.report) {
      document.title = "streaming-ci";
      fillList(fresh.experiments);
      $("experiment").hidden = true;
      drawn = "";
    } else if (fresh.history || fresh.report.experiment === view?.report.experiment) {
      // A long history of many arms is large, so it is fetched less often than the report.
      if (fresh.history) historyDue = Date.now() + fresh.history.length * fresh.report.arms.length;
      view = { ...fresh, history: fresh.history ?? view.history };
      const signature = JSON.stringify([view.report, view.history.at(-1)?.step]);
      if (signature !== drawn) render();
      drawn = signature;
    } else {
      historyDue = 0;
    }
    if (!fresh.ready && fresh.experiments.length) {
      showConnection("down", "Not up to date", "The server is not keeping up with Kafka, so these numbers may be old.");
    } else if (fresh.workers === "dead") {
      showConnection("down", "No worker", "No worker is running, so new events are not being counted.");
    } else if (fresh.workers === "alive" && fresh.age >= IDLE_SECONDS) {
      showConnection("live", `Idle, updated ${ago(fresh.age)}`);
    } else {
      showConnection("live", fresh.report ? `Updated ${ago(fresh.age)}` : fresh.experiments.length ? "Live" : "Waiting for data");
    }
  }

  $("band").addEventListener("change", render);
  $("all").addEventListener("click", () => { showsAll = !showsAll; render(); });
  $("reveal").addEventListener("click", () => {
    revealed = revealed === view.report.experiment ? null : view.report.experiment;
    render();
  });
  if ($("saved")) {
    view = JSON.parse($("saved").textContent);
    showConnection("", "Saved report");
    render();
  } else {
    addEventListener("hashchange", () => { historyDue = 0; poll(); });
    poll();
  }
})();
