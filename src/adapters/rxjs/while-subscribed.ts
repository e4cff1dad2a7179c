import { Observable } from 'rxjs';
import { checkOptions } from '../../core/options.js';
import { kindOf } from '../../core/kinds.js';
import { decorator, refuseBareUse, SELECTION_OPTIONS } from '../../decorators/dialects.js';
import { CallSite, checkFactory, copyIdentity, type Layer } from '../../decorators/layer.js';
import type { CallAt, Selection, SelectionAt, StoredDecorator } from '../../decorators/types.js';
import type { Contexts } from '../../decorators/with-context.js';
import { subscribeInside } from './subscription.js';

type ReturnsObservable = (...args: never[]) => Observable<unknown>;

/** Overloads, so that a generic method resolves. The last matches whatever is neither a class nor such a method. */
type ObservableDecorator<T, C, D> = unknown extends T
  ? StoredDecorator
  : {
      (method: ReturnsObservable, context: { kind: 'method' }): undefined;
      (target: object, name: string | symbol, descriptor: { value?: ReturnsObservable }): undefined;
      (target: abstract new (...args: never[]) => unknown, context?: { kind: 'class' }): undefined;
      (
        target: T,
        context?: C,
        descriptor?: D,
      ): { error: 'This method returns no Observable: use @withContext' };
    };

/**
 * For a method that returns an Observable: each subscription runs the method in a new context, which exits at
 * complete, error or unsubscribe.
 *
 * @example
 * import { interval, type Observable } from 'rxjs';
 *
 * class Prices {
 *   private readonly seats = new Semaphore(100);
 *
 *   @whileSubscribed(({ self }) => self.seats.hold())
 *   ticks(): Observable<number> {
 *     return interval(1000);
 *   }
 * }
 */
export function whileSubscribed<T, C, D>(
  factory: (call: CallAt<T, C, D>) => Contexts,
  options?: SelectionAt<T, C>,
): ObservableDecorator<T, C, D>;
export function whileSubscribed(...args: unknown[]): unknown {
  refuseBareUse('@whileSubscribed', args);
  const [factory, options = {}] = args as [Layer['factory'], Selection?];
  return decorator('@whileSubscribed', options, (where) => {
    checkFactory(where, factory);
    checkOptions(where, options, SELECTION_OPTIONS);
    return (method, name) => {
      if (kindOf(method)) {
        throw new TypeError(
          `${where}: ${name} is async or a generator, so it returns no Observable. Use @withContext, or on a ` +
            `class leave it out with only or except.`,
        );
      }
      const site = new CallSite(name, true);
      return copyIdentity(function (...callArgs) {
        const call = site.callOf(this, callArgs);
        return new Observable((subscriber) => subscribeInside(factory, method, call, subscriber));
      }, method);
    };
  });
}
