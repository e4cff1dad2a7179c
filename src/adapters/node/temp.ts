import { chmodSync, lstatSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve, sep } from 'node:path';
import { expected, reused } from '../../core/misuse.js';
import { checkOptions } from '../../core/options.js';
import type { ContextManager } from '../../core/protocol.js';

/**
 * A new folder that only its owner can open. The value is its path, and the exit removes it with its content.
 *
 * @example
 * import { writeFileSync } from 'node:fs';
 * within(tempDir({ prefix: 'export-' }), (folder) => writeFileSync(`${folder}/rows.csv`, 'a,b'));
 */
export function tempDir(options: { readonly prefix?: string } = {}): ContextManager<string> {
  checkOptions('tempDir', options, ['prefix']);
  return inNewFolder('tempDir', namePart('tempDir', 'prefix', options.prefix), (folder) => folder);
}

/**
 * A new empty file that only its owner can open. The value is its path, and the exit removes it.
 *
 * @example
 * import { writeFileSync } from 'node:fs';
 * within(tempFile({ suffix: '.csv' }), (path) => writeFileSync(path, 'a,b'));
 */
export function tempFile(
  options: { readonly prefix?: string; readonly suffix?: string } = {},
): ContextManager<string> {
  checkOptions('tempFile', options, ['prefix', 'suffix']);
  const prefix = namePart('tempFile', 'prefix', options.prefix);
  const suffix = namePart('tempFile', 'suffix', options.suffix);
  // In a folder of its own, the file stays private even if the body replaces it.
  return inNewFolder('tempFile', prefix, (folder) => {
    const path = join(folder, `${prefix}file${suffix}`);
    writeFileSync(path, '', { flag: 'wx', mode: 0o600 });
    return path;
  });
}

function namePart(where: string, name: string, value: unknown = ''): string {
  if (typeof value === 'string' && !/[/\\\0]/.test(value)) return value;
  throw expected(where, `${name} to be part of a file name, with no slash, backslash or NUL`, value);
}

function inNewFolder(
  title: string,
  prefix: string,
  fill: (folder: string) => string,
): ContextManager<string> {
  let folder: string | undefined;
  const exit = (): void => {
    const made = folder;
    folder = undefined;
    if (made) remove(made);
  };
  return {
    enter(call) {
      if (folder) throw reused(title, call);
      // This avoids `join`, which would resolve a prefix of "..".
      folder = mkdtempSync(resolve(tmpdir()) + sep + prefix);
      try {
        return fill(folder);
      } catch (error) {
        exit();
        throw error;
      }
    },
    exit,
  };
}

function remove(folder: string): void {
  try {
    rmSync(folder, { recursive: true, force: true });
  } catch {
    // An unpacked archive or a module cache may hold read-only folders. For any other cause, the second try throws too.
    makeWritable(folder);
    rmSync(folder, { recursive: true, force: true });
  }
}

/** It follows no link, so nothing outside the folder changes. */
function makeWritable(path: string): void {
  try {
    if (!lstatSync(path).isDirectory()) return;
    chmodSync(path, 0o700);
    for (const name of readdirSync(path)) makeWritable(join(path, name));
  } catch {
    // The folder may be another user's. If it is in the way, the removal reports that.
  }
}
