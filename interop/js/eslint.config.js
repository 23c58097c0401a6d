// The rules for `scripts/interop lint`.

const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  {
    languageOptions: { sourceType: "commonjs", globals: globals.node },
    // The SDKs take a workflow as a generator, even if it has no steps.
    rules: { "require-yield": "off", eqeqeq: "error", "prefer-const": "error" },
  },
];
