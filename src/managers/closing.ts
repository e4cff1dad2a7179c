import { withoutVerdict } from '../core/contexts.js';
import type { MayBePromise } from '../core/inference.js';
import { expected } from '../core/misuse.js';
import type { AsyncContextManager, ContextManager } from '../core/protocol.js';
import { isObject, isThenable } from '../core/thenable.js';

/**
 * A context whose value is `thing`, and whose exit calls `thing.close()` and waits if that is async.
 *
 * @example
 * import { opendir } from 'node:fs/promises';
 * const first = await within(closing(await opendir('.')), (folder) => folder.read());
 */
export function closing<Thing extends Closable>(
  thing: Thing,
): true extends MayBePromise<Closed<Thing>> ? AsyncContextManager<Thing> : ContextManager<Thing>;
export function closing(thing: Closable): AsyncContextManager {
  // The engine would await a thenable, since it is this context's value. If it rejected, nothing would close it.
  if (!isObject(thing) || typeof thing.close !== 'function' || isThenable(thing)) {
    throw expected('closing', 'an object with a close method that is no promise', thing);
  }
  return { enter: () => thing, exit: () => withoutVerdict(thing.close()) };
}

interface Closable {
  close(): unknown;
}

/** What `close()` returns. Inference sees only its last overload, which in Node's classes often takes a callback. */
type Closed<Thing extends Closable> = Thing extends { close(): PromiseLike<unknown> }
  ? Promise<void>
  : ReturnType<Thing['close']>;
