// eslint-disable-next-line no-restricted-imports -- Only this can enter the async context of a call from another's.
import { AsyncResource } from 'node:async_hooks';
import { notify } from '../core/notify.js';
import { checkType } from '../core/options.js';
import { READY } from '../core/thenable.js';
import { activity, type DiagnosticEvent, type Observer, type Origin } from '../scope/activity.js';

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

  private deliver(event: DiagnosticEvent): void {
    for (const listener of this.all) notify('A listener of observe()', listener, event, undefined);
  }
}

/**
 * Tells `listener` of each lock that is acquired, released, refused or lost, and of how each transaction ends. It
 * runs in the async context of the call that the event is about. If it fails, that is logged and changes no call.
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
