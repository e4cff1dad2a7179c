/** A user's decorators keep their inference and refusals once their package has been built with `declaration`. */
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { root } from '../support/scripts.js';
import { tsc } from '../support/tsc.js';

let project: string;
const modules = (...names: string[]) => join(project, 'node_modules', ...names);
const caseText = (name: string) => readFileSync(join(__dirname, 'cases', name), 'utf8');

function compile(file: string, options: object) {
  const config = {
    extends: join(root, 'tsconfig.base.json'),
    compilerOptions: { types: [], lib: ['es2022', 'dom', 'esnext.disposable'], ...options },
    files: [file],
  };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify(config));
  return tsc([], project);
}

beforeAll(() => {
  project = mkdtempSync(join(tmpdir(), 'context-decorators-'));
  cpSync(join(root, 'package.json'), modules('context-decorators', 'package.json'));
  symlinkSync(join(root, 'node_modules', 'rxjs'), modules('rxjs'), 'junction');
  const dist = modules('context-decorators', 'dist');
  expect(tsc(['-p', 'tsconfig.build.json', '--outDir', dist, '--emitDeclarationOnly', '--noCheck'])).toEqual(
    [],
  );

  mkdirSync(modules('library'));
  writeFileSync(join(project, 'index.ts'), caseText('library.ts'));
  expect(compile('index.ts', { declaration: true, rootDir: '.', outDir: modules('library') })).toEqual([]);

  writeFileSync(join(project, 'given.ts'), caseText('given.ts'));
  writeFileSync(join(project, 'service.ts'), caseText('defined.ts').replace("'./library.js'", "'library'"));
}, 300_000);

afterAll(() => rmSync(project, { recursive: true, force: true }));

test("the package's declarations name only public entries", () => {
  const emitted = readFileSync(modules('library', 'index.d.ts'), 'utf8');
  expect(emitted).toContain('const atomic: import("context-decorators").DefinedDecorator<');
  expect(emitted).not.toMatch(/node_modules|\/dist\/|\bany\b/);
});

// A refusal that is lost leaves an expect-error directive unused, which is an error.
test.each([true, false])(
  'a service compiles against them, with experimentalDecorators: %s',
  (isExperimental) => {
    expect(compile('service.ts', { noEmit: true, experimentalDecorators: isExperimental })).toEqual([]);
  },
  300_000,
);
