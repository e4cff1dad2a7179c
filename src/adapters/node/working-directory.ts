import { fileURLToPath } from 'node:url';
import { checkType } from '../../core/options.js';
import type { ContextManager } from '../../core/protocol.js';
import { patching } from '../../managers/patched.js';

/**
 * Changes the working directory until the exit. The whole process sees the change, not only the body.
 *
 * @example
 * within(workingDirectory('..'), () => console.log(process.cwd()));
 */
export function workingDirectory(path: string | URL): ContextManager<void> {
  const directory = path instanceof URL ? fileURLToPath(path) : path;
  checkType('workingDirectory', 'the path', directory, 'string');
  const apply = (): (() => void) => {
    const previous = process.cwd();
    process.chdir(directory);
    return () => process.chdir(previous);
  };
  return patching(undefined, [{ target: process, slot: 'working directory', apply }]);
}
