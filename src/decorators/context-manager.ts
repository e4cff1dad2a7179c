import { generatorManager } from '../core/generator-manager.js';
import { expected } from '../core/misuse.js';
import type { AsyncContextManager, ContextManager } from '../core/protocol.js';
import { isAsyncFunction } from '../core/kinds.js';
import { contextFactory, type ContextFactory } from './context-factory.js';

/**
 * Makes a factory of managers from a generator function that yields once. The body runs at the `yield`, and
 * its error is thrown in there: catching it suppresses it, and cleanup belongs in `finally`.
 *
 * @example
 * const group = contextManager(function* (title: string) {
 *   console.group(title);
 *   try {
 *     yield;
 *   } finally {
 *     console.groupEnd();
 *   }
 * });
 * within(group('Import'), () => console.log('indented'));
 */
export function contextManager<Args extends unknown[], Value>(
  setup: (...args: Args) => Generator<Value, unknown, undefined>,
): ContextFactory<Args, ContextManager<Value>>;
export function contextManager<Args extends unknown[], Value>(
  setup: (...args: Args) => AsyncGenerator<Value, unknown, undefined>,
): ContextFactory<Args, AsyncContextManager<Value>>;
export function contextManager(setup: (...args: never[]) => unknown): unknown {
  if (typeof setup !== 'function' || isAsyncFunction(setup)) {
    throw expected(
      'contextManager',
      'a generator function',
      setup,
      'Declare it as function* or async function*.',
    );
  }
  const factory = contextFactory(setup.name || 'contextManager(…)', function (this: unknown, ...args) {
    return generatorManager(setup, this, args);
  });
  return Object.defineProperties(factory, { name: { value: setup.name }, length: { value: setup.length } });
}
