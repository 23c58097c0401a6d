// The rules for `scripts/interop lint`. Paths are from the repository's root.

const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "prefer-const": "error" } },
  { files: ["server/dashboard/**/*.js"], languageOptions: { globals: globals.browser } },
  {
    files: ["interop/js/*.js"],
    languageOptions: { sourceType: "commonjs", globals: globals.node },
    // The SDKs take a workflow as a generator, even if it has no steps.
    rules: { "require-yield": "off" },
  },
];
