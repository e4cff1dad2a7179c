/** The values and results of `within`, `wrap` and the stacks. */
import {
  AsyncExitStack,
  ExitStack,
  fromCallback,
  within,
  wrap,
  type Call,
  type ContextManager,
} from 'context-decorators';
import {
  cursor,
  forgiving,
  plain,
  slowEnter,
  slowExit,
  slowForgiving,
  socket,
  typeOf,
  work,
  type Cursor,
  type Socket,
} from './given.js';

type Untyped = ReturnType<typeof JSON.parse>;
declare const count: () => number;
declare const countLater: () => Promise<number>;
declare const lazyCount: () => PromiseLike<number>;
declare const untyped: () => Untyped;
declare const optedOut: ContextManager<void>;

// Values
typeOf(within(plain, (value) => value)).is<string>();
typeOf(within(cursor, (value) => value)).is<Cursor>();
typeOf(within(slowEnter, (value) => value)).is<Promise<number>>();
typeOf(within(slowExit, (value) => value)).is<Promise<boolean>>();
typeOf(within(socket, (value) => value)).is<Promise<Socket>>();
typeOf(within(Promise.resolve(plain), (value) => value)).is<Promise<string>>();
typeOf(within([plain, () => cursor], (...values) => values)).is<[string, Cursor]>();
typeOf(within([slowEnter, async () => plain], (...values) => values)).is<Promise<[number, string]>>();
typeOf(within(Array.of(plain), (...values) => values)).is<string[]>();
// @ts-expect-error No overload matches
void within([plain], (_first: string, _second: string) => 0);
// @ts-expect-error No overload matches
void within([plain, Promise.resolve(cursor)], count);
// @ts-expect-error No overload matches
void within(() => plain, count);

// Results
typeOf(within([], count)).is<number>();
typeOf(within(plain, countLater)).is<Promise<number>>();
typeOf(within(plain, lazyCount)).is<Promise<number>>();
typeOf(within(slowEnter, countLater)).is<Promise<number>>();
typeOf(within(plain, async (value) => value)).is<Promise<string>>();
typeOf(within(plain, untyped)).is<Untyped>();
typeOf(within(slowEnter, untyped)).is<Promise<Untyped>>();
typeOf(() => within(plain, work)).is<() => never>();
typeOf(within(slowEnter, work)).is<Promise<never>>();

// Suppression
typeOf(within(optedOut, count)).is<number>();
typeOf(within(forgiving, count)).is<number | undefined>();
typeOf(within(forgiving, countLater)).is<Promise<number | undefined>>();
typeOf(within([plain, slowForgiving], count)).is<Promise<number | undefined>>();
typeOf(within(forgiving, count, { fallback: String })).is<number | string>();
typeOf(within(forgiving, countLater, { fallback: async () => null })).is<Promise<number | null>>();
typeOf(within(optedOut, count, { fallback: () => null })).is<number | null>();

// In a user's generic code
export function inPlain<R>(body: () => R): R {
  return within(plain, body);
}
export function inSlow<R>(body: () => Promise<R>): Promise<R> {
  return within(slowEnter, body);
}
export const inAny = <Value, R>(manager: ContextManager<Value>, body: () => Promise<R>): Promise<R> =>
  within(manager, body);

// Runners
declare function inTransaction<R>(use: (handle: Date) => Promise<R>): Promise<R>;
declare function inSpan<R>(use: (span: URL) => R): R;
const transaction = fromCallback<Date>((body) => inTransaction(body));
const span = fromCallback<URL>((body) => inSpan((opened) => body(opened)));
typeOf(within(transaction, (value) => value)).is<Promise<Date>>();
typeOf(within(span, (value) => value)).is<URL>();
typeOf(within(span, countLater)).is<Promise<number>>();
typeOf(within([span, transaction], (...values) => values)).is<Promise<[URL, Date]>>();
// @ts-expect-error is not assignable to parameter of type 'Date
fromCallback<Date>((body) => inSpan((opened) => body(opened)));

// wrap
const repeat = wrap(
  ({ args }) => (typeOf(args).is<[text: string, times: number]>(), plain),
  (text: string, times: number) => text.repeat(times),
);
typeOf(repeat('a', 2)).is<string>();
// @ts-expect-error Expected 2 arguments
repeat('a');

const yearOf = wrap(
  ({ self }) => (typeOf(self).is<Date>(), plain),
  function (this: Date) {
    return this.getFullYear();
  },
);
typeOf(yearOf.call(new Date())).is<number>();
// @ts-expect-error The 'this' context
yearOf();

declare const echo: <X>(value: X) => X;
declare const digits: () => Generator<number, void>;
declare const digitsLater: () => AsyncGenerator<number, void>;
typeOf(wrap(() => plain, echo)(new Date())).is<Date>();
typeOf(wrap((_call: Call) => plain, repeat)).is<typeof repeat>();
typeOf(wrap(() => plain, untyped)()).is<Untyped>();
typeOf(wrap(() => plain, countLater)()).is<Promise<number>>();
typeOf(wrap(() => slowEnter, count)()).is<Promise<number>>();
typeOf(wrap(async () => [plain], count)()).is<Promise<number>>();
typeOf(wrap(() => forgiving, count)()).is<number | undefined>();
typeOf(wrap(() => forgiving, count, { fallback: () => null })()).is<number | null>();
typeOf(wrap(() => optedOut, count, { fallback: () => null })()).is<number | null>();
typeOf(wrap(() => plain, digits)()).is<Generator<number, void>>();
typeOf(wrap(() => slowEnter, digitsLater)()).is<AsyncGenerator<number, void>>();

// Stacks
const stack = new ExitStack();
typeOf(within(stack, (value) => value)).is<ExitStack>();
typeOf(stack.enterContext(plain)).is<string>();
typeOf(stack.enterContext(cursor)).is<Cursor>();
stack.push((failure) => failure?.error instanceof RangeError);
stack.callback(repeat, 'a', 2);
// @ts-expect-error is not assignable to parameter of type 'number'
stack.callback(repeat, 'a', 'b');
// @ts-expect-error is not assignable
stack.enterContext(slowExit);
// @ts-expect-error is not assignable
stack.enterContext(socket);
// @ts-expect-error is not assignable
stack.enterContext(span);

const asyncStack = new AsyncExitStack();
typeOf(within(asyncStack, (value) => value)).is<Promise<AsyncExitStack>>();
typeOf(asyncStack.enterContext(plain)).is<Promise<string>>();
typeOf(asyncStack.enterContext(slowEnter)).is<Promise<number>>();
typeOf(asyncStack.enterContext(Promise.resolve(socket))).is<Promise<Socket>>();
// @ts-expect-error is not assignable
void asyncStack.enterContext(transaction);
