import { checkCount, checkOptional, checkOptions } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { layerDecorator } from '../decorators/layer-decorator.js';
import type { CallAt, Decorator, Selection, SelectionAt } from '../decorators/types.js';
import type { Key } from './keys.js';
import { lockFactory, type IfBusy } from './locked.js';
import { checkWaitOptions, WAIT_OPTIONS, type WaitOptions } from './options.js';

interface LimitedOptions<CallType, Choice> extends WaitOptions<Choice> {
  /** How many calls may run at a time. Methods share a limit if they have the same key and the same `permits`. */
  readonly permits: number;
  /** What the calls are counted for. @default each instance */
  readonly key?: Key | ((call: CallType) => Key | PromiseLike<Key>);
  /** Whether a call made inside a holder uses the holder's permit. @default true */
  readonly reentrant?: boolean;
}

/**
 * Lets at most `permits` calls of a method, or of the methods of a class, run at a time in this process. The others
 * wait, first come first served.
 *
 * @example
 * class Reports {
 *   @limited({ permits: 2, key: ({ args: [tenant] }) => tenant })
 *   async render(tenant: string): Promise<void> {}
 * }
 */
export function limited<T, C, D, Choice extends IfBusy = 'wait'>(
  options: LimitedOptions<CallAt<T, C, D>, Choice> & SelectionAt<T, C>,
): Decorator<
  T,
  C,
  D,
  true,
  'skip' extends Choice ? undefined : never,
  'A skipped call gives undefined: add that to the result type'
>;
export function limited(...args: unknown[]): unknown {
  refuseBareUse('@limited', args);
  const [options] = args as [LimitedOptions<Call, IfBusy> & Selection];
  return layerDecorator('@limited', options, (where) => {
    checkOptions(where, options, ['permits', 'key', ...WAIT_OPTIONS, 'reentrant', ...SELECTION_OPTIONS]);
    checkCount(where, 'permits', options.permits, 1);
    checkWaitOptions(where, options, ['wait', 'throw', 'skip']);
    checkOptional(where, 'reentrant', options.reentrant, 'boolean');
    return { factory: lockFactory(where, options), isAsync: true };
  });
}
