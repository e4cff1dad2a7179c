/**
 * Compiles with swc, which is many times faster than TypeScript. A file goes to ts-jest if the compiler's own output
 * is part of what it tests (decorators and `using`), or if it has a `jest.mock` to hoist.
 */
const { createHash } = require('node:crypto');
const { readFileSync } = require('node:fs');
const swc = require('@swc/core');
const { hasDecorator } = require('./syntax.cjs');

const SWC_OPTIONS = {
  swcrc: false,
  sourceMaps: 'inline',
  module: { type: 'commonjs', ignoreDynamic: true },
  jsc: { target: 'es2022', parser: { syntax: 'typescript' } },
};

const needsTypeScript = (code) => hasDecorator(code) || /\busing \w+ (=|of)|\bjest\.mock\(/.test(code);

exports.createTransformer = (tsJestOptions) => {
  let tsJest;
  const typeScript = () => (tsJest ??= require('ts-jest').default.createTransformer(tsJestOptions));
  const setup = swc.version + readFileSync(__filename, 'utf8');

  return {
    process(code, path, options) {
      if (needsTypeScript(code)) return typeScript().process(code, path, options);
      return swc.transformSync(code, { ...SWC_OPTIONS, filename: path });
    },
    getCacheKey(code, path, options) {
      if (needsTypeScript(code)) return typeScript().getCacheKey(code, path, options);
      return createHash('sha1').update([setup, path, code, options.instrument].join('\0')).digest('hex');
    },
  };
};
