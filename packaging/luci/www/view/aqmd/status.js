"use strict";
"require aqmd";
"require dom";
"require poll";
"require view";

const pollSeconds = 3;

// A chart is a picture, so that nothing in it can run.
function chart({ title, svg }) {
  return E("img", { alt: title, src: `data:image/svg+xml,${encodeURIComponent(svg)}`, style: "width: 100%" });
}

function section(title, rows, ifEmpty) {
  return [E("h3", {}, [title]), rows?.length > 1 ? aqmd.table(rows) : aqmd.paragraph(ifEmpty)];
}

function renderWAN(wan, hasOthers) {
  const name = hasOthers ? `${wan.device}: ` : "";
  if (wan.error) return [aqmd.paragraph(name + _("aqmd does not answer, so the line works without shaping: %s").format(wan.error), "warning")];
  const grid = "display: grid; gap: 8px; grid-template-columns: repeat(auto-fit, minmax(min(100%, 400px), 1fr))";
  return [
    E("h3", { class: `alert-message ${wan.well ? "success" : "warning"}` }, [name + wan.headline]),
    ...(wan.findings ?? []).map((text) => aqmd.paragraph(text[0].toUpperCase() + text.slice(1), "warning")),
    ...wan.sentences.map((text) => aqmd.paragraph(text)),
    E("div", { style: grid }, (wan.charts ?? []).map(chart)),
    ...section(_("Devices, this month"), wan.devices, _("No device has had traffic yet.")),
    ...section(_("This week's events"), wan.events, _("No outage or problem is on record.")),
  ];
}

function renderOverview(overview) {
  const parts = (overview.notes ?? []).map((text) => aqmd.paragraph(text, "notice"));
  if (overview.error) parts.unshift(aqmd.paragraph(_("The settings are not all in force: %s").format(overview.error), "error"));
  if (overview.wans) return [...parts, ...overview.wans.flatMap((wan) => renderWAN(wan, overview.wans.length > 1))];
  return [
    E("h3", { class: "alert-message warning" }, [overview.running ? _("Nothing is being shaped") : _("aqmd is stopped")]),
    ...parts,
    E("p", {}, [E("a", { href: L.url("admin/network/aqmd/settings") }, [_("To start it, see that the connection is enabled in the settings, and apply them.")])]),
  ];
}

function load() {
  return aqmd.overview().then(renderOverview, (failure) => [aqmd.paragraph(_("The router does not answer: %s").format(failure.message), "error")]);
}

return view.extend({
  load,

  render(parts) {
    const body = E("div", { id: "aqmd-status" }, parts);
    poll.add(async () => dom.content(body, await load()), pollSeconds);
    return E("div", { class: "cbi-map" }, [E("h2", {}, [_("Traffic shaper")]), body]);
  },

  handleSave: null,
  handleSaveApply: null,
  handleReset: null,
});
