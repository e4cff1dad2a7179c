/** The one async-local storage, which carries the scope. */
import { ContextError } from '../core/misuse.js';
import { EMPTY_SCOPE, listWith, scopeWith, valueIn, type Scope } from './scope.js';
import { peekSharedState, sharedState, type Storage } from './shared.js';

interface AsyncHooks {
  AsyncLocalStorage?: new () => Storage;
}

/** There is no import here, since a bundler for the browser would try to resolve it. */
function storageClass(): AsyncHooks['AsyncLocalStorage'] {
  const host = globalThis as AsyncHooks & { process?: { getBuiltinModule?(id: string): unknown } };
  // `getBuiltinModule` came with Node 20.16.
  const loader: { require?(id: string): unknown } = typeof module === 'object' ? module : {};
  const hooks = host.process?.getBuiltinModule?.('node:async_hooks') ?? loader.require?.('node:async_hooks');
  return ((hooks ?? host) as AsyncHooks).AsyncLocalStorage;
}

function createStorage(): Storage {
  const AsyncLocalStorage = storageClass();
  if (AsyncLocalStorage) return new AsyncLocalStorage();
  throw new ContextError(
    'ContextVar, deadline and transactions need AsyncLocalStorage, which this platform lacks. ' +
      'Pass the value as an argument instead.',
  );
}

let isSupported: boolean | undefined;

export function supportsScopes(): boolean {
  return (isSupported ??= storageClass() !== undefined);
}

/**
 * A lock that isn't re-entrant has a scope only once the storage exists. So a transaction or a runner, which must find
 * the locks around it, calls this as soon as it is made.
 */
export function startStorage(): void {
  if (supportsScopes()) sharedState().storage ??= createStorage();
}

export function hasStorage(): boolean {
  return sharedState().storage !== undefined;
}

/** Stands in for the storage while there is none. It lasts only until its body returns or awaits. */
let syncScope: Scope | undefined;

export function currentScope(): Scope {
  return peekSharedState()?.storage?.getStore() ?? syncScope ?? EMPTY_SCOPE;
}

/** It starts the storage if there is none, unless `scope` is the empty one. */
export function runInScope<R>(scope: Scope, body: () => R): R {
  // There is often no scope to leave, and Node 20 would turn its promise hooks on at the first `run`.
  if (scope === EMPTY_SCOPE) return currentScope() === scope ? body() : runInScopeIfStarted(scope, body);
  return (sharedState().storage ??= createStorage()).run(scope, body);
}

/** Like `runInScope`, but it also works on a platform with no storage. */
export function runInScopeIfSupported<R>(scope: Scope, body: () => R): R {
  return supportsScopes() ? runInScope(scope, body) : runInScopeIfStarted(scope, body);
}

/** Like `runInScope`, but it never starts the storage, which on Node 20 slows every promise. */
export function runInScopeIfStarted<R>(scope: Scope, body: () => R): R {
  const store = peekSharedState()?.storage;
  if (store) return store.run(scope, body);
  const outer = syncScope;
  syncScope = scope;
  try {
    return body();
  } finally {
    syncScope = outer;
  }
}

/** Returns what `scope` has for `key`, an object such as a database. */
export function lookUp(key: unknown, scope: Scope | undefined): unknown {
  return valueIn(scope?.entries, key);
}

export function withEntry(key: unknown, value: unknown, scope: Scope): Scope {
  return scopeWith('entries', listWith(scope.entries, key, value), scope);
}

export function runWithEntry<R>(key: unknown, value: unknown, body: () => R): R {
  return runInScope(withEntry(key, value, currentScope()), body);
}
