"use strict";
"require aqmd";
"require form";
"require uci";
"require ui";
"require view";

function addChoices(option, pairs) {
  for (const [value, label] of pairs) option.value(value, label);
  return option;
}

// LuCI deletes a flag that equals its default, and aqmd reads a missing "enabled" as on.
function addEnabled(section) {
  const option = section.option(form.Flag, "enabled", _("Enabled"));
  option.default = "1";
  option.rmempty = false;
  option.editable = true;
  option.cfgvalue = (id) => (aqmd.isEnabled(uci.get("aqmd", id) ?? {}) ? "1" : "0");
}

function addRate(section, name, title, description) {
  const option = section.option(form.Value, name, title, description);
  option.validate = (_id, text) => aqmd.rateMistake(text) ?? true;
  return option;
}

// A WAN has an interface or a device, and aqmd refuses one with both. So one field sets either.
function addConnection(section, choices) {
  const option = section.option(form.ListValue, "_connection", _("Connection"), _("The one that leads to the modem."));
  const valueOf = (wan) => (wan?.device ? `device ${wan.device}` : `interface ${wan?.interface ?? "wan"}`);
  const values = new Set([...choices.interfaces.map((name) => `interface ${name}`), ...uci.sections("aqmd", "wan").map(valueOf)]);
  for (const name of choices.devices) values.add(`device ${name}`);
  addChoices(option, [...values].map((value) => [value, value.replace(/^interface /, "")]));
  option.forcewrite = true;
  option.cfgvalue = (id) => valueOf(uci.get("aqmd", id));
  option.write = (id, value) => {
    const [kind, name] = value.split(" ");
    uci.unset("aqmd", id, kind === "device" ? "interface" : "device");
    uci.set("aqmd", id, kind, name);
  };
}

function addWANs(map, choices) {
  const section = map.section(form.TypedSection, "wan", _("Internet connection"));
  section.anonymous = true;
  section.addremove = true;
  section.addbtntitle = _("Add a connection");
  addEnabled(section);
  addConnection(section, choices);
  for (const [name, title, share] of [["download", _("Download"), 90], ["upload", _("Upload"), 95]]) {
    const option = addRate(section, name, title, _("Or type %d%% of what a speed test shows, such as 40mbit.").format(share));
    addChoices(option, [["auto", _("Find it automatically")], ["off", _("Do not shape it")]]);
    option.rmempty = false;
    option.forcewrite = true;
    // Without any rate both are automatic, and beside one the other is not shaped.
    option.cfgvalue = (id) => {
      const wan = uci.get("aqmd", id) ?? {};
      const hasRate = wan.upload || wan.download || wan.upload_rate || wan.download_rate;
      return wan[name] ?? wan[`${name}_rate`] ?? (hasRate ? "off" : "auto");
    };
    option.write = (id, value) => {
      uci.unset("aqmd", id, `${name}_rate`);
      uci.set("aqmd", id, name, value);
    };
  }
  addChoices(section.option(form.Value, "overhead", _("Kind of line"), _("Each kind adds some bytes to a packet, which aqmd then counts.")), [
    ["", _("Not set")], ["docsis", _("Cable")], ["ethernet", _("Fibre or Ethernet")], ["pppoe-ptm", _("VDSL with a user name (PPPoE)")],
    ["bridged-ptm", _("VDSL without one")], ["pppoe-llcsnap", _("ADSL")], ["raw", _("Mobile or satellite")], ["conservative", _("I do not know")],
  ]);
  section.option(form.Value, "state", _("Folder for the history"), _("Without one, the history is lost at each restart.")).placeholder = "/mnt/usb/aqmd";
}

