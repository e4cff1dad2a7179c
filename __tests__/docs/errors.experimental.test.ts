/** Keeps docs/errors.md in step with the source. */
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import * as core from 'context-decorators';
import * as idempotency from 'context-decorators/idempotency';
import * as transactions from 'context-decorators/transactions';
import { root } from '../support/scripts.js';
import { read } from './pages.js';

type ErrorClass = new (errors: unknown[]) => { code?: string };

const page = read('docs/errors.md');

/** Without comments, and with each string that is split over lines in one piece. */
const source = readdirSync(join(root, 'src'), { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => read(join('src', name)))
  .join('\n')
  .replace(/^ *(\/\*.*?\*\/|\/\/.*?$)/gms, '')
  .replace(/['"`] \+\s+['"`]/g, '');

/** The rows, as lists of cells, of every table whose first column has this heading. */
function rowsUnder(heading: string) {
  return page
    .split('\n\n')
    .filter((block) => block.startsWith(`| ${heading} |`))
    .flatMap((table) => table.trim().split('\n').slice(2))
    .map((row) => row.split('|').slice(1, -1));
}

const quotedIn = (cell: string) => [...cell.matchAll(/`(.+?)`/g)].map(([, text]) => text);
const codeRows = rowsUnder('`code`').map((cells) => cells.slice(0, 3).map((cell) => quotedIn(cell).at(0)));

test('it lists each code of the source, and no other', () => {
  const codes = new Set(source.match(/(?<=')ERR_[A-Z_]+(?=')/g));
  expect(codeRows.map(([code]) => code).sort()).toEqual([...codes].sort());
});

test('each exported error class stands beside its code and its entry', () => {
  const entries = {
    'context-decorators': core,
    'context-decorators/transactions': transactions,
    'context-decorators/idempotency': idempotency,
  };
  const classes = Object.entries(entries).flatMap(([entry, exports]) =>
    Object.entries<unknown>(exports)
      .filter(([name]) => name.endsWith('Error'))
      .map(([name, Class]) => [
        new (Class as ErrorClass)([]).code,
        name,
        entry.replace('context-decorators/', '/'),
      ]),
  );
  expect(codeRows.filter(([, , entry]) => entry).sort()).toEqual(classes.sort());
});

test('each quoted message is in the source', () => {
  const quotes = rowsUnder('Message').flatMap(([cell]) => quotedIn(cell));
  expect(quotes).not.toEqual([]);
  const isInSource = (quote: string) => quote.split('…').every((part) => source.includes(part.trim()));
  expect(quotes.filter((quote) => !isInSource(quote))).toEqual([]);
});
