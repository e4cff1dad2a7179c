import { config, isObservable, Observable, type Subscriber } from 'rxjs';
import { HeldContexts } from '../../core/held-contexts.js';
import { expected, nameOf } from '../../core/misuse.js';
import type { Call } from '../../core/protocol.js';
import { drive, type Steps } from '../../core/thenable.js';
import { outcomeOf, replace } from '../../core/unwind.js';
import { copyOf, type Layer, type Method } from '../../decorators/layer.js';
import { currentScope, runInScope } from '../../scope/storage.js';
import { rolledBack } from '../../transactions/errors.js';

/** Runs one subscription: enters, subscribes to what `method` returns, and exits before telling how it ended. */
export function subscribeInside(
  factory: Layer['factory'],
  method: Method,
  given: Call,
  subscriber: Subscriber<unknown>,
): void {
  // The factory gets a copy, since it may sort `args` in place, and the method and later subscriptions need the original.
  const call = copyOf(given);
  const held = new HeldContexts('subscription');
  const scope = currentScope();
  // The source emits from inside the contexts' scope. The subscriber and the exits must run outside that.
  const outside = (step: () => unknown): void => void runInScope(scope, step);
  const outcome = outcomeOf(undefined);
  const fail = (error: unknown): void => replace(outcome, error);
  let upstream: Subscriber<unknown> | undefined;
  /** The values that wait for a transaction's commit. */
  const heldBack: unknown[] = [];
  let timer: ReturnType<typeof setTimeout> | undefined;
  let isSubscribing = true;
  let hasEnded = false;

  /** Whatever the source throws, its teardown included, is a failure of the body. */
  function inside(step: () => void): void {
    try {
      held.around(step);
    } catch (error) {
      fail(error);
    }
  }

  function end(): void {
    if (hasEnded) return;
    hasEnded = true;
    clearTimeout(timer);
    outside(() => {
      // Unsubscribe now, or rxjs would run the source's teardown only after the exit.
      inside(() => upstream?.unsubscribe());
      // A source that ends at once hands over its teardown only when `subscribe` returns.
      if (!isSubscribing) void drive(exit());
    });
  }

  function closeEarly(): void {
    held.isClosedEarly = true;
    end();
  }

  /** Passes a value on, or holds it back while a transaction that may write has yet to commit. */
  function next(value: unknown): void {
    const { uncommitted, maxWaitMs } = held;
    if (uncommitted === 0) return outside(() => subscriber.next(value));
    heldBack.push(value);
    timer ??= setTimeout(() => {
      const why =
        `${nameOf(call, '')} hadn't completed ${maxWaitMs} ms after its first value (maxWaitMs), and its values ` +
        `wait for the commit. For a stream that only reads, use readOnly: true. Otherwise give each value its own transaction`;
      fail(rolledBack(why));
      closeEarly();
    }, maxWaitMs);
  }

  function* subscribe(): Steps<void> {
    try {
      yield held.enter(factory, call);
      if (!hasEnded) subscribeToSource();
    } catch (error) {
      fail(error);
    }
    if (outcome.failure) end();
    isSubscribing = false;
    if (hasEnded) yield* exit();
  }

  function subscribeToSource(): void {
    // The extra Observable hands over the subscriber before a synchronous source starts, so that it can be stopped.
    new Observable((inner) => {
      upstream = inner;
      inside(() => sourceOf(method, given).subscribe(inner));
    }).subscribe({
      next,
      error: (error: unknown) => {
        fail(error);
        end();
      },
      complete: end,
    });
  }

  function* exit(): Steps<void> {
    yield held.exit(outcome);
    if (!outcome.failure && held.uncommitted === 0) for (const value of heldBack) subscriber.next(value);
    if (!outcome.failure) subscriber.complete();
    else if (!subscriber.closed) subscriber.error(outcome.failure.error);
    else reportUnheard(call, outcome.failure.error);
  }

  subscriber.add(closeEarly);
  void drive(subscribe());
}

function sourceOf(method: Method, call: Call): Observable<unknown> {
  const source: unknown = Reflect.apply(method, call.self, call.args);
  if (isObservable(source)) return source;
  throw expected(nameOf(call, '@whileSubscribed'), 'it to return an Observable', source, 'Use @withContext.');
}

/** After an unsubscribe nobody listens. rxjs would throw from a timer, so a client's leaving could end the process. */
function reportUnheard(call: Call, error: unknown): void {
  if (config.onUnhandledError) config.onUnhandledError(error);
  else console.error('%s failed after its subscriber left:', nameOf(call, '@whileSubscribed'), error);
}
