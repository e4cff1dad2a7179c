// eslint-disable-next-line no-restricted-imports -- Only this can enter the async context of a call from another's.
import { AsyncResource } from 'node:async_hooks';
import { notify } from '../core/notify.js';
import { checkType } from '../core/options.js';
import { isObject, READY } from '../core/thenable.js';
import { activity, type DiagnosticEvent, type Observer, type Origin } from '../scope/activity.js';
import { currentScope, runInScopeIfUsed, type Scope } from '../scope/storage.js';

type Listener = (event: DiagnosticEvent) => unknown;

/** The one that is in use may be that of another installed copy. */
class Listeners implements Observer {
  readonly all = new Set<Listener>();
  private readonly pending: [DiagnosticEvent, Origin][] = [];
  private isFlushing = false;

  captureOrigin(): Origin {
    return new AsyncResource('context-decorators', { requireManualDestroy: true });
  }

  emit(event: DiagnosticEvent, origin = this.captureOrigin()): void {
    if (this.pending.push([Object.freeze(event), origin]) === 1) void READY.then(() => this.flush());
  }

  /** The events of a lock that a listener takes come after the one that it is handling. */
  flush(): void {
    if (this.isFlushing) return;
    this.isFlushing = true;
    try {
      for (const [event, origin] of this.pending) origin.runInAsyncScope(() => this.deliver(event));
    } finally {
      this.pending.length = 0;
      this.isFlushing = false;
    }
  }

  /** In the call's transaction, a listener's failed statement would roll that back. */
  private deliver(event: DiagnosticEvent): void {
    runInScopeIfUsed(variablesOf(currentScope()), () => {
      for (const listener of this.all) notify('A listener of observe()', listener, event, undefined);
    });
  }
}

/** Leaves out the signal, locks and transactions. Not by `instanceof`, since a variable may be another copy's. */
function variablesOf(scope: Scope | undefined): Scope | undefined {
  if (!scope) return undefined;
  const { key, value } = scope;
  const rest = variablesOf(scope.rest);
  return isObject(key) && 'provide' in key && 'peek' in key ? { key, value, rest } : rest;
}

/**
 * Tells `listener` of each lock that is acquired, released, refused or lost, and of how each transaction ends. It
 * sees the variables of the call that the event is about, but is outside its locks and transaction. If it fails,
 * that is logged and changes no call.
 *
 * @returns The function that stops it.
 * @example
 * const stop = observe((event) => {
 *   if (event.type === 'lock.acquired' && event.waitedMs > 1000) console.warn('%s waited long', event.method);
 * });
 */
export function observe(listener: (event: DiagnosticEvent) => unknown): () => void {
  checkType('observe', 'the listener', listener, 'function');
  const state = activity.get();
  const { all } = (state.observer ??= new Listeners()) as Observer & Pick<Listeners, 'all'>;
  // An entry of its own, so that a function that is given twice is stopped twice.
  const entry: Listener = (event) => listener(event);
  all.add(entry);
  return () => {
    if (all.delete(entry) && all.size === 0) state.observer = undefined;
  };
}
