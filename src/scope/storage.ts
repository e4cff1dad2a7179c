/** The one async-local storage. It is made when a scope is first opened, so other code pays nothing for it. */
import { ContextError } from '../core/misuse.js';
import { checkType } from '../core/options.js';
import { shared } from './shared.js';

/** What async work sees: an immutable list with one entry for each key. */
export interface Scope {
  readonly key: unknown;
  readonly value: unknown;
  readonly rest: Scope | undefined;
}

interface Storage {
  getStore(): Scope | undefined;
  run<R>(scope: Scope | undefined, body: () => R): R;
}

interface AsyncHooks {
  AsyncLocalStorage?: new () => Storage;
}

const storage = shared('storage.v1', (): Storage => {
  const AsyncLocalStorage = storageClass();
  if (AsyncLocalStorage) return new AsyncLocalStorage();
  throw new ContextError(
    'ContextVar, deadline and transactions need AsyncLocalStorage, which this platform lacks. ' +
      'Pass the value as an argument instead.',
  );
});

/** There is no import here, since a bundler for the browser would try to resolve it. */
function storageClass(): AsyncHooks['AsyncLocalStorage'] {
  const host = globalThis as AsyncHooks & { process?: { getBuiltinModule?(id: string): unknown } };
  // `getBuiltinModule` came with Node 20.16.
  const loader: { require?(id: string): unknown } = typeof module === 'object' ? module : {};
  const hooks = host.process?.getBuiltinModule?.('node:async_hooks') ?? loader.require?.('node:async_hooks');
  return ((hooks ?? host) as AsyncHooks).AsyncLocalStorage;
}

let isSupported: boolean | undefined;

export function supportsScopes(): boolean {
  return (isSupported ??= storageClass() !== undefined);
}

export function currentScope(): Scope | undefined {
  return storage.peek()?.getStore();
}

/** Runs `body` in a scope that `currentScope` or `withEntry` gave. */
export function runInScope<R>(scope: Scope | undefined, body: () => R): R {
  return scope || storage.peek() ? storage.get().run(scope, body) : body();
}

export function lookUp(key: unknown, scope: Scope | undefined): unknown {
  while (scope && scope.key !== key) scope = scope.rest;
  return scope?.value;
}

/** The entry that `key` had is dropped, or a job that schedules itself would grow its scope for ever. */
export function withEntry(key: unknown, value: unknown, scope: Scope | undefined): Scope {
  return { key, value, rest: without(key, scope) };
}

function without(key: unknown, scope: Scope | undefined): Scope | undefined {
  if (!scope) return undefined;
  if (scope.key === key) return scope.rest;
  const rest = without(key, scope.rest);
  return rest === scope.rest ? scope : { key: scope.key, value: scope.value, rest };
}

export function runWithEntry<R>(key: unknown, value: unknown, body: () => R): R {
  const store = storage.get();
  return store.run(withEntry(key, value, store.getStore()), body);
}

/**
 * Runs `fn` outside every enclosing variable, signal, lock and transaction. It is for background work that
 * the caller doesn't wait for.
 *
 * @example
 * declare function sendReceipt(): Promise<void>;
 * detached(sendReceipt).catch(console.error);
 */
export function detached<R>(fn: () => R): R {
  checkType('detached', 'its argument', fn, 'function');
  return runInScope(undefined, fn);
}
