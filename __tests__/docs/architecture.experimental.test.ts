import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../support/scripts.js';
import { read } from './pages.js';

const page = read('docs/architecture.md');
const namesIn = (text: string) => [...text.matchAll(/[`'](\w+)[`']/g)].map(([, name]) => name);

test('its layers are those that the linter holds', () => {
  const [, config] = /const mayImport = \{(.*?)\};/s.exec(read('eslint.config.mjs')) ?? [];
  const linted = [...config.matchAll(/(\w+): \[(.*)\]/g)].map(([, layer, allowed]) => [
    layer,
    namesIn(allowed),
  ]);
  const table = page.split('\n\n').find((block) => block.startsWith('| Folder')) ?? '';
  const documented = table
    .split('\n')
    .slice(2)
    .map((row) => row.split('|'))
    .flatMap(([, layers, , allowed]) => namesIn(layers).map((layer) => [layer, namesIn(allowed)]));
  expect(Object.fromEntries(documented)).toEqual({ ...Object.fromEntries(linted), adapters: [] });
});

test('each file that it names exists', () => {
  const files = [...page.matchAll(/`([\w/-]+\.ts)`/g)].map(([, file]) => file);
  const exists = (file: string) =>
    ['src', 'src/scope'].some((folder) => existsSync(join(root, folder, file)));
  expect(files.length).toBeGreaterThan(20);
  expect(files.filter((file) => !exists(file))).toEqual([]);
});
