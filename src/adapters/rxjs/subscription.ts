import { config, isObservable, ReplaySubject, takeUntil, type Subscriber } from 'rxjs';
import { HeldContexts } from '../../core/held-contexts.js';
import { expected, nameOf } from '../../core/misuse.js';
import type { Call, Failure } from '../../core/protocol.js';
import { drive, type Steps } from '../../core/thenable.js';
import { outcomeOf } from '../../core/unwind.js';
import type { Layer } from '../../decorators/layer.js';
import type { Method } from '../../decorators/metadata.js';
import { currentScope, runInScope } from '../../scope/storage.js';

/** Runs one subscription: enters, subscribes to what `method` returns, and exits before telling how it ended. */
export function subscribeInside(
  factory: Layer['factory'],
  method: Method,
  call: Call,
  subscriber: Subscriber<unknown>,
): void {
  const held = new HeldContexts(call, 'subscription');
  const scope = currentScope();
  // The source emits from inside the context, which must reach neither the subscriber nor the exits.
  const outside = (step: () => unknown): void => void runInScope(scope, step);
  const stop = new ReplaySubject<void>(1);
  let isSubscribing = true;
  let ending: { failure?: Failure } | undefined;

  function end(failure?: Failure): void {
    if (ending) return;
    ending = { failure };
    // A source that ends at once hands over its teardown only when `subscribe` returns.
    if (isSubscribing) stop.next();
    else outside(() => drive(exit()));
  }

  function* subscribe(): Steps<void> {
    try {
      yield held.enter(factory(call));
      if (!subscriber.closed) held.around(subscribeToSource);
    } catch (error) {
      end({ error });
    }
    isSubscribing = false;
    if (ending) yield* exit();
  }

  function subscribeToSource(): void {
    const source: unknown = Reflect.apply(method, call.self, call.args);
    if (!isObservable(source)) {
      throw expected(
        nameOf(call, '@whileSubscribed'),
        'it to return an Observable',
        source,
        'Use @withContext.',
      );
    }
    source.pipe(takeUntil(stop)).subscribe({
      next: (value) => outside(() => subscriber.next(value)),
      error: (error: unknown) => end({ error }),
      complete: () => end(),
    });
  }

  function* exit(): Steps<void> {
    const outcome = outcomeOf(ending?.failure);
    held.around(() => stop.next());
    yield held.exit(outcome);
    if (!outcome.failure) subscriber.complete();
    else if (!subscriber.closed) subscriber.error(outcome.failure.error);
    else reportUnheard(call, outcome.failure.error);
  }

  subscriber.add(() => end());
  void drive(subscribe());
}

/** After an unsubscribe nobody listens. rxjs would throw from a timer, so a client's leaving could end the process. */
function reportUnheard(call: Call, error: unknown): void {
  if (config.onUnhandledError) config.onUnhandledError(error);
  else console.error('%s failed after its subscriber left:', nameOf(call, '@whileSubscribed'), error);
}
