import { isManager, isRunner } from '../core/contexts.js';
import { isClass } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import type { Call } from '../core/protocol.js';

/** What one decorator puts around a method. */
export interface Layer {
  /** Gives the context, or the list of them, for one call. */
  readonly factory: (call: Call) => unknown;
  readonly fallback?: ((error: unknown, call: Call) => unknown) | undefined;
  /** The call gives a promise even when the factory throws. */
  readonly isAsync?: boolean;
}

export function checkFactory(where: string, factory: unknown): void {
  if (isClass(factory)) {
    throw new TypeError(`${where}: expected a factory, got a class. Pass () => new ${factory.name}(…).`);
  }
  if (typeof factory === 'function') return;
  const fix =
    isManager(factory) || isRunner(factory)
      ? 'It is a context itself: pass () => makeIt() for a new one on each call, or () => it to share this one.'
      : 'Pass () => context.';
  throw expected(where, 'a factory that returns a context', factory, fix);
}
