const { existsSync, readFileSync } = require('node:fs');
const { dirname, resolve } = require('node:path');

/** Errs towards yes: text in a string or a comment can match. */
function hasDecorator(code) {
  const withoutDocs = code.replace(/^ *(\/\*\*|\*|\/\/).*/gm, '');
  return /(^|[\s({;])@[\w$(]/.test(withoutDocs);
}

/** Whether the file, or one that it imports by a relative path, has a decorator. */
function reachesDecorator(path, seen = new Set()) {
  if (seen.has(path) || !existsSync(path)) return false;
  seen.add(path);
  const code = readFileSync(path, 'utf8');
  const imports = [...code.matchAll(/'(\.\.?\/[^']+)\.js'/g)];
  return (
    hasDecorator(code) ||
    imports.some(([, name]) => reachesDecorator(resolve(dirname(path), `${name}.ts`), seen))
  );
}

module.exports = { hasDecorator, reachesDecorator };
