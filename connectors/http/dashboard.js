// Fills the page from the server's view, or from the one saved in the file.
// Users' text only ever goes in through textContent.
"use strict";

(() => {
  const POLL_MS = 1000;
  const PATIENCE_MS = 8000;
  const BADGES = { act: "Safe to act", wait: "Keep waiting", caution: "Be careful", neutral: "Finished" };
  const COUNTS = {
    pending: "Pending", defaulted: "No reward", late: "Late", duplicate: "Repeated",
    unmatched: "Unmatched", rejected: "Rejected", out_of_order: "Out of order", beyond_horizon: "Past horizon",
  };

  const $ = (id) => document.getElementById(id);
  const whole = (value) => value.toLocaleString("en-US");
  const write = (texts) => Object.entries(texts).forEach(([id, text]) => { $(id).textContent = text; });
  let view = null;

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
    const lines = Charts.featured(report).length;
    document.title = `${report.experiment} · streaming-ci`;
    $("experiment").hidden = false;
    write({
      name: report.experiment,
      method: `${+(report.level * 100).toFixed(4)}% intervals · ${report.estimator}` +
        (report.weights ? `, ${report.weights} weights` : ""),
      badge: BADGES[headline.tone],
      finding: headline.finding,
      advice: headline.advice,
      step: whole(report.step),
      horizon: whole(report.horizon),
      percent: final ? "Complete" : `${Math.floor((100 * report.step) / report.horizon)}%`,
      baseline: report.contrasts[0].baseline,
      "fixed-name": `${fixedName}.`,
      "fixed-note": notes[0],
      "anytime-note": notes[1],
      "trend-note": lines < report.arms.length
        ? `The baseline and the ${lines - 1} most pulled of ${report.arms.length} arms.`
        : "Bands narrow as an arm gets traffic.",
    });
    $("verdict").className = `card verdict ${headline.tone}`;
    $("progress").value = report.step / report.horizon;
    $("counts").replaceChildren(...Object.entries(COUNTS).map(([key, label]) =>
      element("div", [element("dt", label), element("dd", whole(report.counts[key]), report.counts[key] ? "" : "zero")])));
    $("warnings").replaceChildren(...view.warnings.map(warning));

    $("charts").hidden = report.step === 0;
    if (report.step === 0) return;
    Charts.forest($("contrasts"), view, report.contrasts, format);
    Charts.forest($("arms"), view, report.arms, format);
    Charts.trend($("trend"), view, $("band").value, format);
    Charts.allocation($("allocation"), view);
    fillTable(report, fixedName, format);
  }

  function warning({ code, arms, message, serious }) {
    const named = arms.length > 6 ? `${arms.slice(0, 5).join(", ")} and ${arms.length - 5} more` : arms.join(", ");
    const title = code[0].toUpperCase() + code.slice(1).replaceAll("_", " ") + (arms.length ? ` (${named})` : "");
    return element("li", [element("strong", `${title}. `), message], serious ? "serious" : "");
  }

  function fillTable(report, fixedName, format) {
    const contrasts = new Map(report.contrasts.map((row) => [row.arm, row]));
    const cells = (row) => [
      format.number(row.estimate), format.range(row.lower, row.upper), format.range(row.anytime_lower, row.anytime_upper),
    ];
    const intervals = [fixedName, "Anytime interval"];
    const header = ["Arm", "Pulls", "Estimate", ...intervals, "Difference", ...intervals, "Verdict"];
    const rows = report.arms.map((row) => {
      const contrast = contrasts.get(row.arm);
      const versus = contrast ? [...cells(contrast), contrast.verdict] : ["", "", "", "baseline"];
      return [row.arm, whole(row.pulls), ...cells(row), ...versus];
    });
    const line = (tag, texts) => element("tr", texts.map((text) => element(tag, text)));
    $("table").replaceChildren(line("th", header), ...rows.map((texts) => line("td", texts)));
  }

  function showConnection(state, text, alert = "") {
    $("connection").className = `pill ${state}`;
    write({ connection: text, stale: alert });
    $("stale").hidden = !alert;
    $("experiment").classList.toggle("outdated", Boolean(alert));
  }

  function ago(seconds) {
    if (seconds < 5) return "just now";
    const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([size]) => seconds >= size);
    return `${Math.floor(seconds / size)} ${unit} ago`;
  }

  function fillPicker(experiments) {
    const picker = $("picker"), listed = JSON.stringify(experiments);
    picker.hidden = experiments.length < 2;
    if (document.activeElement === picker && picker.length) return; // do not close an open list
    if (picker.dataset.listed !== listed) {
      picker.dataset.listed = listed;
      picker.replaceChildren(...experiments.map(([name, tone]) => new Option(`${name} · ${BADGES[tone]}`, name)));
    }
    picker.value = view?.report.experiment ?? "";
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
    $("empty").hidden = Boolean(fresh.report);
    if (!fresh.report) {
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
    fillPicker(fresh.experiments);
    if (!fresh.ready && fresh.report) {
      showConnection("down", "Not up to date", "The server is not keeping up with Kafka, so these numbers may be old.");
    } else {
      showConnection("live", fresh.report ? `Updated ${ago(fresh.age)}` : "Waiting for data");
    }
  }

  $("band").addEventListener("change", render);
  if ($("saved")) {
    view = JSON.parse($("saved").textContent);
    showConnection("", "Saved report");
    render();
  } else {
    $("picker").addEventListener("change", ({ target }) => {
      location.hash = new URLSearchParams({ experiment: target.value });
    });
    addEventListener("hashchange", () => { historyDue = 0; poll(); });
    poll();
  }
})();
