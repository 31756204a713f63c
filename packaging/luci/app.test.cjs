// Runs the app's modules as LuCI does, with stand-ins for what they require.
const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const test = require("node:test");

const read = (name) => fs.readFileSync(path.join(__dirname, name), "utf8");

String.prototype.format = function (value) {
  return this.replace(/%[sd]/, () => value);
};

// Like LuCI's, this takes a bare string for markup. Here that is a failure.
function E(tag, attributes, children = []) {
  assert.ok(Array.isArray(children), `<${tag}> would read ${children} as HTML`);
  return { tag, attributes, children };
}

const textOf = (node) => (typeof node === "string" ? node : (node.children ?? node).map(textOf).join(" "));

// load answers the module's calls from replies, and notes them in calls.
function load(file, { replies = {}, calls = [], ...modules } = {}) {
  const declare = ({ object, method }) => async (...args) => (calls.push([object, method, ...args]), replies[method] ?? {});
  const scope = { E, _: (text) => text, L: { url: (to) => to }, baseclass: { extend: (o) => o }, view: { extend: (o) => o }, rpc: { declare }, ...modules };
  if (file !== "aqmd.js") scope.aqmd = load("aqmd.js", { replies, calls });
  return new Function(...Object.keys(scope), read(`www/${file}`))(...Object.values(scope));
}

function fakeUCI(sections) {
  const find = (id) => sections.find((section) => section[".name"] === id);
  return {
    sections: (_file, type) => sections.filter((section) => !type || section[".type"] === type),
    get: (_file, id) => find(id),
    set: (_file, id, name, value) => (find(id)[name] = value),
    remove: (_file, id) => sections.splice(sections.indexOf(find(id)), 1),
    add: (_file, type, name) => (sections.push({ ".type": type, ".name": name ?? "new", ".anonymous": !name }), name ?? "new"),
  };
}

const wan = (options) => ({ ".type": "wan", ".name": "wan", ".anonymous": false, ...options });

// saveAndApply returns all that the settings page does, in order.
async function saveAndApply(sections, replies, choices = {}) {
  const calls = [];
  const ui = { showModal: (_title, parts) => calls.push(["ui", textOf(parts[0])]), changes: { apply: () => calls.push(["ui", "apply"]) } };
  const page = load("view/aqmd/settings.js", { replies, calls, ui, uci: fakeUCI(sections), confirm: () => true });
  page.choices = choices;
  page.map = { save: async (beforeStaging) => (await beforeStaging(), calls.push(["uci", "stage"])) };
  await page.handleSaveApply(null, "0");
  return calls.map(([, what, argument]) => (argument === true ? `${what} replacing SQM` : what));
}

test("a mistake is shown, and nothing is staged, started or applied", async () => {
  assert.deepEqual(await saveAndApply([wan()], { check: { error: "<b>no unit" } }), ["check", "<b>no unit"]);
});

test("applying starts the service, unless every WAN is disabled", async () => {
  assert.deepEqual(await saveAndApply([wan()], {}), ["check", "stage", "start", "apply"]);
  assert.deepEqual(await saveAndApply([wan()], {}, { sqm_is_on: true }), ["check", "stage", "start replacing SQM", "apply"]);
  assert.deepEqual(await saveAndApply([wan({ enabled: "off" })], {}, { sqm_is_on: true }), ["check", "stage", "apply"]);
});

test("the check gets lists as lists, and no name for an anonymous section", () => {
  const sections = [{ ".type": "class", ".name": "cfg01", ".anonymous": true, ".index": 1, hosts: ["tv"], name: "a", gone: null }];
  const options = [{ name: "hosts", values: ["tv"], list: true }, { name: "name", values: ["a"], list: false }];
  assert.deepEqual(load("aqmd.js").forCheck(sections), [{ type: "class", name: "", options }]);
});

test("an import replaces the WANs, and keeps a class even if it has the same name", () => {
  const sections = [wan(), { ".type": "class", ".name": "eth1" }];
  load("aqmd.js").replaceWANs(fakeUCI(sections), [{ type: "wan", name: "eth1", options: [{ name: "device", values: ["eth1"] }] }]);
  assert.deepEqual(sections, [{ ".type": "class", ".name": "eth1" }, { ".type": "wan", ".name": "new", ".anonymous": true, device: "eth1" }]);
});

test("devices are picked by name, and the router is not among them", () => {
  const hints = { "02:0A": { ipaddrs: ["10.0.0.9"] }, "02:0B": { name: "tv.lan", ipaddrs: ["10.0.0.7"] }, "02:0C": { name: "OpenWrt" } };
  assert.deepEqual(load("aqmd.js").deviceChoices(hints, ["02:0c"]), [["02:0b", "tv (10.0.0.7)"], ["02:0a", "10.0.0.9"]]);
});

test("a rate without a unit is a mistake", () => {
  const { rateMistake } = load("aqmd.js");
  assert.deepEqual(["8000", " 2,5 ", "8mbit", "auto", "25%", "", undefined].filter(rateMistake), ["8000", " 2,5 "]);
});

test("the status shows the router's words as text, in every state", async () => {
  const name = "<img src=x>";
  const shaping = { device: "eth1", headline: "All is well", well: true, sentences: [name], findings: [name], devices: [["Device"], [name]], events: [["When"]] };
  for (const [overview, wanted] of [
    [{ running: true, wans: [shaping] }, ["All is well", "No outage", name]],
    [{ running: true, error: name, wans: [shaping, { device: "wwan0", error: "gone" }] }, [`not all in force: ${name}`, "wwan0: aqmd does not answer"]],
    [{ running: true, notes: [name] }, ["Nothing is being shaped", name]],
    [{ running: false }, ["aqmd is stopped"]],
  ]) {
    const text = textOf(await load("view/aqmd/status.js", { replies: { overview } }).load());
    for (const words of wanted) assert.ok(text.includes(words), `${text} lacks ${words}`);
  }
});

test("the ACL grants just the methods that are called, and none that changes anything for reading", () => {
  const declared = [];
  load("aqmd.js", { rpc: { declare: ({ object, method }) => declared.push(`${object} ${method}`) } });
  const { read: reading, write: writing } = JSON.parse(read("acl.json"))["luci-app-aqmd"];
  const granted = (half) => Object.entries(half.ubus).flatMap(([object, methods]) => methods.map((method) => `${object} ${method}`));
  assert.deepEqual([...granted(reading), ...granted(writing)].sort(), declared.sort());
  assert.ok(!granted(reading).includes("luci.aqmd start"));
});
