/** TypeScript 6, through its API. `tsc.ts` is faster where the version doesn't matter. */
import { join } from 'node:path';
import ts from 'typescript';
import { root } from './scripts.js';
import type { Snippet } from './tsc.js';

/** Parsed once, since the dialect doesn't change how a declaration file is read. */
const declarationFiles = new Map<string, ts.SourceFile | undefined>();

export function compilerOptions(tsconfig: string) {
  const { config } = ts.readConfigFile(join(root, tsconfig), (path) => ts.sys.readFile(path)) as {
    config: unknown;
  };
  return ts.parseJsonConfigFileContent(config, ts.sys, root).options;
}

/** Compiles each snippet as an ES module of its own, and gives the errors as `place (line): message`. */
export function compileErrors(snippets: Snippet[], tsconfig = 'tsconfig.json') {
  const files = new Map(snippets.map((snippet, index) => [join(root, `snippet-${index}.mts`), snippet]));
  const options = compilerOptions(tsconfig);
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => files.get(path)?.code ?? ts.sys.readFile(path);
  const parse = host.getSourceFile.bind(host);
  host.getSourceFile = (path, version) => {
    if (!path.endsWith('.d.ts')) return parse(path, version);
    if (!declarationFiles.has(path)) declarationFiles.set(path, parse(path, version));
    return declarationFiles.get(path);
  };
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseForTypeErrors;
  const program = ts.createProgram([...files.keys()], options, host);

  return [...files].flatMap(([path, { place }]) => {
    const file = program.getSourceFile(path) as ts.SourceFile;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      (error) => {
        const { line } = file.getLineAndCharacterOfPosition(error.start ?? 0);
        return `${place} (${line + 1}): ${ts.flattenDiagnosticMessageText(error.messageText, '\n')}`;
      },
    );
  });
}
