import type { ContextManager } from '../core/protocol.js';
import { ignore } from '../core/thenable.js';

/**
 * A context that does nothing, and whose value is `value`. It stands in where a context is optional.
 *
 * @example
 * declare const verbose: boolean;
 * within(verbose ? stopwatch() : nullContext(), () => console.log('working'));
 */
export function nullContext(): ContextManager<undefined>;
export function nullContext<Value>(value: Value): ContextManager<Value>;
export function nullContext(value?: unknown): ContextManager {
  return { enter: () => value, exit: ignore };
}