function addClasses(map, devices) {
  const section = map.section(form.GridSection, "class", _("Rules"), _("Calls and games need no rule. The first rule that fits takes the traffic."));
  section.anonymous = true;
  section.addremove = true;
  section.sortable = true;
  section.nodescriptions = true;
  section.addbtntitle = _("Add a rule");
  section.modaltitle = _("Rule");
  // Saving a rule draws the page anew, which would lose what has been typed above. A field with a mistake is marked already.
  section.renderMoreOptionsModal = async (...args) => {
    await map.parse().catch(() => {});
    return form.GridSection.prototype.renderMoreOptionsModal.apply(section, args);
  };
  addEnabled(section);

  // The table reads a plain value as HTML, so each gives its text in an element.
  const showAsText = (option, describe = (text) => text) => {
    option.textvalue = (id) => E("span", {}, [[option.cfgvalue(id) ?? []].flat().map(describe).join(", ") || "-"]);
    return option;
  };
  const name = showAsText(section.option(form.Value, "name", _("Name")));
  name.rmempty = false;
  name.cfgvalue = (id) => {
    const rule = uci.get("aqmd", id);
    return rule?.name ?? (rule?.[".anonymous"] === false ? id : null);
  };

  const hosts = section.option(form.DynamicList, "hosts", _("Devices"), _("Or type a name, an address or a network."));
  showAsText(addChoices(hosts, devices), (value) => new Map(devices).get(value.toLowerCase()) ?? value);
  const apps = section.option(form.MultiValue, "apps", _("Kinds of traffic"), _("With none of these and no sites, it is all the devices' traffic."));
  addChoices(apps, [["calls", _("Calls")], ["updates", _("Updates")], ["backups", _("Backups")], ["video", _("Video")]]).modalonly = true;
  Object.assign(section.option(form.DynamicList, "domains", _("Sites")), { placeholder: "example.com", modalonly: true });
  Object.assign(section.option(form.DynamicList, "hours", _("Hours")), { placeholder: "mon-fri 21:00-07:00", modalonly: true });
  showAsText(addChoices(section.option(form.ListValue, "priority", _("Priority")), [["", _("Normal")], ["high", _("High")], ["low", _("Low")]]));
  showAsText(addRate(section, "download_max", _("Download at most"), _("For all its devices together, such as 5mbit or 25%.")));
  showAsText(addRate(section, "upload_max", _("Upload at most")));
  const each = addRate(section, "download_max_each", _("Download of each device"));
  addChoices(each, [["", _("No limit")], ["auto", _("Just below what its own Wi-Fi carries")]]).modalonly = true;
  Object.assign(section.option(form.Value, "quota", _("Quota")), { placeholder: "200GB/month", modalonly: true });
  Object.assign(addRate(section, "over_quota", _("Rate beyond the quota")), { placeholder: "1mbit", modalonly: true });
}

return view.extend({
  load() {
    return Promise.all([aqmd.choices(), aqmd.hostHints(), uci.load("aqmd")]);
  },

  async render([choices, hints]) {
    this.choices = choices;
    this.map = new form.Map("aqmd", _("Traffic shaper"), _("It keeps calls and games smooth while the line is full."));
    addWANs(this.map, choices);
    addClasses(this.map, aqmd.deviceChoices(hints, choices.own_macs));
    return E("div", {}, [choices.has_sqm && !this.map.readonly ? this.renderOffer() : "", await this.map.render()]);
  },

  renderOffer() {
    const button = E("button", { class: "btn cbi-button-action", id: "aqmd-import", click: ui.createHandlerFn(this, "handleImport") }, [_("Import them")]);
    const text = _("SQM has settings on this router. They can take the place of the connections below.");
    return E("div", { class: "alert-message notice" }, [E("p", {}, [text]), button]);
  },

  async handleImport() {
    try {
      const imported = await aqmd.importSQM();
      aqmd.replaceWANs(uci, imported.sections);
      await uci.save();
      await this.map.load();
      await this.map.reset();
      const notes = (imported.notes ?? []).map((text) => aqmd.paragraph(text));
      ui.addNotification(null, [aqmd.paragraph(_("SQM's settings are below. Nothing changes until you apply them.")), ...notes], "notice");
    } catch (failure) {
      ui.addNotification(null, [aqmd.paragraph(failure.message)], "error");
    }
  },

  // save has aqmd check the settings first, since LuCI never learns how a reload has gone. It reports whether it has saved.
  async save() {
    try {
      await this.map.save(() => aqmd.check(aqmd.forCheck(uci.sections("aqmd"))), true);
      return true;
    } catch (failure) {
      const close = E("div", { class: "right" }, [E("button", { class: "btn", click: ui.hideModal }, [_("Close")])]);
      ui.showModal(_("Nothing was applied"), [aqmd.paragraph(failure.message, "error"), close]);
      return false;
    }
  },

  handleSave() {
    return this.save();
  },

  async handleSaveApply(_event, mode) {
    if (!(await this.save())) return;
    if (uci.sections("aqmd", "wan").some(aqmd.isEnabled)) {
      const question = _("SQM is on, and aqmd leaves alone what that shapes. Turn SQM off? Its settings stay.");
      await aqmd.start(this.choices.sqm_is_on && confirm(question));
    }
    ui.changes.apply(mode === "0");
  },
});
