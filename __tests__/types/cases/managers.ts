/** The standard managers and `hooks`. */
import {
  closing,
  deadline,
  hooks,
  nullContext,
  patched,
  stopwatch,
  suppress,
  withContext,
  within,
} from 'context-decorators';
import { typeOf, work } from './given.js';

declare const count: () => number;
declare const file: { close(): void };
declare const server: { close(): Promise<void> };

typeOf(
  within(
    suppress(RangeError, { code: 'ENOENT' }, (error) => error === 0),
    count,
  ),
).is<number | undefined>();
typeOf(within(suppress(RangeError), count, { fallback: () => 0 })).is<number>();
typeOf(within(closing(file), (value) => value)).is<typeof file>();
typeOf(within(closing(server), (value) => value)).is<Promise<typeof server>>();
typeOf(within(nullContext(new Date()), (value) => value)).is<Date>();
typeOf(within([nullContext(), deadline(5), patched(Date, { now: count })], count)).is<number>();
typeOf(within(stopwatch(), (watch) => watch.elapsedMs)).is<number>();
// @ts-expect-error is not assignable to parameter
suppress('ENOENT');
// @ts-expect-error is not assignable to type '() => number'
patched(Date, { now: () => 'today' });

const lap = hooks({
  state: () => ({ start: 0 }),
  head(label: string) {
    typeOf(this).is<{ start: number }>();
    this.start = label.length;
  },
  tail(label: string) {
    typeOf([this.start, label] as const).is<readonly [number, string]>();
  },
  error(error, { phase }) {
    typeOf([this.start, error, phase] as const).is<readonly [number, unknown, 'head' | 'body' | 'tail']>();
  },
});
const stateless = hooks({
  head() {
    this.anything = 1;
  },
});
const slowState = hooks({
  state: async () => new Date(),
  tail() {
    typeOf(this).is<Date>();
  },
});
const slowTail = hooks({ async tail() {} });
const slowError = hooks({ async error() {} });
const forgivingHooks = hooks({ error: (error) => error instanceof RangeError });
const shorterTail = hooks({ head(_label: string, _depth: number) {}, tail() {} });
const shorterHead = hooks({ head() {}, tail(_label: string) {} });

typeOf(within(lap('a'), (state) => state.start)).is<number>();
typeOf(within(stateless(), (state) => state)).is<Record<string, unknown>>();
typeOf(within(slowState(), (state) => state)).is<Promise<Date>>();
typeOf(within(slowTail(), count)).is<Promise<number>>();
typeOf(within(slowError(), count)).is<Promise<number>>();
typeOf(within(forgivingHooks(), count)).is<number | undefined>();
typeOf(within([shorterTail('a', 1), shorterHead('a')], count)).is<number>();
// @ts-expect-error Expected 1 arguments
lap();
const atOdds = hooks({ head(_label: string) {}, tail(_depth: number) {} });
// @ts-expect-error is not assignable to parameter of type 'never'
atOdds('a');

export class Jobs {
  @lap.decorate('a') count(): number {
    work();
  }
  @withContext(() => suppress(RangeError), { fallback: () => 0 }) orZero(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @withContext(() => suppress(RangeError)) suppressed(): number {
    work();
  }
  // @ts-expect-error pass a fallback that fits the result
  @forgivingHooks.decorate() forgiven(): number {
    work();
  }
  // @ts-expect-error make the method async
  @slowTail.decorate() sync() {}
}
