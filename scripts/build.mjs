/** Builds `dist`: CommonJS with declarations, and ES modules in `dist/esm`. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

for (const project of ['tsconfig.build.json', 'tsconfig.esm.json']) {
  execFileSync(process.execPath, ['node_modules/typescript-7/bin/tsc', '-p', project], { stdio: 'inherit' });
}
// A bundler reads `sideEffects` from the nearest manifest, so this one repeats it.
writeFileSync('dist/esm/package.json', `${JSON.stringify({ type: 'module', sideEffects: false })}\n`);
