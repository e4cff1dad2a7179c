import { describe, expected } from '../../core/misuse.js';
import type { ContextManager } from '../../core/protocol.js';
import { checkValues, patching } from '../../managers/patched.js';

/**
 * Sets environment variables, and unsets those given as `undefined`, until the exit. The whole process sees
 * the change, not only the body.
 *
 * @example
 * within(patchedEnv({ LOG_LEVEL: 'debug', CI: undefined }), () => console.log(process.env.LOG_LEVEL));
 */
export function patchedEnv(values: Readonly<Record<string, string | undefined>>): ContextManager<void> {
  checkValues('patchedEnv', values);
  return patching(
    undefined,
    Object.entries(values).map(([name, value]) => {
      checkVariable(name, value);
      return { target: process.env, slot: name, apply: () => replace(name, value) };
    }),
  );
}

/** Node would silently drop such a name, cut such a value short, or turn it into a string. */
function checkVariable(name: string, value: unknown): void {
  if (!/^[^=\0]+$/.test(name))
    throw expected('patchedEnv', 'a name that is not empty and has no "=" or NUL', name);
  if (value === undefined || (typeof value === 'string' && !value.includes('\0'))) return;
  // The value may be a secret, so the message leaves it out.
  throw new TypeError(
    `patchedEnv: expected ${describe(name)} to be a string with no NUL, or undefined to unset it.`,
  );
}

function replace(name: string, value: string | undefined): () => void {
  const previous = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
  set(name, value);
  return () => set(name, previous);
}

function set(name: string, value: string | undefined): void {
  if (value === undefined) Reflect.deleteProperty(process.env, name);
  else process.env[name] = value;
}
