/**
 * Compiles the files under `cases/` in both dialects. There, the text after each expect-error directive is a part
 * of the message that the compiler must give for the next line, so a case can't pass for the wrong reason.
 */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileErrors } from '../support/compile.js';

const DIRECTIVE = /\/\/ @ts-expect-error (.+)/g;
const folder = join(__dirname, 'cases');

function readCase(name: string) {
  const text = readFileSync(join(folder, name), 'utf8');
  const refusals = [...text.matchAll(DIRECTIVE)].map((match) => ({
    place: `${name} (${text.slice(0, match.index).split('\n').length + 1}): `,
    message: match[1],
  }));
  // Snippets are compiled as if they stood in the project's root.
  const code = text.replace(DIRECTIVE, '').replaceAll("from './", "from './__tests__/types/cases/");
  return { place: name, code, refusals };
}

describe.each([
  { dialect: 'experimentalDecorators', tsconfig: 'tsconfig.json', leftOut: '.standard.' },
  { dialect: 'standard decorators', tsconfig: 'tsconfig.standard.json', leftOut: '.experimental.' },
])('with $dialect', ({ tsconfig, leftOut }) => {
  const cases = readdirSync(folder)
    .filter((name) => name !== 'given.ts' && !name.includes(leftOut))
    .map(readCase);
  const refusals = cases.flatMap((file) => file.refusals);
  let errors: string[];

  beforeAll(() => {
    errors = compileErrors(cases, tsconfig);
  }, 300_000);

  test('every line that is not marked compiles', () => {
    expect(errors.filter((error) => !refusals.some(({ place }) => error.startsWith(place)))).toEqual([]);
  });

  test.each(refusals)('$place is refused with $message', ({ place, message }) => {
    expect(errors.filter((error) => error.startsWith(place)).join('\n')).toContain(message);
  });
});
