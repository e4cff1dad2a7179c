/**
 * The wrapper for a generator method. It is a generator itself, so it enters at the first `next()`, and `yield*` passes
 * `throw()` and `return()` on. Only `finally` runs on an early `return()`, so the exit is there.
 *
 * While the generator is paused, nothing of the wrapper runs. An abort, or the garbage collector, then *interrupts* it:
 * it closes the method's generator and exits the contexts, and the wrapper learns the outcome at its next step.
 */
import { HeldContexts } from '../core/held-contexts.js';
import { logRejection } from '../core/notify.js';
import type { Failure } from '../core/protocol.js';
import { andThen, drive, NativePromise, type Steps } from '../core/thenable.js';
import { outcomeOf, replace } from '../core/unwind.js';
import { currentCancellation } from '../scope/cancellation.js';
import type { CallSite, Layer, Method, StackedLayer } from './layer.js';

/** An async generator is given this type too. Its steps are promises, which `yield*` and `drive` wait for. */
type MethodGenerator = Generator<unknown, unknown, unknown>;

/** @param layers Innermost first. They are held together, so that an abort which reaches the innermost ends them all. */
export function generatorWrapper(
  layers: readonly StackedLayer[],
  site: CallSite,
  fallback: Layer['fallback'],
  isAsync: boolean,
): Method {
  /** Returns the method's generator, once the contexts have entered. Each factory gets its own array of arguments. */
  function* start(held: HeldContexts, self: unknown, args: unknown[]): Steps<MethodGenerator> {
    for (const { factory } of [...layers].reverse()) yield held.enter(factory, site.callOf(self, [...args]));
    return held.around(() => layers[0].method.apply(self, args)) as MethodGenerator;
  }

  function conclude({ outcome }: GeneratorCall, self: unknown, args: unknown[]): unknown {
    if (outcome.failure) throw outcome.failure.error;
    if (outcome.suppressed) outcome.result = fallback?.(outcome.suppressed.error, site.callOf(self, args));
    return outcome.result;
  }

  if (isAsync) {
    return async function* (...args) {
      const call = new GeneratorCall('async generator');
      try {
        call.outcome.result = yield* call.steps(await drive(start(call, this, args)));
      } catch (error) {
        call.outcome.failure = { error };
      } finally {
        await call.finish();
        await conclude(call, this, args);
      }
      return call.outcome.result;
    };
  }
  return function* (...args) {
    const call = new GeneratorCall('generator');
    try {
      call.outcome.result = yield* call.steps(drive(start(call, this, args)) as MethodGenerator);
    } catch (error) {
      call.outcome.failure = { error };
    } finally {
      void call.finish();
      conclude(call, this, args);
    }
    return call.outcome.result;
  };
}

let dropped: FinalizationRegistry<() => void> | undefined;

class GeneratorCall extends HeldContexts {
  readonly outcome = outcomeOf(undefined);
  private lastStep: unknown = { done: false };
  private abort: Failure | undefined;
  private interrupting: Promise<void> | void = undefined;
  private stopListening: (() => void) | undefined;

  /** Returns an iterator whose every step runs in the managers' `around`. The consumer runs between steps, outside it. */
  steps(generator: MethodGenerator): MethodGenerator {
    const step = (name: 'next' | 'throw' | 'return') => (value: unknown) => {
      if (name === 'return') this.isClosedEarly = true;
      if (!this.abort) return (this.lastStep = this.around(() => generator[name](value)));
      return andThen(this.interrupt(generator), () => {
        // A consumer that stops after the abort has lost nothing, unless a transaction has rolled back.
        const isHarmless = name === 'return' && !this.uncommitted && this.outcome.failure === this.abort;
        if (isHarmless) this.outcome.failure = undefined;
        return { done: true, value: name === 'return' ? value : undefined };
      });
    };
    const self = function (this: unknown): unknown {
      return this;
    };
    const steps = {
      next: step('next'),
      throw: step('throw'),
      return: step('return'),
      [Symbol.iterator]: self,
      [Symbol.asyncIterator]: self,
    };
    // Only the wrapper refers to `steps`, so the two are collected together.
    (dropped ??= new FinalizationRegistry((wake) => wake())).register(steps, this.watch(generator), this);
    return steps as unknown as MethodGenerator;
  }

  finish(): Promise<void> | undefined {
    dropped?.unregister(this);
    this.stopListening?.();
    return this.exit(this.outcome);
  }

  /** Interrupts the generator at an abort, or when the returned function is called. */
  private watch(generator: MethodGenerator): () => void {
    let wake!: () => void;
    // Go through a promise, so that the exits run in this async context and not in that of whoever aborts.
    const interrupted = new NativePromise<void>((resolve) => (wake = resolve)).then(async () => {
      await this.interrupt(generator);
      if (!this.abort && this.outcome.failure) throw this.outcome.failure.error;
    });
    logRejection('A dropped generator', interrupted);
    const cancellation = this.around(currentCancellation);
    this.abort = cancellation?.check();
    this.stopListening = cancellation?.onAbort((error) => {
      this.abort = { error };
      wake();
    });
    return wake;
  }

  private interrupt(generator: MethodGenerator): Promise<void> | void {
    return (this.interrupting ??= drive(this.close(generator)));
  }

  private *close(generator: MethodGenerator): Steps<void> {
    try {
      // A step that is running goes on to its end. If that ends the generator, the wrapper exits as usual.
      if (((yield this.lastStep) as IteratorResult<unknown>).done) return;
    } catch {
      return;
    }
    this.isClosedEarly = true;
    this.outcome.failure = this.abort;
    try {
      this.lastStep = { done: true };
      yield this.around(() => generator.return(undefined));
    } catch (error) {
      replace(this.outcome, error);
    }
    yield this.finish();
  }
}
