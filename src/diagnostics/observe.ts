// eslint-disable-next-line no-restricted-imports -- Only this can enter the async context of a call from another's.
import { AsyncResource } from 'node:async_hooks';
import { notify } from '../core/notify.js';
import { checkType } from '../core/options.js';
import { READY } from '../core/thenable.js';
import type { DiagnosticEvent } from '../scope/events.js';
import { EMPTY_SCOPE, scopeWith } from '../scope/scope.js';
import { sharedState, type Observer, type Origin } from '../scope/shared.js';
import { currentScope, runInScope } from '../scope/storage.js';

type DiagnosticListener = (event: DiagnosticEvent) => unknown;

/** All listeners of the process. The instance in the shared state may come from another installed copy. */
class Listeners implements Observer {
  readonly all = new Set<DiagnosticListener>();
  /** An event has no origin if it was emitted inside `flushAfter`, which delivers it in that same context. */
  private pending: { readonly event: DiagnosticEvent; readonly origin: Origin | undefined }[] = [];
  private state: 'idle' | 'collecting' | 'flushing' = 'idle';

  captureOrigin(): Origin {
    return new AsyncResource('context-decorators', { requireManualDestroy: true });
  }

  emit(event: DiagnosticEvent, origin?: Origin): void {
    if (this.state === 'idle' && this.pending.length === 0) void READY.then(() => this.flush());
    if (this.state !== 'collecting') origin ??= this.captureOrigin();
    this.pending.push({ event: Object.freeze(event), origin });
  }

  flushAfter<R>(change: () => R): R {
    if (this.state !== 'idle') return change();
    this.state = 'collecting';
    try {
      return change();
    } finally {
      this.flush();
    }
  }

  /** If a listener takes a lock, the events of that join `pending`, and this same loop delivers them. */
  private flush(): void {
    this.state = 'flushing';
    try {
      for (const { event, origin } of this.pending) {
        if (origin) origin.runInAsyncScope(() => this.deliver(event));
        else this.deliver(event);
      }
    } finally {
      this.pending = [];
      this.state = 'idle';
    }
  }

  /** Listeners see only the call's variables. Inside its transaction, a listener's failure would roll that back. */
  private deliver(event: DiagnosticEvent): void {
    const scope = currentScope();
    if (scope === EMPTY_SCOPE) return this.tell(event);
    const outside = scope.variables ? scopeWith('variables', scope.variables, EMPTY_SCOPE) : EMPTY_SCOPE;
    runInScope(outside, () => this.tell(event));
  }

  private tell(event: DiagnosticEvent): void {
    for (const listener of this.all) notify('A listener of observe()', listener, event, undefined);
  }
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
  const state = sharedState();
  const { all } = (state.observer ??= new Listeners()) as Observer & Pick<Listeners, 'all'>;
  // Wrap it, so that a function that is passed twice is called twice, and each of the two is stopped on its own.
  const entry: DiagnosticListener = (event) => listener(event);
  all.add(entry);
  return () => {
    if (all.delete(entry) && all.size === 0) state.observer = undefined;
  };
}
