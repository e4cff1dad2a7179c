/** The published declarations, as a user's project sees them in its `node_modules`. */
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import ts from 'typescript';
import { compilerOptions } from '../support/compile.js';
import { root } from '../support/scripts.js';
import { tsc } from '../support/tsc.js';

let project: string;
const declarations: string[] = [];
const installed = () => join(project, 'node_modules', 'context-decorators');

const messagesOf = (diagnostics: readonly ts.Diagnostic[]) =>
  diagnostics.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'));

beforeAll(() => {
  project = mkdtempSync(join(tmpdir(), 'context-decorators-'));
  cpSync(join(root, 'package.json'), join(installed(), 'package.json'));
  symlinkSync(join(root, 'node_modules'), join(installed(), 'node_modules'), 'junction');
  const dist = join(installed(), 'dist');
  expect(tsc(['-p', 'tsconfig.build.json', '--outDir', dist, '--emitDeclarationOnly'])).toEqual([]);
  declarations.push(...ts.sys.readDirectory(dist, ['.d.ts']));
}, 300_000);

afterAll(() => rmSync(project, { recursive: true, force: true }));

test('the only `any` is in the constructor type of a mixin', () => {
  const found: string[] = [];
  for (const path of declarations) {
    const file = ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest, true);
    const visit = (node: ts.Node) => {
      if (node.kind === ts.SyntaxKind.AnyKeyword) {
        const declaration = ts.findAncestor(node, ({ parent }) => parent === file);
        found.push(declaration?.getText() ?? relative(project, path));
      }
      node.forEachChild(visit);
    };
    visit(file);
  }
  expect(found).toEqual([expect.stringMatching(/^type MixinConstructor\b.*\(\.\.\.args: any\[\]\)/)]);
});

test.each(['cts', 'mts'])('a library in a .%s file can export what the package makes', (extension) => {
  const source = join(project, `library.${extension}`);
  writeFileSync(source, readFileSync(join(__dirname, 'cases', 'exports.ts')));
  const program = ts.createProgram([source], {
    ...compilerOptions('tsconfig.base.json'),
    types: [],
    declaration: true,
    emitDeclarationOnly: true,
  });
  let emitted = '';
  program.emit(undefined, (_path, text) => (emitted = text));

  expect(messagesOf(ts.getPreEmitDiagnostics(program))).toEqual([]);
  expect(emitted).toContain('export declare class Counted');
  // A path into the package would break for the library's own users.
  expect(emitted).not.toMatch(/node_modules|\/dist\//);
});
