"use strict";
"require baseclass";
"require rpc";

// What the two views share. LuCI's E() reads a bare string as HTML, so text from the router always goes in an array.

function method(name, ...params) {
  return rpc.declare({ object: "luci.aqmd", method: name, params, reject: true });
}

// orThrow turns the error in a reply into a failure.
function orThrow(call) {
  return async (...args) => {
    const reply = await call(...args);
    if (reply.error) throw new Error(reply.error);
    return reply;
  };
}

return baseclass.extend({
  overview: method("overview"),
  choices: method("choices"),
  hostHints: rpc.declare({ object: "luci-rpc", method: "getHostHints" }),
  check: orThrow(method("check", "sections")),
  importSQM: orThrow(method("import")),
  start: orThrow(method("start", "replace_sqm")),

  // forCheck takes the sections as LuCI's uci has them.
  forCheck(sections) {
    const isOption = ([name, value]) => !name.startsWith(".") && value != null;
    return sections.map((section) => ({
      type: section[".type"],
      name: section[".anonymous"] ? "" : section[".name"],
      options: Object.entries(section)
        .filter(isOption)
        .map(([name, value]) => ({ name, values: [value].flat().map(String), list: Array.isArray(value) })),
    }));
  },

  // isEnabled reads the option as aqmd does, for which a missing one is on.
  isEnabled(section) {
    return !["0", "off", "false", "no", "disabled"].includes(section.enabled);
  },

  // replaceWANs puts imported sections in place of the WANs, and keeps the classes.
  replaceWANs(uci, imported) {
    for (const wan of uci.sections("aqmd", "wan")) uci.remove("aqmd", wan[".name"]);
    for (const section of imported) {
      const isFree = section.name && !uci.get("aqmd", section.name);
      const id = uci.add("aqmd", section.type, isFree ? section.name : undefined);
      for (const option of section.options) uci.set("aqmd", id, option.name, option.list ? option.values : option.values[0]);
    }
  },

  // deviceChoices returns pairs of a MAC and what to call it, those with a name first. A MAC holds while addresses change.
  deviceChoices(hints, ownMACs) {
    return Object.entries(hints)
      .filter(([mac]) => !ownMACs.includes(mac.toLowerCase()))
      .map(([mac, hint]) => ({ mac: mac.toLowerCase(), name: hint.name?.split(".")[0], address: hint.ipaddrs?.[0] ?? mac }))
      .sort((a, b) => !a.name - !b.name || (a.name ?? a.address).localeCompare(b.name ?? b.address))
      .map(({ mac, name, address }) => [mac, name ? `${name} (${address})` : address]);
  },

  // rateMistake finds the usual one as it is typed. aqmd itself checks the rest before anything is saved.
  rateMistake(text) {
    return /^\s*[\d.,]+\s*$/.test(text ?? "") ? _("A rate needs its unit, such as 20mbit or 800kbit.") : null;
  },

  paragraph(text, kind) {
    return E("p", kind ? { class: `alert-message ${kind}` } : {}, [text]);
  },

  // table has its headings in the first row. On a phone, LuCI's themes show each cell under its data-title.
  table([headings, ...rows]) {
    const cells = (row) => row.map((text, i) => E("td", { class: "td", "data-title": headings[i], style: "overflow-wrap: anywhere" }, [text]));
    return E("table", { class: "table" }, [
      E("tr", { class: "tr table-titles" }, headings.map((text) => E("th", { class: "th" }, [text]))),
      ...rows.map((row) => E("tr", { class: "tr" }, cells(row))),
    ]);
  },
});
