/** Runs TypeScript 7, the native compiler. It is about five times as fast as version 6, but is called as a program. */
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './scripts.js';

export interface Snippet {
  /** Names the snippet in the result. */
  place: string;
  code: string;
}

/** Gives the compiler's errors, one to an element. */
export function tsc(args: string[], cwd = root) {
  const program = join(root, 'node_modules', 'typescript-7', 'bin', 'tsc');
  const { status, stdout, stderr } = spawnSync(process.execPath, [program, '--pretty', 'false', ...args], {
    cwd,
    encoding: 'utf8',
  });
  const errors = stdout.split(/\n(?! )/).filter(Boolean);
  if (status !== 0 && errors.length === 0) throw new Error(`tsc ended with ${String(status)}: ${stderr}`);
  return errors;
}

/** Calls `use` with an empty folder under `build`, where packages resolve as they do in the root. */
export function inBuildFolder<T>(use: (folder: string) => T) {
  mkdirSync(join(root, 'build'), { recursive: true });
  const folder = mkdtempSync(join(root, 'build', 'tsc-'));
  try {
    return use(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Compiles each snippet as an ES module of its own, and gives the errors as `place (line): message`. */
export function snippetErrors(snippets: Snippet[], tsconfig = 'tsconfig.json') {
  return inBuildFolder((folder) => {
    for (const [index, { code }] of snippets.entries()) writeFileSync(join(folder, `${index}.mts`), code);
    const config = {
      extends: join(root, tsconfig),
      // Relative imports resolve as if the snippets stood in the root.
      compilerOptions: { rootDirs: ['.', root] },
      include: ['*.mts'],
      exclude: [],
    };
    writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
    return tsc([], folder).map((error) =>
      error.replace(
        /^(\d+)\.mts\((\d+),\d+\)/,
        (_, index: string, line: string) => `${snippets[Number(index)].place} (${line})`,
      ),
    );
  });
}
