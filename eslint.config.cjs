// "make lint" installs these modules, outside the tree.
const js = require("@eslint/js");
const globals = require("globals");

// LuCI runs each of its modules as the body of a function, with what that requires as arguments.
const luci = Object.fromEntries(
  ["_", "E", "L", "aqmd", "baseclass", "dom", "form", "network", "poll", "rpc", "uci", "ui", "view", "widgets"].map((name) => [name, "readonly"]),
);

module.exports = [
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["packaging/luci/www/**"], languageOptions: { sourceType: "script", parserOptions: { ecmaFeatures: { globalReturn: true } }, globals: luci } },
  { files: ["**/*.test.cjs"], languageOptions: { globals: globals.node } },
];
