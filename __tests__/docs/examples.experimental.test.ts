/**
 * Every export has a doc comment with an example. Each example, a member's too, compiles in
 * both dialects as a module of its own, in which the package's names are imported already.
 */
import { join, relative } from 'node:path';
import ts from 'typescript';
import { compilerOptions } from '../support/compile.js';
import { entries } from '../support/entries.js';
import { root } from '../support/scripts.js';
import { snippetErrors } from '../support/tsc.js';

/** Only to list the exports and their comments, so it reads nothing outside `src`. */
const program = ts.createProgram(ts.sys.readDirectory(join(root, 'src'), ['.ts']), {
  ...compilerOptions('tsconfig.build.json'),
  noLib: true,
  noResolve: true,
});
const checker = program.getTypeChecker();

const exported = entries.flatMap(({ name: entry, source }) => {
  const module = checker.getSymbolAtLocation(program.getSourceFile(source) as ts.SourceFile) as ts.Symbol;
  return checker.getExportsOfModule(module).map((alias) => {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    return { entry, name: alias.name, symbol };
  });
});

/** On one line, so that errors keep the example's own line numbers. */
const imports = exported
  .map(({ entry, name, symbol }) => {
    return `import ${symbol.flags & ts.SymbolFlags.Value ? '' : 'type '}{ ${name} } from '${entry}'; `;
  })
  .join('');

/** An example runs to the next one or to the comment's end. TypeScript's parser would end it at a decorator. */
function examplesOn(node: ts.Node) {
  const file = node.getSourceFile();
  const comments = ts.getJSDocCommentsAndTags(node).filter(ts.isJSDoc);
  return comments.flatMap((comment) => {
    const { line } = file.getLineAndCharacterOfPosition(comment.getStart());
    const text = comment
      .getText()
      .slice(0, -'*/'.length)
      .replaceAll(/^ *\* ?/gm, '');
    const place = `${relative(root, file.fileName)}:${line + 1}`;
    return text
      .split('@example')
      .slice(1)
      .map((code) => ({ place, code: code.trim() }));
  });
}

function examplesWithin(node: ts.Node) {
  const examples = examplesOn(node);
  node.forEachChild((child) => void examples.push(...examplesWithin(child)));
  return examples;
}

test.each(exported)('$name of $entry has a description and an example', ({ symbol }) => {
  expect(ts.displayPartsToString(symbol.getDocumentationComment(checker))).not.toBe('');
  // The comment on the implementation of an overloaded function is not published.
  const [first] = symbol.declarations as ts.Declaration[];
  expect(examplesOn(first).filter(({ code }) => code)).not.toEqual([]);
});

test.each(['tsconfig.json', 'tsconfig.standard.json'])(
  'every example compiles under %s',
  (tsconfig) => {
    const examples = program
      .getSourceFiles()
      .filter((file) => !file.isDeclarationFile)
      .flatMap(examplesWithin);
    const snippets = examples.map(({ place, code }) => ({ place, code: imports + code }));
    expect(snippets.length).toBeGreaterThanOrEqual(exported.length);
    expect(snippetErrors(snippets, tsconfig)).toEqual([]);
  },
  300_000,
);
