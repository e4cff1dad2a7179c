/** With `declaration: true`, the compiler must be able to name each of these types through the public entries. */
import {
  ContextDecorator,
  contextManager,
  ContextVar,
  closing,
  deadline,
  fromCallback,
  hooks,
  lock,
  locked,
  Mutex,
  stopwatch,
  suppress,
  timed,
  withContext,
  within,
  wrap,
} from 'context-decorators';
import { transactional, type Transactions } from 'context-decorators/transactions';

export const step = contextManager(function* (label: string) {
  yield label;
});
export const slowStep = contextManager(async function* (label: string) {
  yield label;
});
export const runner = fromCallback<string>((body) => body('a'));
export const slowRunner = fromCallback<string>(async (body) => body('a'));

export const variable = new ContextVar<unknown>('variable');
export const provided = variable.provide(1);
export const bound = variable.bind(step('a'));
export const boundLater = variable.bind(Promise.resolve(slowStep('a')));
export const boundRunner = variable.bind(slowRunner);
export const boundDisposable = variable.bind({ [Symbol.dispose]() {} });

export const wrapped = wrap(
  () => slowStep('a'),
  (text: string) => text.length,
);
export const wrappedGeneric = wrap(
  () => step('a'),
  function <X>(value: X) {
    return value;
  },
);
export function inStep<R>(body: () => R) {
  return within(step('a'), body);
}
export function inSlowStep<R>(body: () => Promise<R>) {
  return within(slowStep('a'), body);
}

export const stored = withContext(() => step('a'));
export const storedStep = (label: string) => step.decorate(label);

export class Counted extends ContextDecorator.mixin(Map<string, number>) {
  enter() {}
  exit() {}
}
export const storedCounted = Counted.decorate();

export const lap = hooks({ state: () => ({ start: 0 }), async head(_label: string) {} });
export const managers = [suppress(RangeError), closing({ close() {} }), deadline(5), stopwatch()] as const;
export const slow = (ms: number) => timed({ slowerThanMs: ms });
export const locks = [lock('a'), new Mutex().hold()] as const;
export const once = (key: string) => locked({ key, ifBusy: 'skip' });

declare const db: Transactions<Date>;
export const transactions = [db.transaction(), db.transaction({ retries: 1 })] as const;
export const inTransaction = transactional(() => db);
