/** A user's package of decorators. `defined.ts` uses it, as source and from its built declarations. */
import {
  deadline,
  defineDecorator,
  lock,
  nullContext,
  stopwatch,
  suppress,
  type Call,
  type Mutex,
} from 'context-decorators';
import type { TransactionOptions, Transactions } from 'context-decorators/transactions';

export const atomic = defineDecorator(
  'atomic',
  ({ self }: Call<{ db: Transactions }>, options?: TransactionOptions) => self.db.transaction(options),
);

export const perKey = defineDecorator('perKey', (call, key: (call: Call) => string) => lock(key(call)));

export interface WatchOptions {
  label?: string | ((call: Call) => string);
  report?(durationMs: number, call: Call): void;
  format?: <Value>(value: Value) => Value;
}
export const watched = defineDecorator('watched', (call, options?: WatchOptions) =>
  stopwatch({ report: ({ durationMs }) => options?.report?.(durationMs, call) }),
);

export const named = defineDecorator('named', ({ name }) => nullContext(name));
export const byId = defineDecorator(
  'byId',
  ({ args: [id] }: Call<unknown, [id: string, ...rest: unknown[]]>) => nullContext(id),
);
export const ignoring = defineDecorator('ignoring', (_call, ...classes: (new () => Error)[]) =>
  suppress(...classes),
);
export const guarded = defineDecorator('guarded', (_call, mutex: Mutex, ms: number = 100) => [
  deadline(ms),
  mutex.hold(),
]);

export const stored = atomic({ retries: 1 });
export const perName = () => perKey(({ name }) => name);

export const tagged = defineDecorator('tagged', ({ self }: Call<{ owner: { id: string } }>) =>
  nullContext(self.owner.id),
);
