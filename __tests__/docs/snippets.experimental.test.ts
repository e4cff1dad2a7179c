/**
 * Every `ts` block in the README and docs compiles as a module of its own. A block after
 * `<!-- from: path -->` is instead an excerpt of that file, which is compiled and run with the other tests.
 */
import { snippetErrors } from '../support/tsc.js';
import { pages, read } from './pages.js';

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
  expect(snippetErrors(snippets)).toEqual([]);
}, 300_000);

test('every excerpt stands in its file', () => {
  const unindented = (code: string) => code.replace(/^ +/gm, '');
  const stale = blocks.filter(({ from, code }) => from && !unindented(read(from)).includes(unindented(code)));
  expect(stale.map(({ place }) => place)).toEqual([]);
});

test('a snippet that is wrong is reported with its place', () => {
  const wrong = { place: 'page.md:7', code: "import { within } from 'context-decorators';\nwithin();" };
  expect(snippetErrors([wrong])).toEqual([
    expect.stringMatching(/^page\.md:7 \(2\): .*Expected .* arguments/),
  ]);
});
