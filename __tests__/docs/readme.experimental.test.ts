import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root, runScript } from '../support/scripts.js';
import { blockOf, read } from './pages.js';

const readme = read('README.md');

async function outputOf(name: string, code: string) {
  const folder = join(root, 'build', 'readme');
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, `${name}.ts`), code);
  return (await runScript(join(folder, `${name}.ts`))).stdout;
}

test("the README's first example runs as it stands, and needs its lock", async () => {
  expect(await outputOf('first', blockOf(readme, 'ts'))).toBe(blockOf(readme, 'text'));
  expect(await outputOf('no-lock', blockOf(readme, 'ts').replace('@locked()', ''))).toContain('-60 left');
});
