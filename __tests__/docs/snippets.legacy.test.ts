/**
 * Every `ts` block in the README and docs compiles as a module of its own. A block after
 * `<!-- from: path -->` is instead an excerpt of that file, which is compiled and run with the other tests.
 */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { compileErrors } from '../support/compile.js';
import { root } from '../support/scripts.js';

const read = (path: string) => readFileSync(join(root, path), 'utf8');
const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith('.md'),
);
const blocks = pages.flatMap((page) => {
  const text = read(page);
  return [...text.matchAll(/(?:<!-- from: (\S+) -->\n+)?```ts\n(.*?)```/gs)].map((match) => ({
    place: `${page}:${text.slice(0, match.index).split('\n').length}`,
    from: match.at(1),
    code: match[2],
  }));
});

test('every snippet compiles', () => {
  const snippets = blocks.filter(({ from }) => !from);
  expect(snippets.length).toBeGreaterThan(0);
  expect(compileErrors(snippets)).toEqual([]);
}, 300_000);

test('every excerpt stands in its file', () => {
  const unindented = (code: string) => code.replace(/^ +/gm, '');
  const stale = blocks.filter(({ from, code }) => from && !unindented(read(from)).includes(unindented(code)));
  expect(stale.map(({ place }) => place)).toEqual([]);
});

test('every relative link leads to a file', () => {
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:|#)([^)#\s]+)[^)]*\)/g)]
      .filter(([, target]) => !existsSync(join(root, dirname(page), target)))
      .map(([, target]) => `${page}: ${target}`),
  );
  expect(broken).toEqual([]);
});
