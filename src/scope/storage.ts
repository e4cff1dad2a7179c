/** The one async-local storage. It is made when a scope is first opened, so other code pays nothing for it. */
import { ContextError } from '../core/misuse.js';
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

let areScopesExpected = false;

/** Tells that the program uses scopes, so that a runner gives its body one even before any other has opened. */
export function expectScopes(): void {
  areScopesExpected = true;
}

/** Stands in for the storage while a runner's synchronous code runs in a program that has used no scope yet. */
let syncScope: Scope | undefined;

export function currentScope(): Scope | undefined {
  return storage.peek()?.getStore() ?? syncScope;
}

/** Runs `body` in a scope that `currentScope` or `withEntry` gave. */
export function runInScope<R>(scope: Scope | undefined, body: () => R): R {
  return scope ? storage.get().run(scope, body) : runInScopeIfUsed(undefined, body);
}

/** Starts no storage in a program that uses no scope. There, `scope` lasts until `body` returns or awaits. */
export function runInScopeIfUsed<R>(scope: Scope | undefined, body: () => R): R {
  const store = scope && areScopesExpected && supportsScopes() ? storage.get() : storage.peek();
  const outer = syncScope;
  syncScope = store ? undefined : scope;
  try {
    return store ? store.run(scope, body) : body();
  } finally {
    syncScope = outer;
  }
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
  return store.run(withEntry(key, value, store.getStore() ?? syncScope), body);
}
